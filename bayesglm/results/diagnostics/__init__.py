"""Checks of a fitted posterior, which give the warnings and the summary's notes."""
