"""Integrate each model over g, with a Laplace approximation at the posterior mode."""
