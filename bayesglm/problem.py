"""One analysis: the user's choices, checked, and the stages that they wire together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from ._compile import Array
from ._messages import Notice, check_choice, check_count, check_number, listing
from .design.design import Design
from .fitting.batch import fit_models, model_of, unpack
from .fitting.families import Family, as_family
from .fitting.regression import Regression
from .fitting.statistics import SIGNAL
from .model_priors import Bernoulli, BetaBinomial, Uniform
from .priors import FixedG, GlobalEB, Jeffreys, LoRI, MaruyamaGeorge, SpikeSlab, ZellnerSiow
from .priors._base import GPrior, Prior, Setting
from .priors._names import as_prior
from .scoring import Scorer
from .space import Space, build_space, with_bernoulli, with_beta_binomial

ModelPrior = Uniform | BetaBinomial | Bernoulli
_MODEL_PRIORS: dict[str, ModelPrior] = {"beta-binomial": BetaBinomial(), "uniform": Uniform()}


@dataclass(frozen=True)
class Choices:
    """The model's keywords that do not concern the data."""

    family: Family
    prior: Prior
    model_prior: ModelPrior | None
    intercept_prior: str | None
    always: tuple[str, ...]
    heredity: str
    max_terms: int | None
    scale: float | None

    @classmethod
    def checked(
        cls,
        family: Any,
        prior: Any,
        model_prior: Any,
        intercept_prior: Any,
        always: Any,
        heredity: Any,
        max_terms: Any,
        scale: Any,
    ) -> Choices:
        if isinstance(model_prior, str):
            model_prior = _MODEL_PRIORS[check_choice("model_prior", model_prior, [*_MODEL_PRIORS])]
        if not isinstance(model_prior, ModelPrior | None):
            raise TypeError(
                "model_prior must be 'beta-binomial', 'uniform' or an instance from "
                f"bayesglm.model_priors; got {model_prior!r}."
            )
        if intercept_prior is not None:
            check_choice("intercept_prior", intercept_prior, ("normal", "flat"))
        always = () if always is None else [always] if isinstance(always, str) else always
        if not np.iterable(always):
            raise TypeError(f"always must be a list of terms; got {always!r}.")
        return cls(
            as_family(family),
            as_prior(prior),
            model_prior,
            intercept_prior,
            tuple(map(str, always)),
            check_choice("heredity", heredity, ("strong", "weak", "none")),
            None if max_terms is None else check_count("max_terms", max_terms, 0),
            None if scale is None else check_number("scale", scale, above=0),
        )

    def __post_init__(self) -> None:
        gaussian, title = self.family.name == "gaussian", self.prior._title
        if self.scale is not None and not gaussian:
            raise ValueError(
                f"scale is the Gaussian error variance; family={self.family.name!r} has none. "
                "Remove it."
            )
        if self.prior._needs_unknown_variance and (not gaussian or self.scale is not None):
            raise ValueError(
                f"The prior {self.prior!r} is defined only for family='gaussian' with unknown "
                f"variance; got {'scale=' if gaussian else f'family={self.family.name!r}'}. Use a "
                "prior such as 'ch-g', 'hyper-g', 'robust' or 'bic'."
            )
        if isinstance(self.prior, LoRI) and self.model_prior is not None:
            raise ValueError(
                "LoRI brings its own prior on models, so model_prior cannot apply. Remove it, "
                "and use LoRI(sparsity=...)."
            )
        if isinstance(self.prior, SpikeSlab) and self.intercept_prior is not None:
            raise ValueError(
                "SpikeSlab sets the intercept's prior by intercept_sd. Remove intercept_prior."
            )
        if self.intercept_prior == "normal" and not self.may_be_normal:
            raise ValueError(
                f"intercept_prior='normal' cannot apply: the intercept is always 'flat' under "
                f"{'the Gaussian family' if gaussian else title}. Remove it."
            )

    @property
    def may_be_normal(self) -> bool:
        has_part = isinstance(self.prior, GPrior) and self.prior._has_base_part
        return has_part and self.family.name != "gaussian"

    @property
    def normal_intercept(self) -> bool:
        return self.may_be_normal and self.intercept_prior != "flat"


