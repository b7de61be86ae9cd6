"""MCMC over models. `sampling` is the entry point for g-type priors.

`chains` runs any sampler, and `errors` gives its Monte Carlo errors. Under a g-type prior, one
iteration is in `metropolis`, which takes proposals from `moves` and posterior weights from
`weights` or `fixed_g`; `stepper` calls it from Python. Between rounds, each `group` of chains
adapts its proposals (`adaptation`, `neighbours`, `dependence`, `scans`), its use of the surrogate
(`tuning`) and its table of `known` models. `best_models`, `normalising` and `missed_modes` complete
the results.
"""
