"""The sensitivity and specificity of yes/no tests: known, validated or learnt, and by kind of
test."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pooled_bayes.data.accuracy import ESTIMATE, Known, check_informative
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.observation.base import Values
from pooled_bayes.model.observation.validation_counts import log_correction, logit_prior

MEASURES = ("sensitivity", "specificity")
# A perfect test counts as wrong this often, so that the hazard after it is finite.
LEAST_ERROR = 1e-12
# The prior Beta(10, 1). Under a uniform one, assays that hardly work would take most of the mass.
_LEARNT = Known(right=9)


class AssayAccuracy:
    """Each measure has one value, or one for each of the `kinds` of test.

    Attributes
    ----------
    known : dict of Known
        By name, such as "sensitivity" or "sensitivity_pool".
    learnt : list of str
        The names of those that nothing but the study's own results speaks of.
    """

    def __init__(self, given: Mapping[str, Any], kinds: Sequence[str] = ()) -> None:
        self.kinds, self._names, each = list(kinds), dict[str, list[str]](), dict[str, Any]()
        for measure, value in given.items():
            own = self._by_kind(measure, value) if isinstance(value, Mapping) else {measure: value}
            self._names[measure], each = list(own), each | own
        self._assumed = [name for name, value in each.items() if value is None]
        self.learnt = [name for name, v in each.items() if isinstance(v, str) and v == ESTIMATE]
        self.known = {
            name: _LEARNT if name in self.learnt else Known.checked(name, 1 if v is None else v)
            for name, v in each.items()
        }
        self.parameters = {f"logit_{k}": logit_prior(v) for k, v in self.known.items() if v.tested}
        for kind in range(max(len(self.kinds), 1)):
            check_informative(*self.means(kind))

    def _by_kind(self, measure: str, given: Mapping[str, Any]) -> dict[str, Any]:
        if not self.kinds:
            raise InputError(
                f"`{measure}` differs by kind of test, so name the column of those kinds in "
                "`test_kind`, and the specimens in `specimen`."
            )
        if set(given) != set(self.kinds):
            raise InputError(
                f"`{measure}` needs an entry for each kind of test, {listing(self.kinds, 20)}; it "
                f"has {listing(given, 20)}."
            )
        # netCDF takes a slash for a folder.
        return {f"{measure}_{kind}".replace("/", "÷"): given[kind] for kind in self.kinds}

    @property
    def differs_by_kind(self) -> bool:
        return len(self.known) > len(MEASURES)

    def is_one(self, *measures: str) -> bool:
        return all(self.known[name].value == 1 for m in measures for name in self._names[m])

    def means(self, kind: int = 0) -> list[float]:
        """Those of the priors of the sensitivity and of the specificity."""
        return [self.known[names[kind % len(names)]].mean for names in self._names.values()]

    def rates(self, ops: Any, values: Values, kind: Any = None) -> list[Any]:
        """The sensitivity and the specificity of tests whose `kind` is so numbered."""

        def rate(name: str) -> Any:
            if self.known[name].tested:
                return 1 / (1 + ops.math.exp(-values[f"logit_{name}"]))
            return ops.given(self.known[name].value)

        def by_kind(names: list[str]) -> Any:
            gaps = ((ops.given(kind) - number) ** 2 for number in range(len(names)))
            return sum(rate(n) * (gap < 0.5) for n, gap in zip(names, gaps, strict=True))

        return [by_kind(own) if own[1:] else rate(own[0]) for own in self._names.values()]

    def log_correction(self, ops: Any, values: Values) -> Any:
        """Validation counts give an accuracy the prior Beta(1 + correct, 1 + wrong)."""
        unknown = {f"logit_{name}": known for name, known in self.known.items() if known.tested}
        return sum((log_correction(known, ops, values[k]) for k, known in unknown.items()), 0.0)

    def _shown(self, name: str) -> str:
        return name if name in MEASURES else "{} for {!r}".format(*name.split("_", 1))

    def describe(self) -> str:
        said = dict.fromkeys(self._assumed, "assumed to be 1") | dict.fromkeys(
            self.learnt, "learnt"
        )
        text = ", ".join(
            f"{self._shown(n)} {said.get(n, known)}" for n, known in self.known.items()
        )
        return text[0].upper() + text[1:]

    def sentences(self) -> list[str]:
        def source(name: str, known: Known) -> str:
            if name in self.learnt:
                return "was learnt from the results, under a Beta(10, 1) prior"
            if known.tested:
                return f"had a beta prior from a validation study ({known} correct)"
            return f"was taken to be {known.value:g}"

        return [f"The test's {self._shown(n)} {source(n, v)}" for n, v in self.known.items()]


def kinds_of(labels: Any) -> tuple[list[str], Any]:
    """The distinct kinds among tests' labels, if they have any, and each test's number."""
    if labels is None:
        return [], None
    kinds, number = np.unique(np.asarray(labels, str), return_inverse=True)
    return kinds.tolist(), number.astype(float)
