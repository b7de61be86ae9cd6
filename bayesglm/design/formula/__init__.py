"""Parse a formula into terms, and find their hierarchy."""
