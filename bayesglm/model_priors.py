"""Priors on which terms are in the model. Pass one as ``model_prior=``.

They cover the *free* terms, those not in ``always``. Under heredity a term can enter only once its
parents have (``a`` and ``b`` for ``a:b``; one of them, under weak heredity). Its *depth* is 0 with
no free parent, and otherwise one more than its parents' highest. Models beyond ``max_terms`` or
another limit on size get probability zero, and the rest are renormalised.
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
        """Give the beta prior on a probability shared by the terms of one depth, if any.

        `b_for` finds b from a and a mean size.
        """
        return None

    def _size_weights(self, most: int, dropped: int = 0) -> tuple[float, ...] | None:
        """Give the weights of 0 to `most` terms of one depth, if the prior is defined so.

        The user may have counted up to `dropped` more terms, which proved not to be estimable.
        """
        return None

    def _as_saved(self, most: int) -> _ModelPrior:
        """Give the same prior in plain numbers, for up to `most` terms of each depth."""
        return self

    @property
    def _probabilities(self) -> float | _Mapping[str, float] | None:
        """Give each eligible term's inclusion probability, if the prior fixes it."""
        return None


@_dataclass(frozen=True)
class Uniform(_ModelPrior):
    """Give the same prior probability to every model that heredity and the size limits allow."""

    _description = "uniform"


@_dataclass(frozen=True)
class BetaBinomial(_ModelPrior):
    """The default: terms share an inclusion probability, which has a beta(a, b) prior.

    Main effects have one such probability, their interactions another, and so on. With
    ``a = b = 1`` and no interactions, every size of model is equally likely, which corrects
    for multiplicity.

    Parameters
    ----------
    a, b : float, default 1
        Positive. A larger ``b`` favours smaller models.
    mean_size : float, optional
        In place of ``b``: the prior mean number of terms not in ``always``, before any size limit.
        For ``p`` such terms and no interactions, ``b = a * (p - mean_size) / mean_size``, as in
        Ley and Steel. Under heredity, ``b`` is solved for so that all depths total that mean.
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

    Under heredity it applies separately to each depth of terms (main effects, two-way
    interactions and so on), among the terms that heredity allows in.

    Parameters
    ----------
    weight : callable or sequence
        ``weight(s)``, or ``weight[s]``, is the total weight of the models with ``s`` terms besides
        ``always``. It may be 0, and need not be normalised. A sequence runs from 0 to the number of
        such terms (under heredity, the most of any one depth). A function is saved as its values.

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
        object.__setattr__(self, "weight", tuple(_checked(*at) for at in enumerate(self.weight)))

    def _size_weights(self, most: int, dropped: int = 0) -> tuple[float, ...]:
        if callable(self.weight):
            return tuple(_checked(size, _called(self.weight, size)) for size in range(most + 1))
        if not most < len(self.weight) <= most + 1 + dropped:
            raise ValueError(
                f"BySize has {len(self.weight):,} weights, and needs {most + 1:,}: one for each "
                f"size from 0 to {most:,} free terms. To exclude a size, give it a weight of 0."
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
    """Include each term independently of the others, where heredity allows it.

    Parameters
    ----------
    prob : float or dict
        The prior inclusion probability, strictly between 0 and 1. A dict keyed by term must cover
        every term that is not in ``always``.
    """

    prob: float | _Mapping[str, float]

    def __post_init__(self) -> None:
        if isinstance(self.prob, (_Mapping, _pd.Series)):
            object.__setattr__(self, "prob", dict(self.prob))
        for value in self.prob.values() if isinstance(self.prob, _Mapping) else [self.prob]:
            if not 0 < _check_number("Bernoulli's prob", value) < 1:
                raise ValueError(
                    f"Bernoulli's prob must be strictly between 0 and 1; got {value!r}. To force "
                    "a term in, put it in always=. To exclude one, leave it out of the formula."
                )

    @property
    def _description(self) -> str:
        by_term = isinstance(self.prob, _Mapping)
        return f"Bernoulli({'by term' if by_term else format(self.prob, 'g')})"

    @property
    def _probabilities(self) -> float | _Mapping[str, float]:
        return self.prob
