"""The fitters by name. Families and priors name the one they need, so as not to import it."""

from collections.abc import Callable

from .._compile import Array
from .base import Fitter, Standardised
from .classes.multinomial import MultinomialFitter
from .classes.ordinal import OrdinalFitter
from .contrasts.fitter import CoxFitter, MatchedFitter
from .dispersion.fitter import DispersionFitter
from .gaussian.least_squares import LeastSquaresFitter
from .gaussian.maruyama_george import MaruyamaGeorgeFitter
from .mixed.by_family import GaussianMixedFitter, GLMMixedFitter, OrdinalMixedFitter
from .mixed.fitter import MixedFitter
from .newton.glm import GLMFitter

#: For a family's `fitter`.
FITTERS: dict[str, type[Fitter]] = {
    "least-squares": LeastSquaresFitter,
    "newton": GLMFitter,
    "dispersion": DispersionFitter,
    "ordinal": OrdinalFitter,
    "multinomial": MultinomialFitter,
    "cox": CoxFitter,
    "matched": MatchedFitter,
}
#: For the same keys: from the fitter of independent rows, and the null model's estimates.
MIXED_FITTERS: dict[str, Callable[[Standardised, Fitter, Array], MixedFitter]] = {
    "least-squares": GaussianMixedFitter,
    "newton": GLMMixedFitter,
    "dispersion": GLMMixedFitter,
    "ordinal": OrdinalMixedFitter,
}
#: For a prior's `Traits.fitter`, where the family's own statistics are not enough.
PRIORS_FITTERS: dict[str, Callable[[Fitter], Fitter]] = {"singular-values": MaruyamaGeorgeFitter}
