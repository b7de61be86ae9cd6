"""MCMC over models. `sampling` is the entry point for g-type priors.

`chains` runs any sampler, and `errors` gives its Monte Carlo errors. Under a g-type prior, the
`steps` accept or reject `proposals`, and `stepper` calls them from Python. Between rounds, each
`group` of chains adapts its proposals (with the help of `scans`), its use of the surrogate
(`tuning`) and its table of `known` models. `best_models`, `normalising` and `missed_modes` complete
the results.
"""
