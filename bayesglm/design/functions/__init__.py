"""The functions that any formula may call."""
