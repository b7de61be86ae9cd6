"""Join the fits to a prior, for each model's Bayes factor and shrinkage."""
