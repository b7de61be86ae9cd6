"""Searches with missing predictors: `sampling` imputes them, and `pooling` takes the user's."""
