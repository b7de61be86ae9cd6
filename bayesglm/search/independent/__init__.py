"""Samplers for SpikeSlab and LoRI, the priors under which coefficients are independent."""

from .lori import sample_lori, sample_lori_prior
from .spike_slab import sample_spike_slab

#: Keyed by a prior's `_sampler`.
SAMPLERS = {"lori": sample_lori, "spike-slab": sample_spike_slab}
#: For priors with a built-in model prior: its draws, and the unconstrained inclusion probability.
PRIOR_SAMPLERS = {"lori": sample_lori_prior}
