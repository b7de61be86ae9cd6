"""Predictions of classes, which are computed from draws of the coefficients."""
