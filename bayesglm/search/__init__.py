"""Enumerate or sample the models. Every search returns a `Posterior`."""
