"""Encode new rows as the fitted rows were encoded."""
