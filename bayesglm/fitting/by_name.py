"""The fitters by name. Families and priors name the one they need, so as not to import it."""

from collections.abc import Callable

from .base import Fitter, Standardised
from .cox.fitter import CoxFitter
from .dispersion.fitter import DispersionFitter
from .gaussian.least_squares import LeastSquaresFitter
from .gaussian.maruyama_george import MaruyamaGeorgeFitter
from .mixed.by_family import GaussianMixedFitter, GLMMixedFitter
from .mixed.fitter import MixedFitter
from .newton.glm import GLMFitter

#: For a family's `fitter`.
FITTERS: dict[str, type[Fitter]] = {
    "least-squares": LeastSquaresFitter,
    "newton": GLMFitter,
    "dispersion": DispersionFitter,
    "cox": CoxFitter,
}
#: For the same keys: from the fitter of independent rows, and the null model's intercept.
MIXED_FITTERS: dict[str, Callable[[Standardised, Fitter, float], MixedFitter]] = {
    "least-squares": GaussianMixedFitter,
    "newton": GLMMixedFitter,
    "dispersion": GLMMixedFitter,
}
#: For a prior's `Traits.fitter`, where the family's own statistics are not enough.
PRIORS_FITTERS: dict[str, Callable[[Fitter], Fitter]] = {"singular-values": MaruyamaGeorgeFitter}
