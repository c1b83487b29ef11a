"""What every method of inference returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.model.specification import Parameters


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays have a row for each draw, chain after chain.

    Attributes
    ----------
    stats : Dataset or None
        The statistics of a Markov chain sampler.
    individuals : ndarray or None
        Each person's response, or with a pooled exposure each person's exposure, if they were
        unknowns of the sampler.
    exposure : Parameters or None
        Those of a pooled exposure's own model.
    prevalence : ndarray or None
        That of the outcome in the population, if it was an unknown.
    method : dict
        How they were made, as JSON: "inference", the sampler's settings and any diagnostics.
    """

    parameters: Parameters
    chains: int
    stats: xr.Dataset | None = None
    individuals: Floats | None = None
    exposure: Parameters | None = None
    prevalence: Floats | None = None
    method: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.parameters)
