"""The samplers of priors under which coefficients are independent."""

from .lori import sample_lori, sample_lori_prior
from .spike_slab import sample_spike_slab

#: For a prior's `_sampler`.
SAMPLERS = {"lori": sample_lori, "spike-slab": sample_spike_slab}
#: For those that bring their own prior on models: its draws, and a term's unconstrained chance.
PRIOR_SAMPLERS = {"lori": sample_lori_prior}
