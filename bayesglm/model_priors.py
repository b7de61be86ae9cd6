"""Priors on which terms are in the model. Pass one as ``model_prior=``.

They cover the free terms, those not in ``always``. Under heredity a term counts only once its
parents are in. ``max_terms`` and the size limits delete models and renormalise.
"""

from __future__ import annotations

from collections.abc import Callable as _Callable
from collections.abc import Mapping as _Mapping
from collections.abc import Sequence as _Sequence
from dataclasses import KW_ONLY as _KW_ONLY
from dataclasses import dataclass as _dataclass

import numpy as _np
import pandas as _pd

from ._messages import check_number as _check_number

__all__ = ["Bernoulli", "BetaBinomial", "BySize", "Uniform"]


class _ModelPrior:
    """Subclasses are public, so their members are private. `space.model_prior` reads them."""

    _ignores_other_terms = True

    @property
    def _description(self) -> str:
        raise NotImplementedError

    def _beta(self, b_for: _Callable[[float, float], float]) -> tuple[float, float] | None:
        """Give the beta prior on a probability that each level's terms share, if there is one.

        `b_for` finds b from a and a mean size.
        """
        return None

    def _size_weights(self, most: int, dropped: int = 0) -> tuple[float, ...] | None:
        """Give the weights of 0 to `most` terms in a level, if it is defined by those.

        The user may have counted up to `dropped` more terms, which proved not to be estimable.
        """
        return None

    def _as_saved(self, most: int) -> _ModelPrior:
        """Give the same prior in plain numbers, for levels of up to `most` terms."""
        return self

    @property
    def _probabilities(self) -> float | _Mapping[str, float] | None:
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
    mean_size : float, optional
        In place of ``b``: the prior mean of the number of free terms, before any limit on size.
        For ``p`` free terms without parents, ``b`` is then ``a * (p - mean_size) / mean_size``,
        as in Ley and Steel. Under heredity it is whatever gives that mean over all the levels.
    """

    a: float = 1
    b: float | None = None
    _: _KW_ONLY
    mean_size: float | None = None

    def __post_init__(self) -> None:
        _check_number("BetaBinomial's a", self.a, above=0)
        if self.mean_size is None:
            object.__setattr__(self, "b", 1 if self.b is None else self.b)
            _check_number("BetaBinomial's b", self.b, above=0)
        elif self.b is not None:
            raise ValueError("BetaBinomial's mean_size sets its b. Give only one of the two.")
        else:
            _check_number("BetaBinomial's mean_size", self.mean_size, above=0)

    @property
    def _description(self) -> str:
        if self.b is None:
            return f"beta-binomial(a={self.a:g}, mean size {self.mean_size:g})"
        return f"beta-binomial({self.a:g}, {self.b:g})"

    def _beta(self, b_for: _Callable[[float, float], float]) -> tuple[float, float]:
        return self.a, self.b or b_for(self.a, self.mean_size or 0)


@_dataclass(frozen=True)
class BySize(_ModelPrior):
    """Give each size of model a weight, which the models of that size share equally.

    Under heredity this holds within each level, over the sizes that its eligible terms allow.

    Parameters
    ----------
    weight : callable or sequence
        ``weight(s)``, or ``weight[s]``, is the total for the models with ``s`` free terms. It is
        normalised, and may be 0. A sequence runs from 0 to the number of free terms, or under
        heredity to that of the largest level. A saved file holds the values, not the function.

    Examples
    --------
    >>> from scipy import stats
    >>> from bayesglm.model_priors import BySize
    >>> truncated_poisson = BySize(lambda s: stats.poisson.pmf(s, 3) * (s <= 10))
    """

    weight: _Callable[[int], float] | _Sequence[float]
    _description, _ignores_other_terms = "by size", False

    def __post_init__(self) -> None:
        if callable(self.weight):
            return
        if isinstance(self.weight, (str, _Mapping)) or _np.ndim(self.weight) != 1:
            raise TypeError(
                "BySize's weight must be a function of the size, or a list with a number for each "
                f"size from 0; got {self.weight!r}."
            )
        object.__setattr__(self, "weight", tuple(_checked(*own) for own in enumerate(self.weight)))

    def _size_weights(self, most: int, dropped: int = 0) -> tuple[float, ...]:
        if callable(self.weight):
            return tuple(_checked(size, _called(self.weight, size)) for size in range(most + 1))
        if not most < len(self.weight) <= most + 1 + dropped:
            raise ValueError(
                f"BySize has {len(self.weight):,} weights, and needs {most + 1:,}: one for each "
                f"size from 0 to {most:,} free terms. Give a size that is not allowed a 0."
            )
        return tuple(self.weight[: most + 1])

    def _as_saved(self, most: int) -> BySize:
        return BySize(self._size_weights(most)) if callable(self.weight) else self


def _called(weight: _Callable[[int], float], size: int) -> float:
    try:
        return weight(size)
    except (ArithmeticError, LookupError, ValueError) as error:
        raise ValueError(
            f"BySize's weight failed at size {size} ({type(error).__name__}: {error}). It needs a "
            "value for every size from 0; the distributions of scipy.stats do not overflow."
        ) from error


def _checked(size: int, weight: object) -> float:
    if isinstance(weight, (bool, _np.bool_, _np.ndarray)) and not _np.ndim(weight):
        weight = float(weight)
    return _check_number(f"BySize's weight for size {size}", weight, at_least=0)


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
    def _probabilities(self) -> float | _Mapping[str, float]:
        return self.prob
