"""What is known of a yes/no test's sensitivity and specificity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_integer, scalar

# Not given, known, or measured as (correct, tested) in a validation study.
Accuracy: TypeAlias = float | Sequence[int] | None
# A model can also learn it from tests that overlap, and take one for each kind of test.
ESTIMATE = "estimate"
Accuracies: TypeAlias = Accuracy | str | Mapping[Any, Accuracy | str]


def check_probability(name: str, value: object, *, ends: bool = True) -> float:
    """Return `value` if it is one number from 0 to 1; with `ends` off, strictly between."""
    if isinstance(value := scalar(value), Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < 1 or (ends and number in (0, 1)):
            return number
    limits = "from 0 to 1" if ends else "above 0 and below 1"
    raise InputError(f"`{name}` must be one proportion {limits}, not a percentage; got {value!r}.")


def check_informative(sensitivity: float, specificity: float) -> None:
    """Refuse an assay that is no better than tossing a coin."""
    if sensitivity + specificity <= 1:
        raise InputError(
            f"A `sensitivity` of {sensitivity:g} with a `specificity` of {specificity:g} is no "
            "better than chance. Each is the share of correct results; they must sum to over 1."
        )


@dataclass(frozen=True)
class Known:
    """What is known of one parameter: its `value`, or the counts of a validation study."""

    value: float | None = None
    right: int = 0
    wrong: int = 0

    @classmethod
    def checked(cls, name: str, given: Any) -> "Known":
        if given is None:
            return cls()
        if isinstance(given, str):
            raise InputError(
                f"`{name}` must be a number, or validation counts (correct, tested) such as "
                f'(95, 100); got {given!r:.80}. Where retests can show it, it may be "estimate".'
            )
        if np.ndim(given) == 0:
            return cls(check_probability(name, given))
        if np.shape(given) != (2,):
            raise InputError(
                f"`{name}` must be None, a number, or validation counts (correct, tested) such "
                f"as (95, 100); got {given!r:.80}."
            )
        tested = check_integer(f"{name}'s number tested", given[1], 1)
        right = check_integer(f"{name}'s number correct", given[0], 0, tested)
        return cls(None, right, tested - right)

    @property
    def tested(self) -> int:
        return self.right + self.wrong

    @property
    def unknown(self) -> bool:
        return self.value is None and not self.tested

    @property
    def option(self) -> float | list[int] | None:
        """As a user gives it."""
        return [self.right, self.tested] if self.tested else self.value

    def __str__(self) -> str:
        if self.tested:
            return f"{self.right:,} of {self.tested:,}"
        return "free" if self.value is None else f"fixed at {self.value:g}"

    @property
    def mean(self) -> float:
        """The value, or the mean of Beta(1 + right, 1 + wrong)."""
        return (1 + self.right) / (2 + self.tested) if self.value is None else self.value


def as_option(name: str, given: Accuracies) -> Any:
    """Checked, and as JSON."""
    if isinstance(given, Mapping):
        return {str(kind): as_option(f"{name}[{kind!r}]", each) for kind, each in given.items()}
    is_learnt = isinstance(given, str) and given == ESTIMATE
    return ESTIMATE if is_learnt else Known.checked(name, given).option
