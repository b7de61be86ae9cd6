"""Priors on which terms are in the model. Pass one as ``model_prior=``.

They cover the free terms, those not in ``always``. Under heredity a term counts only once its
parents are in. ``max_terms`` and the size limits delete models and renormalise.
"""

from __future__ import annotations

from collections.abc import Mapping as _Mapping
from dataclasses import dataclass as _dataclass

import pandas as _pd

from ._messages import check_number as _check_number

__all__ = ["Bernoulli", "BetaBinomial", "Uniform"]


class _ModelPrior:
    """The rest of the package asks a model prior these questions, and never tests its class."""

    @property
    def _description(self) -> str:
        raise NotImplementedError

    @property
    def _beta(self) -> tuple[float, float] | None:
        """Give the beta prior on a probability that each level's terms share, if there is one."""
        return None

    @property
    def _chances(self) -> float | _Mapping[str, float] | None:
        """Give each eligible term's own probability, if it has one."""
        return None


@_dataclass(frozen=True)
class Uniform(_ModelPrior):
    """Give every admissible model the same probability."""

    _description = "uniform"


@_dataclass(frozen=True)
class BetaBinomial(_ModelPrior):
    """Let terms enter with a shared probability that is beta(a, b), the default.

    Main effects have one such probability, their interactions another, and so on. With
    ``a = b = 1`` and no interactions, every size of model is equally likely, which corrects
    for the number of candidates.

    Parameters
    ----------
    a, b : float, default 1
        Positive. A larger ``b`` favours smaller models.
    """

    a: float = 1
    b: float = 1

    def __post_init__(self) -> None:
        _check_number("BetaBinomial's a", self.a, above=0)
        _check_number("BetaBinomial's b", self.b, above=0)

    @property
    def _description(self) -> str:
        return f"beta-binomial({self.a:g}, {self.b:g})"

    @property
    def _beta(self) -> tuple[float, float]:
        return self.a, self.b


@_dataclass(frozen=True)
class Bernoulli(_ModelPrior):
    """Let each eligible term enter independently.

    Parameters
    ----------
    prob : float or dict
        Strictly between 0 and 1. A dict by term must cover every free term.
    """

    prob: float | _Mapping[str, float]

    def __post_init__(self) -> None:
        if isinstance(self.prob, (_Mapping, _pd.Series)):
            object.__setattr__(self, "prob", dict(self.prob))
        for value in self.prob.values() if isinstance(self.prob, _Mapping) else [self.prob]:
            if not 0 < _check_number("Bernoulli's prob", value) < 1:
                raise ValueError(
                    f"Bernoulli's prob must be strictly between 0 and 1; got {value!r}. Put a "
                    "certain term in always=, and leave an impossible one out of the formula."
                )

    @property
    def _description(self) -> str:
        by_term = isinstance(self.prob, _Mapping)
        return f"Bernoulli({'by term' if by_term else format(self.prob, 'g')})"

    @property
    def _chances(self) -> float | _Mapping[str, float]:
        return self.prob
