"""Ways to cover the space of models. Each returns a `Posterior`."""
