"""Fitters of a Gaussian likelihood, which need no iteration."""
