"""The model space: which models are allowed, their prior probabilities, and their number."""
