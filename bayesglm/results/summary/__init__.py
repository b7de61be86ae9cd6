"""The printed summary and its tables."""
