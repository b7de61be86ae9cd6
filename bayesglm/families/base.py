"""What a family must tell the rest of the package."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array, Bound, Interface
from .._messages import Notice
from ..numerics.averaged import log_mean
from ..numerics.compound import ObservationModel, compound_interval
from ..numerics.counts import pooled
from .coefficients import Coefficients
from .links import Link
from .response import Left, Response

#: (start, expected, dispersion, eta, weight, score, by_row) -> the log-likelihood of len(eta) rows
#: from `start`, up to a constant. It fills their information, observed or `expected`, and their
#: score. If `by_row`, it replaces eta by each row's part of the total.
ROWS = Interface("int64, boolean, float64" + ", float64[::1]" * 3 + ", boolean")
#: (dispersion, eta, leverage, weight, score): add Firth's penalty to each curvature and score.
FIRTH = Interface("float64, float64[::1], float64[::1], float64[::1], float64[::1]")
#: (dispersion, mean, weight) -> the log-likelihood of all the rows at those means, up to what the
#: dispersion does not change. It fills their expected information, and is quicker than ROWS.
AT_MEANS = Interface("float64, float64[::1], float64[::1]")

#: Keeps the information positive definite where a fitted mean rounds to the end of its range.
LEAST_WEIGHT = 1e-22
#: For a level with no events the likelihood cuts off on one side. A normal with more variance than
#: this overstates the tail beyond the cut, and so overstates an unbounded mean.
_WIDEST_VARIANCE = 1.0
_MAX_DISPERSION = 1.3  # Log Bayes factors are too large by about the dispersion.
_MISFIT_P_VALUE = 0.01  # Overdispersion is reported only if its p-value is below this.
NO_LIKELIHOOD = "a quasi-likelihood gives no distribution over which to integrate them"
_RULE_FOR_DISPERSION = np.polynomial.hermite_e.hermegauss(9)  # For its log, out to 4.5 sds.


class RowLikelihood(NamedTuple):
    """A family's likelihood under one link, for Newton's method."""

    rows: Callable[..., float]  # Implements ROWS.
    firth: Callable[..., float] | None  # Implements FIRTH, unless no rows can be separated.
    canonical: bool  # Whether the observed information is the expected one.
    nanoseconds: float  # For one row, over the steps of a fit.
    concave: bool = True  # Whether the observed information is never negative.
    #: Implements AT_MEANS, if there is a dispersion that is no scale. The link is then the log.
    at_means: Callable[..., float] | None = None


class Dispersion(NamedTuple):
    """A dispersion to integrate out, as a function of a variable x in which that is easy.

    It is (unit exp(x))^2 if it `is_scale`, which divides the log-likelihood and the information.
    Otherwise it is (unit sinh(x))^2 for positive x, and may vanish.
    """

    is_scale: bool
    unit: float
    span: tuple[float, float]  # Of x.
    #: From a dispersion to the log-likelihood of the saturated model, from which ROWS measures.
    saturated: Callable[[float], float]
    #: From dispersions to the log of the prior density of their logs.
    log_prior: Callable[[Array], Array]


class Maximum(NamedTuple):
    """What is known of a model that statsmodels is to fit."""

    scale: float | None  # If it is fixed.
    dispersion: float
    params: Array | None  # Unless the likelihood has no finite maximum.


class Fit(NamedTuple):
    """One model's maximum-likelihood fit, as the checks of a family need it. Arrays are (rows,)."""

    y: Array
    mean: Array
    precision: Array  # The weight of one observation, such as its number of trials.
    frequency: Array  # How many observations the row stands for.
    dispersion: float  # The argument of `Family.variance`.
    pearson: float  # The statistic, or NaN if the fit failed.
    dof: float  # Its degrees of freedom.
    perfect: float  # How many observations are predicted perfectly, through separation.