class Problem:
    """A design and choices. `always` and `free` hold positions among the design's terms."""

    def __init__(
        self, design: Design, choices: Choices, regression: Regression | None = None
    ) -> None:
        self.design, self.choices, self.prior = design, choices, choices.prior
        self.always = design.find_all(choices.always, "always")
        self._parents = [()] * len(design.labels) if choices.heredity == "none" else design.parents
        self.free = self._order_free()
        self._number = {term: number for number, term in enumerate(self.free)}
        self.regression = regression or Regression(
            design, choices.family, self.always, self.free, choices.scale
        )
        self.setting = self._setting()
        self.limit_reason = ""
        self.space = self._limited(self._weighted(self._hierarchy()))
        if isinstance(self.prior, SpikeSlab):
            self.slab = self._slab(self.prior)

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle alone would refuse a GMixture's lambda.
        return _rebuild, (self.design, cloudpickle.dumps(self.choices))

    def with_prior(self, prior: Prior) -> Problem:
        """Change the prior, keeping each other choice where the new prior can use it."""
        choices = self.choices
        flat = isinstance(prior, GPrior) and prior._has_base_part
        intercept = choices.intercept_prior if flat else None
        changed = replace(choices, prior=prior, intercept_prior=intercept)
        return Problem(self.design, changed, self.regression)

    def scorer(self, g: float | None = None) -> Scorer:
        """Make the scorer of a g-type prior. Global empirical Bayes needs its `g`."""
        prior = self.prior if g is None else FixedG(max(g, 1e-300))
        assert isinstance(prior, GPrior) and not isinstance(prior, GlobalEB)
        normal = self.choices.normal_intercept
        return Scorer(self.regression, self.space, prior, self.setting, normal)

    @property
    def notices(self) -> list[Notice]:
        return [*self.design.notices, *self.regression.notices]

    @cached_property
    def free_labels(self) -> list[str]:
        return [self.design.labels[term] for term in self.free]

    def terms_of(self, model: Array) -> tuple[str, ...]:
        """Name a model's free terms, in the order written."""
        numbers = np.flatnonzero(unpack(model[None], len(self.free))[0])
        return tuple(self.design.labels[term] for term in sorted(self.free[j] for j in numbers))

    def model_named(self, names: Any, argument: str) -> Array:
        terms = self.design.find_all(names, argument)
        return model_of((self._number[t] for t in terms if t in self._number), len(self.free))

    def _order_free(self) -> list[int]:
        always, labels = set(self.always), self.design.labels
        for term in self.always:
            if loose := [labels[parent] for parent in self._parents[term] if parent not in always]:
                raise ValueError(
                    f"always has {labels[term]!r} but not its parent {listing(loose)}. Add that "
                    "to always, or use heredity='none'."
                )
        order: dict[int, None] = {}
        for term in range(len(labels)):
            pending = [term]
            while pending:
                waiting = [p for p in self._parents[pending[-1]] if p not in order]
                if waiting:
                    pending.append(waiting[0])
                else:
                    order[pending.pop()] = None
        return [term for term in order if term not in always]

    def _setting(self) -> Setting:
        regression, count = self.regression, len(self.free)
        squares, full_signal = regression.squares, math.nan
        if self.prior == ZellnerSiow("full"):
            if regression.rank > squares.m - 2:
                raise ValueError(
                    f"ZellnerSiow(base='full') needs the full model, whose rank of "
                    f"{regression.rank} passes the limit of {squares.m - 2:g} for this many "
                    "rows. Use base='null', or fewer terms."
                )
            full = fit_models(squares, regression.layout, model_of(range(count), count), False)
            full_signal = full.stats[0, SIGNAL]
        return Setting(
            regression.n,
            regression.n_base,
            squares.m,
            len(squares.columns) - 1,
            regression.rank,
            float(squares.columns[-1] @ squares.columns[-1]),
            full_signal,
        )

    def _hierarchy(self) -> Space:
        parents, need = [], []
        for term in self.free:
            every = self._parents[term]
            own = [self._number[parent] for parent in every if parent in self._number]
            parents.append(own)
            weak = self.choices.heredity == "weak"
            need.append(int(0 < len(own) == len(every)) if weak else len(own))
        return build_space(self.regression.layout.starts, parents, need)

    @property
    def model_prior(self) -> ModelPrior | None:
        return None if isinstance(self.prior, LoRI) else self.choices.model_prior or BetaBinomial()

    def _weighted(self, space: Space) -> Space:
        prior = self.model_prior
        if isinstance(prior, BetaBinomial):
            return with_beta_binomial(space, prior.a, prior.b)
        if isinstance(prior, Bernoulli):
            return with_bernoulli(space, self._by_term(prior.prob, "Bernoulli's prob", self.free))
        return space

    def _limited(self, space: Space) -> Space:
        prior, regression, setting = self.prior, self.regression, self.setting
        if self.choices.max_terms is not None:
            space = space._replace(max_terms=min(self.choices.max_terms, len(self.free)))
        if not isinstance(prior, GPrior):
            return space
        limit, response = float(regression.rank), self.design.response
        if setting.m < math.inf and not isinstance(prior, MaruyamaGeorge):
            limit, self.limit_reason = setting.m - 2, "the error variance needs two spare rows"
        elif self.design.family == "binomial" and self.choices.max_terms is None:
            successes = float(response.weights @ response.y)
            limit = max(3.0, min(successes, setting.n - successes) / 5)
            self.limit_reason = (
                "one for every five cases of the rarer outcome, as larger models separate even "
                "noise; max_terms replaces this limit"
            )
        most = int(min(limit + 1e-9, regression.rank))
        while most > 0 and not prior._defined(setting, most):
            most, self.limit_reason = most - 1, f"{prior._title} has no prior on g past that"
        if isinstance(prior, Jeffreys) and not (most and space.max_terms):
            raise ValueError(
                "The Jeffreys prior excludes the base model, and no other is allowed here. "
                "Use another prior."
            )
        if most == regression.rank:
            return space
        bound, columns = most + setting.n_columns - regression.rank, regression.columns
        return space._replace(
            max_rank=most,
            max_columns=min(most + len(regression.aliased), bound),
            column_bound=bound,
            columns=columns if bound > most else space.columns,
        )

    def _by_term(
        self, given: Any, argument: str, terms: Sequence[int], default: float | None = None
    ) -> Array:
        """Spread a number, or a dict by term, over `terms`."""
        if not isinstance(given, Mapping):
            return np.full(len(terms), float(given))
        found = {self.design.find(name, argument): value for name, value in given.items()}
        labels = self.design.labels
        if len(found) < len(given):
            raise ValueError(f"{argument} names one term twice. Keep one spelling.")
        if idle := found.keys() - terms:
            raise ValueError(
                f"{argument} names {listing(labels[t] for t in idle)}, which always= puts in "
                "every model. Remove it from one of the two."
            )
        if default is None and (absent := [labels[t] for t in terms if t not in found]):
            raise ValueError(f"{argument} has no value for {listing(absent)}. Add each.")
        return np.array([found.get(term, default) for term in terms], dtype=float)

    def _slab(self, prior: SpikeSlab) -> Array:
        """Give the sd, mean, lower and upper bound of each of the design's terms."""
        terms, labels = range(len(self.design.labels)), self.design.labels
        defaults = {"sd": None, "mean": 0.0, "lower": -math.inf, "upper": math.inf}
        slab = np.array(
            [
                self._by_term(getattr(prior, name), f"SpikeSlab's {name}", terms, default)
                for name, default in defaults.items()
            ]
        )
        if len(empty := np.flatnonzero(slab[2] >= slab[3])):
            raise ValueError(f"SpikeSlab's lower must be below its upper for {labels[empty[0]]!r}.")
        bounded = np.isfinite(slab[2:]).any(axis=0)
        if len(wide := np.flatnonzero(bounded & (np.diff(self.design.starts) > 1))):
            raise ValueError(
                f"SpikeSlab's bounds apply to terms of one column, and {labels[wide[0]]!r} has "
                "several. Give the bounds as a dict that leaves it out."
            )
        return slab


def _rebuild(design: Design, choices: bytes) -> Problem:
    return Problem(design, cloudpickle.loads(choices))
