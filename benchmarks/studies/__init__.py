"""The studies in docs/evidence.md and docs/published-studies.md."""
