"""Individuals who are exactly zero, or else positive."""

from typing import Any

from pooled_bayes.model.families.two_parts import TwoParts
from pooled_bayes.model.observation.base import Values
from pooled_bayes.model.observation.law import Part
from pooled_bayes.model.statements import PRENTICE


class Hurdle(TwoParts):
    """The lower part is zero, so a pool is zero if and only if all its members are."""

    name = "hurdle"
    law = "a hurdle distribution, which is zero or else generalised gamma"
    references = (PRENTICE,)
    one_part = "normal"
    has_zeros = True
    alternative = "mixture"

    def _parts(self, math: Any, location: Any, log_odds: Any, values: Values) -> list[Part]:
        return [self._upper_part(math, location, log_odds, values)]
