"""The answer to expect from any number of the people, in pools of any sizes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes import limits
from pooled_bayes._types import Ints
from pooled_bayes.api.model import Model
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.inference.options import stream
from pooled_bayes.model.specification import Specification
from pooled_bayes.planning.assignment import mixed_pools, spread_sample
from pooled_bayes.planning.expected import expected_fit
from pooled_bayes.planning.question import Question
from pooled_bayes.planning.stating import Guesses, Pooling
from pooled_bayes.validation import check_integer, check_positive

Shares = dict[int, float]
# The question, given the names of a model's coefficients and those that it is about by default.
Asked = Callable[[Sequence[str], Sequence[str]], Question]
# Pools can look this much more precise than their members alone through Monte Carlo error. A larger
# gain is real: fewer tests give fewer false positives.
_WITHIN_ERROR = 1.05


def check_sizes(sizes: Any) -> list[Shares]:
    """Each design that `sizes` states, as the share of people by pool size."""
    several = isinstance(sizes, Sequence | np.ndarray) and not isinstance(sizes, str)
    designs = []
    for one in list(sizes) if several else [sizes]:
        shares = {
            check_integer("sizes", size, 1, limits.MOST_POOL_SIZE): check_positive("sizes", share)
            for size, share in (one if isinstance(one, Mapping) else {one: 1}).items()
        }
        if not np.isclose(total := sum(shares.values()), 1, atol=0.011):
            raise InputError(
                f"The shares of people in `sizes` add up to {total:g}. Make that 1, as in "
                "{1: 0.1, 8: 0.9} for a tenth measured alone and the rest in pools of 8."
            )
        designs.append(shares)
    if not designs:
        raise InputError("`sizes` is empty. Give a pool size, such as 8.")
    return designs


def describe_sizes(shares: Shares) -> str:
    parts = {
        "unpooled" if k == 1 else f"pools of {k}": share for k, share in sorted(shares.items())
    }
    return ", ".join(
        f"{name} ({share:.0%})" if len(parts) > 1 else name for name, share in parts.items()
    )


class Designs(ABC):
    """Pools keep within `stratum`, along `x`. `spec` is that of the pooled variable, unmeasured.

    Attributes
    ----------
    lines : list of str
        What is fitted, and what is assumed.
    """

    lines: list[str]

    def __init__(self, spec: Specification, question: Question, pooling: Pooling) -> None:
        self.spec, self.question, self.pooling = spec, question, pooling
        self.x, self.stratum = pooling.alike(spec, question.coefficients)

    @abstractmethod
    def expected(self, shares: Shares, n: int) -> pd.DataFrame:
        """The labels of each quantity of the question, with its `estimate` and `sd`."""

    @abstractmethod
    def without_effect(self) -> list[str]:
        """Those of the question's coefficients that are taken to be zero, or nearly."""

    def shortfall(self, shares: Shares, n: int) -> float:
        """That of the question, or infinity if so few people cannot answer it."""
        return self.question.shortfall(self.expected(shares, n))

    def assign(self, shares: Shares, n: int) -> tuple[Ints, Ints]:
        """Which people take part, and the pool of each."""
        rng, table = stream(self.pooling.entropy, "pools"), self.spec.pools.table
        # Sorting by the other variables too keeps a sample balanced in them.
        others = [
            table[name].rank().to_numpy()
            if table[name].dtype.kind in "fM"
            else table[name].cat.codes
            for name in table
        ]
        order = np.lexsort([rng.permutation(self.x.size), *others, self.x, self.stratum])
        who = spread_sample(order, n, rng)
        return who, mixed_pools(self.x[who], self.stratum[who], shares, self.pooling.design, rng)


class ResponseDesigns(Designs):
    """For a coefficient or a table of a pooled response."""

    def __init__(self, guesses: Guesses, pooling: Pooling, asked: Asked) -> None:
        spec, people = guesses.unmeasured(pooling.people, pooling.weight), pooling.people
        super().__init__(spec, asked(spec.linear.names, spec.linear.names[1:]), pooling)
        self.truth, assumed = guesses.truth(spec, people)
        simulated = people.assign(**{spec.pools.names["response"]: self.truth.simulate(spec)})
        options = {"family": spec.family.name, "weight": pooling.weight, **guesses.reading}
        self._like = Model(guesses.formula, simulated, size=1, **options)._spec
        self._known: dict[Any, pd.DataFrame] = {}
        fitted = f"{guesses.formula}, {spec.family.name} family"
        self.lines = [fitted + ", with survey weights" * bool(pooling.weight), *assumed]

    def without_effect(self) -> list[str]:
        alone = self.own({1: 1.0}, self.x.size)
        return list(alone["term"][alone["estimate"].abs() < 0.02 * alone["sd"]])

    def own(self, shares: Shares, n: int) -> pd.DataFrame:
        """What the question gets of the expected fit."""
        if (key := (n, *sorted(shares.items()))) not in self._known:
            (who, pool), truth = self.assign(shares, n), self.truth
            truth = replace(
                truth, predictor=truth.predictor[who], log_dispersion=truth.log_dispersion[who]
            )
            fit = expected_fit(self._like, self._pools(who, pool), truth, self.question.level)
            self._known[key] = self.question.ask(fit)
        return self._known[key]

    def expected(self, shares: Shares, n: int) -> pd.DataFrame:
        """The same, but never more precise than measuring everybody by Monte Carlo error."""
        own, alone = self.own(shares, n), self.own({1: 1.0}, n)["sd"]
        return own.assign(sd=own["sd"].mask((alone / own["sd"]).between(1, _WITHIN_ERROR), alone))

    def shortfall(self, shares: Shares, n: int) -> float:
        try:
            own = self.own(shares, n)
        except InputError:
            return np.inf
        if len(own) < len(self.own({1: 1.0}, self.x.size)):
            return np.inf
        ratio = self.question.shortfall(own)
        close = 1 / _WITHIN_ERROR < ratio <= 1
        return self.question.shortfall(self.expected(shares, n)) if close else ratio

    def _pools(self, who: Ints, pool: Ints) -> Pools:
        size, alone = np.bincount(pool), self.spec.pools
        return replace(
            alone,
            weight=None if alone.weight is None else alone.weight[who],
            table=alone.table.iloc[who].reset_index(drop=True),
            person=np.arange(who.size),
            count=np.ones(who.size, np.intp),
            pool_index=pool,
            share=1 / size[pool],
            pool_labels=np.arange(size.size),
            pool_size=size,
            pool_value=np.ones(size.size),
            pool_measurements=np.ones((size.size, 1)),
            pool_below_limit=np.zeros(size.size, bool),
            pool_above_limit=np.zeros(size.size, bool),
        )
