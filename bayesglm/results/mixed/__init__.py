"""The results of a mixed model: variance components, the groups' effects, and predictions."""