class Predictive(NamedTuple):
    """The posterior of some rows' linear predictors, as mixtures of normals or ts."""

    loc: Array  # (rows, components)
    sd: Array  # (rows, components)
    weights: Array  # (components,)
    dof: Array  # (components,)
    #: (components,) The posterior mean of the dispersion, such as the error variance, or 1.
    dispersion: Array
    dispersion_variance: Array  # (components,) 0 where the t distribution alone expresses it.
    skew: Array | None = None  # (rows, components) As in `numerics.skewed`.
    #: (rows, components) The variance between groups, if a mean is their average. `sd` lacks it.
    between: Array | None = None

    def for_observations(self) -> Predictive:
        """Give the predictor of one observation, which has some group's effect."""
        if self.between is None:
            return self
        return self._replace(sd=np.sqrt(self.sd**2 + self.between), between=None)

    def for_means(self, link: Link) -> Predictive:
        """Give the predictor that the link turns into the mean."""
        if self.between is None:
            return self
        loc, sd = link.averaged(self.loc, self.sd, self.between)
        return self._replace(loc=loc, sd=sd, between=None)

    def log_normal_dispersion(self) -> tuple[float, float]:
        """Give the median and the log sd of the log-normal with the dispersion's two moments."""
        mean = self.weights @ self.dispersion
        variance = self.weights @ (self.dispersion_variance + (self.dispersion - mean) ** 2)
        square = math.log1p(variance / mean**2) if variance > (1e-8 * mean) ** 2 else 0.0
        return mean * math.exp(-square / 2), math.sqrt(square)

    def interval(self, noise: ObservationModel, precision: Array, tail: float) -> Array:
        """Give the (2, rows) ends of intervals for positive observations, under the log link."""
        median, log_sd = self.log_normal_dispersion()
        medians = median / precision
        return compound_interval(noise, self.loc, self.sd, self.weights, medians, log_sd, tail)


class Parameters(NamedTuple):
    """What a family's linear predictor has besides the slopes, and what the slopes mean."""

    #: Whether parameters that are not coefficients, such as a baseline hazard, absorb a constant.
    replace_intercept: bool = False
    differ_by_stratum: bool = False  # Whether those parameters may differ between strata.
    needs_strata: bool = False
    #: Whether the intercept stands for a threshold, and so stays whatever the formula says.
    implies_intercept: bool = False
    needs_intercept: bool = False  # Whether a formula without one is refused.
    without_offset: str | None = None  # Why it cannot have one.
    note: str | None = None  # How to interpret the slopes, for the summary.


class Predictions(NamedTuple):
    """What a family's `predict` gives."""

    kind: str = "mean"  # A key of `results.fitted.KINDS`.
    label: str = "Fitted value"  # For an axis.
    observed: str = "responses"  # What a prediction can be compared with, in messages.
    #: Whether it is relative to the average fitted row, and so is no mean of the response.
    is_relative: bool = False
    instead_of_mean: str = ""  # If so, what to use in place of effects on the mean.


