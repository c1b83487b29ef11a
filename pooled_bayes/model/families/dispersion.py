"""What a family's second linear predictor stands for. `Model` takes its formula in `dispersion`."""

from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.model.priors import Units


class Dispersion:
    """The logarithm of σ².

    Attributes
    ----------
    name : str
        The variable that holds its average over the people.
    subject, meaning : str
        What a methods paragraph calls it, and what a caption says of that variable.
    """

    name = "sigma"
    subject = "The dispersion of individuals"
    meaning = "sigma is the scale of individuals about their mean"

    def center(self, units: Units) -> float:
        """The value that its prior is stated against."""
        return float(2 * np.log(units.scale))

    def reported(self, math: Any, predictor: Any) -> Any:
        return math.exp(predictor / 2)

    def from_reported(self, math: Any, reported: Any) -> Any:
        return 2 * math.log(reported)

    def widened(self, predictor: Floats, gap: Floats) -> Floats:
        """Its exponential, for people who lie a `gap` from the mean that stands for theirs."""
        return np.exp(predictor) + gap**2


class OddsOfLowerPart(Dispersion):
    """In a family of two parts, people of one mean differ the more, the fewer of them carry it."""

    name = "upper_share"
    subject = "Among people of the same mean, the share in the upper part"
    meaning = "upper_share is the share in the upper part, among people with the pools' mean"

    def center(self, units: Units) -> float:
        return 0.0

    def reported(self, math: Any, predictor: Any) -> Any:
        return 1 / (1 + math.exp(predictor))

    def from_reported(self, math: Any, reported: Any) -> Any:
        return math.log(1 / reported - 1)

    def widened(self, predictor: Floats, gap: Floats) -> Floats:
        return np.exp(predictor)
