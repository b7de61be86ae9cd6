"""The posterior of the coefficients, as a mixture over models."""
