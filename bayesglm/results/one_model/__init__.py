"""The results for a single model: conditional on it, or refitted in statsmodels."""
