"""Saved results. The manual describes the formats."""
