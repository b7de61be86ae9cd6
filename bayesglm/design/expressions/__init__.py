"""Evaluate the Python code in a formula, one operation at a time."""
