"""The statistics of one model, by a fitter for each kind of likelihood."""
