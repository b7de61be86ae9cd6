"""Markov chains over models: their running and errors, and the sampler for g-type priors."""
