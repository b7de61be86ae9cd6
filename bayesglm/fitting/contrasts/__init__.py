"""Likelihoods that compare rows within sets: Cox's partial likelihood, and the conditional one."""
