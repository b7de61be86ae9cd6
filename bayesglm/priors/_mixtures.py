"""Mixtures of g-priors. Each names its density on g; the quadrature does the rest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compile import Array
from .._messages import check_choice
from ._base import MEAN_U, ErrorVariance, GPrior, Setting, Traits, curves_at
from ._densities import Confluent, Custom, InverseGamma, Mixing
from ._nodes import nodes_of
from ._quadrature import moments, rule_for


def _mixture(title: str, **traits: Any) -> Traits:
    is_usual = traits.get("allows_base", True) and not traits.get("needs_unknown_variance")
    return Traits(title, is_g_prior=True, mixes_g=True, takes_null_information=is_usual, **traits)


@dataclass(frozen=True)
class Mixture(GPrior):
    def _mixing(self, setting: Setting, k: int) -> Mixing | None:
        """Give the density on g for a model of rank k, or None where there is none."""
        raise NotImplementedError

    def _defined(self, setting: Setting, k: int) -> bool:
        return k == 0 or self._mixing(setting, k) is not None

    def _density(self, setting: Setting, k: int) -> Mixing:
        mixing = self._mixing(setting, k)
        assert mixing is not None
        return mixing

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        return moments(self._density(setting, k), k, setting.m, signal)[[0, 1, 1, 2]]

    def _posterior_of_u(self, setting: Setting, k: int, signal: float) -> tuple[Array, Array]:
        return rule_for(self._density(setting, k)).posterior(k, setting.m, signal)

    def _nodes(self, setting: Setting, k: int) -> Array:
        return nodes_of(self._density(setting, k), k)


def _ch_g(a: float, b: float, s: float = 0.0) -> Confluent | None:
    return Confluent(b / 2, a / 2, s=s / 2) if a > 0 else None


@dataclass(frozen=True, kw_only=True)
class CHg(Mixture):
    """The confluent hypergeometric mixture of g-priors, which is the default prior.

    From Yingbo Li, "Bayesian Hierarchical Models for Model Choice". The density of the shrinkage
    ``z = g/(1+g)`` is proportional to ``z**(a/2 - 1) * (1-z)**(b/2 - 1) * exp(s*z/2)``.

    Parameters
    ----------
    a : float, optional
        Positive. The default, ``n/2``, makes ``g`` grow with the sample size.
    b : float, default 0.5
        Positive. The coefficients' prior has the tails of a t on ``b`` degrees of freedom.
    s : float, default 0
        Acts as a prior regression sum of squares: a larger value means less shrinkage.
    """

    a: float | None = None
    b: float = 0.5
    s: float = 0
    _traits = _mixture("CH-g")

    def __post_init__(self) -> None:
        self._check("a", optional=True, above=0)
        self._check("b", above=0)
        self._check("s")

    def _values(self, setting: Setting) -> dict[str, Any]:
        return {"a": self.a or setting.n / 2, "b": self.b, "s": self.s}

    def _mixing(self, setting: Setting, k: int) -> Mixing | None:
        return _ch_g(**self._values(setting))


@dataclass(frozen=True, kw_only=True)
class CCH(Mixture):
    """The compound confluent hypergeometric prior, of which most mixtures are special cases.

    The density of ``u = 1/(1+g)`` on ``(0, 1/v)`` is proportional to
    ``u**(t-1) * (1 - v*u)**(q-1) * exp(-s*u) * (theta + (1-theta)*v*u)**(-r)``.

    Parameters
    ----------
    t, q, theta : float
        Positive.
    r, s : float
        Any number.
    v : float
        At least 1.
    """

    t: float
    q: float
    r: float
    s: float
    v: float
    theta: float
    _traits = _mixture("CCH")

    def __post_init__(self) -> None:
        self._check("t", "q", "theta", above=0)
        self._check("r", "s")
        self._check("v", at_least=1)

    def _mixing(self, setting: Setting, k: int) -> Mixing:
        return Confluent(**self._values(setting))


@dataclass(frozen=True)
class TruncatedGamma(Mixture):
    """A gamma prior on ``u = 1/(1+g)``, truncated to (0, 1).

    Parameters
    ----------
    a : float
        The shape, positive.
    b : float
        The rate, zero or more.
    """

    a: float
    b: float
    _traits = _mixture("truncated gamma")

    def __post_init__(self) -> None:
        self._check("a", above=0)
        self._check("b", at_least=0)

    def _mixing(self, setting: Setting, k: int) -> Mixing | None:
        return _ch_g(2, 2 * self.a, 2 * self.b)


@dataclass(frozen=True)
class HyperG(Mixture):
    """The hyper-g prior of Liang et al., with density proportional to ``(1+g)**(-a/2)``.

    Parameters
    ----------
    a : float, default 3
        Greater than 2. At 4 the shrinkage ``g/(1+g)`` has a uniform prior.
    """

    a: float = 3
    _traits = _mixture("hyper-g")

    def __post_init__(self) -> None:
        self._check("a", above=2)

    def _mixing(self, setting: Setting, k: int) -> Mixing | None:
        return _ch_g(2, self.a - 2)


@dataclass(frozen=True)
class HyperGN(Mixture):
    """The hyper-g/n prior of Liang et al., with density proportional to ``(1 + g/n)**(-a/2)``.

    Parameters
    ----------
    a : float, default 3
        Greater than 2. A larger value favours smaller ``g``, and so more shrinkage.
    """

    a: float = 3
    _traits = _mixture("hyper-g/n")

    def __post_init__(self) -> None:
        self._check("a", above=2)

    def _mixing(self, setting: Setting, k: int) -> Mixing:
        return Confluent(self.a / 2 - 1, 1, r=self.a / 2, theta=1 / setting.n)


@dataclass(frozen=True)
class BetaPrime(Mixture):
    """The beta-prime prior: ``CHg(a=n - p0 - k - 0.5, b=0.5)``.

    ``p0`` is the rank of the base model, and ``k`` the rank that a model adds to it.
    """

    _traits = _mixture("beta-prime")

    def _mixing(self, setting: Setting, k: int) -> Mixing | None:
        return _ch_g(setting.n - setting.n_base - k - 0.5, 0.5)


@dataclass(frozen=True)
class Robust(Mixture):
    """The robust prior of Bayarri, Berger, Forte and Garcia-Donato.

    The density is proportional to ``(g + b)**(-a-1)`` for ``g > rho*(b + n) - b``. Models for
    which that bound is negative have prior probability zero.

    Parameters
    ----------
    a, b : float, default 0.5 and 1
        Positive. A smaller ``a`` gives a heavier tail.
    rho : float, optional
        Positive. The default is one over the model's total rank, as in R's BayesVarSel.
    """

    a: float = 0.5
    b: float = 1
    rho: float | None = None
    _traits = _mixture("robust")

    def __post_init__(self) -> None:
        self._check("a", "b", above=0)
        self._check("rho", optional=True, above=0)

    def _mixing(self, setting: Setting, k: int) -> Mixing | None:
        reach = (self.rho or 1 / (setting.n_base + k)) * (self.b + setting.n)
        v = max(reach + 1 - self.b, 1.0)
        if reach < self.b * (1 - 1e-12):
            return None
        return Confluent(self.a, 1, r=self.a + 1, v=v, theta=v / reach)


@dataclass(frozen=True)
class Intrinsic(Mixture):
    """The intrinsic prior, written as a mixture of g-priors."""

    _traits = _mixture("intrinsic")

    def _mixing(self, setting: Setting, k: int) -> Mixing:
        n, size = setting.n, setting.n_base + k
        return Confluent(0.5, 0.5, r=1, v=(n + size) / size, theta=(n + size) / n)


@dataclass(frozen=True)
class Jeffreys(Mixture):
    """The improper prior on ``g`` with density ``1/(1+g)``.

    The base model has no Bayes factor under it, and is excluded from the models compared. Log
    Bayes factors then share an arbitrary constant, so only their differences are meaningful.
    """

    _traits = _mixture(
        "Jeffreys",
        allows_base=False,
        note="The Jeffreys prior is improper, so the base model is left out of the comparison, and "
        "log Bayes factors share an arbitrary constant.",
    )

    def _defined(self, setting: Setting, k: int) -> bool:
        return k > 0

    def _mixing(self, setting: Setting, k: int) -> Mixing | None:
        return _ch_g(2, 0)


@dataclass(frozen=True)
class ZellnerSiow(Mixture):
    """Zellner and Siow's Cauchy prior: ``g`` is inverse gamma(1/2, n/2).

    Parameters
    ----------
    base : {"null", "full"}, default "null"
        Whether each model is tested against the base model or the model with every term. ``"full"``
        needs the Gaussian family with unknown variance and a full model within the size limit.
        It does not shrink the estimates.
    """

    base: str = "null"

    def __post_init__(self) -> None:
        check_choice("ZellnerSiow's base", self.base, ("null", "full"))

    @property
    def _traits(self) -> Traits:
        full = self.base == "full"
        return _mixture("Zellner-Siow", needs_unknown_variance=full, needs_full_model=full)

    def _mixing(self, setting: Setting, k: int) -> Mixing:
        return InverseGamma(0.5, setting.n / 2)

    def _pivot(self, setting: Setting, k: int) -> float:
        usual = super()._pivot(setting, k)
        if self.base == "null" or setting.full_signal <= 0:
            return usual
        # No model's signal exceeds the full model's, so the curves are cut off there.
        octaves = max(1, round(math.log2(1 + setting.full_signal / usual)))
        return setting.full_signal / (2.0**octaves - 1)

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        if self.base == "null":
            return super()._curves(setting, k, signal)
        m, full, mixing = setting.m, setting.full_signal, self._density(setting, k)
        signal = np.minimum(signal, full)
        # The likelihood ratios against the full model cancel, but for the change in m.
        left = (full - signal) / (m + signal)
        factor = moments(mixing, setting.rank, m, np.array([full]))[0] + k / 2 * np.log1p(left)
        if k < setting.rank:
            factor -= moments(mixing, setting.rank - k, m - k, (m - k) * left)[0]
        return curves_at(factor, 0, signal)

    def _posterior_of_u(self, setting: Setting, k: int, signal: float) -> tuple[Array, Array]:
        if self.base == "full":
            return np.zeros(1), np.ones(1)
        return super()._posterior_of_u(setting, k, signal)

    def _noise(self, setting: Setting) -> ErrorVariance:
        return ErrorVariance(0.0, setting.m, float(self.base == "full"))


@dataclass(frozen=True)
class MaruyamaGeorge(Mixture):
    """Maruyama and George's singular-value prior, which allows more columns than rows.

    It shrinks the design's principal components more the smaller their variance. ``params`` is
    the authors' estimator, the posterior mean weighted by the inverse of the error variance. For
    the Gaussian family with unknown variance.

    Parameters
    ----------
    a : float, default -0.75
        Between -1 and -0.5. Smaller values give heavier tails.
    """

    a: float = -0.75
    _traits = _mixture(
        "Maruyama-George",
        fitter="singular-values",
        needs_dof=False,
        needs_unknown_variance=True,
        note="Coefficients are posterior means weighted by 1/variance (Maruyama and George).",
    )

    def __post_init__(self) -> None:
        self._check("a", above=-1, below=-0.5)

    def _defined(self, setting: Setting, k: int) -> bool:
        return k >= setting.m or super()._defined(setting, k)

    def _mixing(self, setting: Setting, k: int) -> Confluent | None:
        return _ch_g(setting.m - k - 2 - 2 * self.a, 2 * self.a + 2)

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        mixing = self._mixing(setting, k)
        if mixing is None:  # A saturated model, whose fit already includes its fixed g.
            return curves_at(0, 1, signal)
        curves = super()._curves(setting, k, signal)
        curves[MEAN_U] = 1 / (1 + (1 + signal / setting.m) * mixing.q / (k / 2 + mixing.t))
        return curves

    def _posterior_of_u(self, setting: Setting, k: int, signal: float) -> tuple[Array, Array]:
        if k >= setting.m:
            return np.ones(1), np.ones(1)
        return super()._posterior_of_u(setting, k, signal)


@dataclass(frozen=True)
class GMixture(Mixture):
    """A mixture of g-priors with your own density on ``g``.

    Parameters
    ----------
    log_density : callable
        ``log_density(g, n, k)``, for ``n`` observations and a model that adds rank ``k`` to the
        base model. It need not be normalised, but must be proper. It is called with an array of
        ``g``, or one value at a time if that fails. Return ``-inf`` where the density is zero.
    g_min : float, default 0
        The lower end of the support.
    """

    log_density: Callable[..., Any]
    g_min: float = 0
    _traits = _mixture("mixture of g")

    def __post_init__(self) -> None:
        if not callable(self.log_density):
            raise TypeError(
                f"GMixture needs a function log_density(g, n, k); got {self.log_density!r}."
            )
        self._check("g_min", at_least=0)

    def _values(self, setting: Setting) -> dict[str, Any]:
        return {"g_min": self.g_min}

    def _mixing(self, setting: Setting, k: int) -> Mixing:
        return Custom(self.log_density, setting.n, k, self.g_min)
