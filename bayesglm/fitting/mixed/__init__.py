"""Fit models with random effects, integrating over the effects and their variance parameters.

`structure` and `cholesky` eliminate the effects at given variances. `parameters`, `rules` and
`quadrature` integrate over the variances, and `points` averages the result. `gaussian` and `glm`
put these together for one model, and `joint` gives the posterior of the effects themselves.
"""
