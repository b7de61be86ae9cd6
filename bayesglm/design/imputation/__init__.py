"""Missing predictors: the cells that are imputed, and the model from which they are drawn."""
