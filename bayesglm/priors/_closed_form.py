"""Priors and criteria that need no integral over g."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compile import Array
from .._messages import check_choice
from ._base import ErrorVariance, GPrior, Setting, Traits, curves_at
from ._mixtures import HyperG

NAMED_G = ("unit-information", "ric", "bric", "sqrt-n")


def log_factor_at(u: Any, k: Any, signal: Any, m: float) -> Array:
    """Give log L(g) at u = 1/(1+g), without the likelihood ratio."""
    fit = u * signal if m == math.inf else m * np.log1p(u * signal / m)
    return (k * np.log(u) - fit) / 2


@dataclass(frozen=True)
class FixedG(GPrior):
    """Zellner's g-prior with one value of ``g`` for every model.

    Parameters
    ----------
    g : float or {"unit-information", "ric", "bric", "sqrt-n"}
        A positive number, or a rule: ``"unit-information"`` is ``n``, ``"ric"`` (risk inflation
        criterion) is ``p**2`` for ``p`` candidate columns, and ``"bric"`` is the larger of those.
        ``"sqrt-n"`` is the square root of ``n``, which shrinks more and often predicts well.
    """

    g: float | str
    _traits = Traits("fixed g", is_g_prior=True, takes_null_information=True)

    def __post_init__(self) -> None:
        if isinstance(self.g, str):
            check_choice("FixedG's g", self.g, NAMED_G)
        else:
            self._check("g", above=0)

    def _values(self, setting: Setting) -> dict[str, Any]:
        n, square = setting.n, float(setting.n_columns**2)
        rules = n, square, max(n, square), math.sqrt(n)
        named: dict[Any, float] = dict(zip(NAMED_G, rules, strict=True))
        return {"g": float(named.get(self.g, self.g))}

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        u = 1 / (1 + self._values(setting)["g"])
        return curves_at(log_factor_at(u, k, signal, setting.m), u, signal)

    def _nodes(self, setting: Setting, k: int) -> Array:
        return np.array([[math.log(self._values(setting)["g"])], [0.0]])


@dataclass(frozen=True)
class LocalEB(GPrior):
    """Local empirical Bayes: each model uses the ``g`` that maximises its marginal likelihood.

    A model's estimate is ``results.submodel(...).hyperparameters["g"]``.
    """

    _traits = Traits("local empirical Bayes", is_g_prior=True)

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        u = 1 / np.maximum(signal / self._pivot(setting, k), 1)
        return curves_at(log_factor_at(u, k, signal, setting.m), u, signal)

    def _nodes(self, setting: Setting, k: int) -> Array:
        """Use a heavy-tailed hyper-g prior, whose dependence on the signal is similar."""
        return HyperG(2.5)._nodes(setting, k)

    def _estimates(self, setting: Setting, k: int, signal: float) -> dict[str, float]:
        return {"g": max(signal / self._pivot(setting, k) - 1, 0.0)}


@dataclass(frozen=True)
class GlobalEB(GPrior):
    """Global empirical Bayes: all the models share one estimate of ``g``.

    It maximises the marginal likelihood averaged over all models. The estimate and its standard
    error are ``g`` and ``g_se`` in ``results.hyperparameters``.
    """

    _traits = Traits("global empirical Bayes", is_g_prior=True, estimates_g=True)


@dataclass(frozen=True)
class Criterion(GPrior):
    def _penalty(self, setting: Setting, k: int) -> float:
        """Give half of what adding rank k to the base model adds to the criterion's penalty."""
        raise NotImplementedError

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        # The likelihood ratio is reported with the power m/2, and a criterion needs n/2.
        rest = setting.n_base / 2 * np.log1p(signal / setting.m)
        return curves_at(rest - self._penalty(setting, k), 0, signal)

    def _noise(self, setting: Setting) -> ErrorVariance:
        return ErrorVariance(0.0, setting.m, 1.0)


@dataclass(frozen=True)
class AIC(Criterion):
    """Weigh models by ``exp(-AIC/2)``, and use their maximum-likelihood estimates unshrunk."""

    _traits = Traits("AIC", is_criterion=True)

    def _penalty(self, setting: Setting, k: int) -> float:
        return k


@dataclass(frozen=True)
class AICc(Criterion):
    """Like `AIC`, with the correction for small samples. It gives the weights of R's MuMIn.

    It adds ``2K(K + 1)/(n - K - 1)`` to AIC, where ``K`` counts every parameter, including any
    dispersion or variances. As in R, a row of binomial counts adds only 1 to this ``n``.
    """

    _traits = Traits("AICc", is_criterion=True)

    def _spare(self, setting: Setting, k: int) -> float:
        return setting.n_rows - setting.n_base - setting.n_variances - k - 1

    def _defined(self, setting: Setting, k: int) -> bool:
        return self._spare(setting, k) > 0

    def _penalty(self, setting: Setting, k: int) -> float:
        # The whole of AICc's penalty is 2 n (n - 1) / (n - K - 1), less a constant.
        n, base, left = setting.n_rows, self._spare(setting, 0), self._spare(setting, k)
        return n * (n - 1) * k / (base * left)


@dataclass(frozen=True)
class BIC(Criterion):
    """Weigh models by ``exp(-BIC/2)``, and use their maximum-likelihood estimates unshrunk."""

    _traits = Traits("BIC", is_criterion=True)

    def _penalty(self, setting: Setting, k: int) -> float:
        return k * math.log(setting.n) / 2


@dataclass(frozen=True)
class PCEP(GPrior):
    """Fouskakis and Ntzoufras's power-conditional-expected-posterior prior.

    For the Gaussian family with unknown variance.

    Parameters
    ----------
    delta : float, optional
        The likelihood of the imaginary data is raised to ``1/delta``. The default is ``n``.
    g0 : float, optional
        The ``g`` of the baseline prior. The default is ``n**2``.
    a, b : float, default 0.01
        The shape and scale of the inverse gamma prior on the error variance. ``b`` has the
        units of that variance, so the answer depends on the scale of the response.
    """

    delta: float | None = None
    g0: float | None = None
    a: float = 0.01
    b: float = 0.01
    _traits = Traits("PCEP", is_g_prior=True, needs_unknown_variance=True)

    def __post_init__(self) -> None:
        self._check("delta", "g0", optional=True, above=0)
        self._check("a", "b", above=0)

    def _values(self, setting: Setting) -> dict[str, Any]:
        delta, g0 = self.delta or setting.n, self.g0 or setting.n**2
        w = g0 / (g0 + delta)
        return {"delta": delta, "g0": g0, "a": self.a, "b": self.b, "g": delta * w * (1 + w)}

    def _noise(self, setting: Setting) -> ErrorVariance:
        return ErrorVariance(2.0 * self.b, setting.m + min(setting.n_base, 1) + 2 * self.a, 0.0)

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        u, (prior_ss, dof, _) = 1 / (1 + self._values(setting)["g"]), self._noise(setting)
        odds, prior_share = signal / setting.m, prior_ss / (prior_ss + setting.tss)
        left = np.log1p(odds * (prior_share + u * (1 - prior_share)))
        factor = k * math.log(u) - dof * left + (dof - setting.m) * np.log1p(odds)
        return curves_at(factor / 2, u, signal)
