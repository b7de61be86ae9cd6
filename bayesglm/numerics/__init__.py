"""Vectors, linear algebra, bit sets and distribution functions. Nothing here knows of models."""
