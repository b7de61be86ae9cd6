"""The statistics of one model: its fit, with no prior on g applied."""