@dataclass(frozen=True)
class Family:
    """A distribution with a link. The defaults suit one that Newton's method fits."""

    link: Link

    name: ClassVar[str]  # Of the distribution.
    statsmodels_name: ClassVar[str]  # The name of the matching class in statsmodels.
    #: The methods of that class's results which predict for new rows.
    statsmodels_predictions: ClassVar[tuple[str, ...]] = "predict", "get_prediction"
    #: The links that it supports. None means that the fitter needs no row likelihood.
    likelihoods: ClassVar[Mapping[Link, RowLikelihood | None]]
    #: The normal prior on the intercept has variance n times this. Infinity means always flat.
    intercept_c: ClassVar[float] = math.inf
    #: Whether it has a scale, such as an error variance, which `scale=` may give.
    has_scale: ClassVar[bool] = False
    #: Whether it is a quasi-likelihood, whose scale is Pearson's estimate unless it is given.
    is_quasi: ClassVar[bool] = False
    #: The name among the hyperparameters of a dispersion that is not a scale.
    dispersion_name: ClassVar[str | None] = None
    parameters: ClassVar[Parameters] = Parameters()
    predictions: ClassVar[Predictions] = Predictions()
    reads_times: ClassVar[bool] = False  # Whether its response is Surv(time, event).
    #: The summary's label for `sample_size`, if that is not the number of observations.
    sample_size_name: ClassVar[str | None] = None
    #: Whether an unknown error variance integrates out exactly, which some priors need.
    is_conjugate: ClassVar[bool] = False
    allows_zero: ClassVar[bool] = True  # As a response.
    classifies: ClassVar[bool] = False  # Whether its mean is the probability of a class.
    #: Whether its response is one of several classes. One is often separated from the rest, so a
    #: g-prior then always takes the null model's information, and g has a limit.
    has_classes: ClassVar[bool] = False
    counts_zeros: ClassVar[bool] = False  # Whether the number of zeros can be checked against it.
    takes_exposure: ClassVar[bool] = False
    predicts_observations: ClassVar[bool] = False  # If so, it has `observation_interval`.
    #: The advice for overdispersed data, without random effects and with them, if the family fixes
    #: their variance.
    if_overdispersed: ClassVar[tuple[str, ...]] = ()
    #: Why it cannot have random effects, and what to do instead; or None if it can.
    without_random_effects: ClassVar[str | None] = "they have not been checked with it"

    def __post_init__(self) -> None:
        if self.link not in self.likelihoods:
            raise ValueError(
                f"The {self.name} family has no likelihood for the {self.link.name} link."
            )

    @classmethod
    def from_statsmodels(cls, link: Link, family: Any) -> Family:
        """Make the equivalent of a statsmodels family object, whose parameters have our names."""
        return cls(link, *(float(getattr(family, item.name)) for item in fields(cls)[1:]))

    @property
    def arguments(self) -> dict[str, Any]:
        """Its fields other than the link."""
        return {item.name: getattr(self, item.name) for item in fields(self)[1:]}

    @property
    def title(self) -> str:
        return f"{self.name} ({self.link.name.lower()} link)"

    @property
    def has_density(self) -> bool:
        """Whether it gives a probability or density for one row's response."""
        return not (self.is_quasi or self.predictions.is_relative)

    @property
    def ratio_name(self) -> str | None:
        """What exp(coefficient) is, if it is a ratio of anything."""
        return self.link.ratio_name

    def scaled(self) -> Family:
        """Give the family to use when `scale=` is given, such as this one's quasi-likelihood."""
        return self

    def coefficients(self, response: Response) -> Coefficients:
        return Coefficients()

    def without_imputation(self, response: Response) -> str | None:
        """Say why missing predictors cannot be sampled with the models, or None if they can."""
        return None

    def about_response(self, response: Response) -> dict[str, str]:
        """Give lines for the summary's header."""
        return {} if response.success is None else {"Success": response.success}

    def fitter(self, scale: float | None) -> str:
        """Give a key of `fitting.by_name.FITTERS`."""
        return "newton"

    @property
    def fixed_dispersion(self) -> float:
        """The dispersion that is passed to ROWS, unless the fitter integrates it out."""
        return 1.0

    def dispersion(self, response: Response) -> Dispersion:
        """Describe what the "dispersion" fitter integrates out."""
        raise NotImplementedError

    def read(self, left: Left) -> Response:
        """Check the response, and combine it with the weights."""
        raise NotImplementedError

    def sample_size(self, response: Response) -> float:
        """Give the n of the priors."""
        return response.nobs

    def is_constant(self, y: Array, offset: Array) -> bool:
        """Say whether there is nothing to explain."""
        return bool(np.ptp(y) == 0 and np.ptp(offset) == 0)

    def fits_any_row(self, response: Response) -> bool:
        """Say whether a factor with a level for each row is a mistake, not a saturated table."""
        return True

    def size_limit(self, response: Response, null: bool) -> tuple[float, str]:
        """Give the largest rank that a model may add unless `max_terms` is given, and the reason.

        `null` is true under `information="null"`.
        """
        return math.inf, ""

    def variance(self, mean: Array, dispersion: float) -> Array:
        """Give the variance of one observation, divided by the scale."""
        raise NotImplementedError

    def deviance(self, y: Array, mean: Array, dispersion: float) -> Array:
        """Give each observation's, without any scale."""
        from statsmodels.genmod import families

        twin = getattr(families, self.statsmodels_name)(**self._statsmodels_arguments(dispersion))
        return twin.resid_dev(y, mean) ** 2

    @property
    def likelihood(self) -> RowLikelihood:
        found = self.likelihoods[self.link]
        assert found is not None
        return found

    def row_data(self, y: Array, weights: Array) -> tuple[Any, ...]:
        """Give the named tuple that the row likelihood reads.

        Rows with the same predictors have been pooled to their weighted mean, and rows of zeros
        pad the end.
        """
        raise NotImplementedError

    def bind(self, y: Array, weights: Array) -> tuple[Bound, Bound | None]:
        """Give the row likelihood and Firth's penalty for some data."""
        data, (rows, firth, *_) = self.row_data(y, weights), self.likelihood
        return Bound(rows, data), Bound(firth, data) if firth else None

    def skew_matters(
        self, response: Response, levels: Iterable[Array], columns: int, separated: bool
    ) -> bool:
        """Say whether predictions under `information="model"` need the skewness correction.

        `levels` has each factor's codes. `separated` is true if separated models carry weight.
        """
        return True

    def narrowed(self, loc: Array, variance: Array, least: float) -> tuple[Array, Array]:
        """Give the normal linear predictor over which to average the score, in place of this one.

        A family whose score is linear in the mean may narrow it to `least`, sparing the quadrature.
        """
        return self.link.narrowed(loc, variance, _WIDEST_VARIANCE)

    def shows_dispersion(self, response: Response) -> bool:
        """Say whether overdispersion could be detected in these data."""
        return True

    def kurtosis(self, fit: Fit) -> Array:
        """Give each row's excess kurtosis, if the family has `if_overdispersed`."""
        raise NotImplementedError

    def about_dispersion(self, fit: Fit, is_mixed: bool) -> list[Notice]:
        """Warn if the best model's Pearson statistic shows overdispersion."""
        dispersion = fit.pearson / fit.dof
        # Small means make the statistic far more variable than a chi-square. Match its variance.
        kurtosis = np.average(np.minimum(self.kurtosis(fit), fit.dof), weights=fit.frequency)
        dof = fit.dof / (1 + max(kurtosis, 0) / 2)
        if dispersion <= _MAX_DISPERSION or special.chdtrc(dof, dispersion * dof) > _MISFIT_P_VALUE:
            return []
        text = (
            f"The counts are overdispersed: the best model's Pearson dispersion is "
            f"{dispersion:.3g}, where the {self.name} family assumes 1. The evidence for terms is "
            f"overstated. {self.if_overdispersed[is_mixed]}."
        )
        return [Notice(text, SpecificationWarning)]

    def about_zeros(self, fit: Fit) -> list[Notice]:
        """Compare the number of zeros with what the best model expects, if it `counts_zeros`."""
        return []

    def about_base(self, response: Response, columns: int) -> list[Notice]:
        """Warn if a base model of so many columns biases the other coefficients."""
        return []

    def about_strata(self, response: Response) -> list[Notice]:
        """Warn if the likelihood does not suit the response's strata."""
        return []

    def observation_interval(self, eta: Predictive, precision: Array, tail: float) -> list[Array]:
        """Give the ends of each row's interval for a new observation with that `var_weights`."""
        raise NotImplementedError

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        """Give the full log density of y at weight `precision`. The arguments broadcast."""
        raise NotImplementedError

    def likelihood_at(
        self, response: Response, beta: Array, dispersion: float
    ) -> Callable[[Array, Array], Array]:
        """Give `log_likelihood` as a function of some rows and their (any, rows) predictors."""
        y, weights, dispersions = response.y, response.weights, np.array(dispersion)
        return lambda rows, eta: self.log_likelihood(y[rows], weights[rows], eta, dispersions)

    def log_predictive(self, y: Array, precision: Array, eta: Predictive) -> Array:
        """Give each row's log density, averaged over its linear predictor and the dispersion."""
        cells, _, _ = pooled(eta.loc, eta.sd, eta.weights)
        cell_y, cell_precision = y[cells.row, None], precision[cells.row, None]
        median, log_sd = eta.log_normal_dispersion()
        z, shares = _RULE_FOR_DISPERSION if log_sd else (np.zeros(1), np.ones(1))
        dispersions, shares = median * np.exp(log_sd * z), shares / shares.sum()

        def given(dispersion: Array) -> Array:
            def at(cell: Array, x: Array) -> Array:
                return self.log_likelihood(cell_y[cell], cell_precision[cell], x, dispersion)

            # A scale multiplies the variance of the linear predictor too.
            stretch = dispersion / (shares @ dispersions) if self.has_scale else 1.0
            return log_mean(at, cells.loc, cells.sd * np.sqrt(stretch))

        each = np.array([given(dispersion) for dispersion in dispersions])
        each = np.logaddexp.reduce(each + np.log(shares)[:, None]) + np.log(cells.weight)
        return np.logaddexp.reduceat(each, np.searchsorted(cells.row, np.arange(len(y))))

    def fit_in_statsmodels(
        self, response: Response, exog: pd.DataFrame, vectors: Mapping[str, Array], maximum: Maximum
    ) -> Any:
        """Fit one model by maximum likelihood. `vectors` are keywords such as the offset."""
        import statsmodels.api as sm  # Slow to import.

        link = getattr(sm.families.links, self.link.name)()
        arguments = self._statsmodels_arguments(maximum.dispersion)
        family = getattr(sm.families, self.statsmodels_name)(link, **arguments)
        endog = self._endog(response, exog.index, vectors)
        # With a non-canonical link, its Fisher scoring may never converge without a good start.
        spec = self.likelihoods[self.link]
        start = None if spec is None or spec.canonical else maximum.params
        return sm.GLM(endog, exog, family, **vectors).fit(start, scale=maximum.scale)

    def _statsmodels_arguments(self, dispersion: float) -> dict[str, float]:
        return self.arguments

    def _endog(self, response: Response, index: pd.Index, vectors: Mapping[str, Array]) -> Any:
        return pd.Series(response.y, index, name=response.name)
