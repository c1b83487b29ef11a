"""Covariates and groups, in the form that the latent model takes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, null_space

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.covariates import encode, redundant
from pooled_bayes.data.pooled import PooledData, mix
from pooled_bayes.errors import InputError, listing

MOST_GROUPS = 30


def population_shares(data: PooledData) -> Floats:
    """The part of the population that each person stands for."""
    weight = np.ones(data.n_people) if data.weight is None else data.weight
    return weight / weight.sum()


@dataclass(frozen=True, eq=False)
class Covariates:
    """The covariates' columns, less their means over the population."""

    names: list[str]
    columns: Floats

    @classmethod
    def of(cls, data: PooledData) -> "Covariates":
        given = () if data.covariates is None else data.covariates.items()
        names, columns = encode({str(name): v.to_numpy() for name, v in given}, data.n_people)
        return cls(names, columns - population_shares(data) @ columns)

    def require_identified(self, data: PooledData, groups: "Groups") -> None:
        """Refuse a column that, once pooled, x, the groups or earlier columns already explain."""
        if not self.names:
            return
        place = (data.x - data.x.mean()) / data.x.std()
        known = np.c_[np.ones(data.n_people), place, groups.contrasts[groups.index]]
        scaled = self.columns / self.columns.std(axis=0)
        lost = redundant(mix(data, known.T).T, mix(data, scaled.T).T)
        if lost.any():
            raise InputError(
                f"The pools cannot tell the effect of {listing(np.array(self.names)[lost])} from "
                f"that of {data.names['x']!r}, the groups or the other covariates. Leave it out."
            )


@dataclass(frozen=True, eq=False)
class Groups:
    """Each group's departure from the common curve, as `contrasts` times G − 1 free curves.

    Departures are exchangeable, less their mean over people. The common curve is thus the average
    person's, and the data inform it and each contrast nearly independently.
    """

    labels: NDArray[Any]
    index: Ints
    contrasts: Floats

    @classmethod
    def of(cls, data: PooledData) -> "Groups":
        if data.group is None:
            return cls(np.array([]), np.zeros(data.n_people, np.intp), np.zeros((1, 0)))
        labels, index = np.unique(data.group, return_inverse=True)
        if not 2 <= labels.size <= MOST_GROUPS:
            raise InputError(
                f"{data.names['group']!r} must hold 2 to {MOST_GROUPS} groups; it holds "
                f"{listing(labels)}. Merge groups, or leave `group` out."
            )
        share = np.bincount(index) / index.size
        departures = (np.eye(labels.size) - share) @ null_space(np.ones((1, labels.size)))
        rotation = eigh(departures.T @ (share[:, None] * departures))[1]
        return cls(labels, index, departures @ rotation)

    @property
    def n_contrasts(self) -> int:
        return int(self.contrasts.shape[1])
