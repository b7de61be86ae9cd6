"""Integrate each model over a dispersion parameter that is not known."""
