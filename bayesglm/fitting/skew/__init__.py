"""Correct a model's normal posterior for the skew of its likelihood."""
