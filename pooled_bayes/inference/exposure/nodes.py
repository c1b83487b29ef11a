"""Quadrature nodes for each person's exposure, which people who are alike share."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from pooled_bayes._types import Floats, Ints


class Ranges(NamedTuple):
    """The exposures that nodes must span, and the `step` that they may be apart at most."""

    first: Floats
    last: Floats
    step: Floats


class Nodes(NamedTuple):
    """They come group after group.

    Attributes
    ----------
    x, width : ndarray
        Each node's exposure, and its width on the link scale.
    person : ndarray
        One of the people in its group.
    of_person : ndarray of shape (n_people, 2)
        Where the nodes of each person's group start and stop.
    """

    x: Floats
    width: Floats
    person: Ints
    of_person: Ints

    @classmethod
    def shared(cls, ranges: Ranges, spacing: Floats, kind: Ints, *, positive: bool) -> Self:
        """People of one `kind` form a group if their steps are within a factor of two. On the link
        scale, nodes lie at most `spacing` apart."""
        octave = np.floor(np.log2(ranges.step / ranges.step.min())).astype(np.intp)
        key = kind * (octave.max() + 1) + octave
        _, one, group = np.unique(key, return_index=True, return_inverse=True)
        widest = Ranges(*(each[one] for each in ranges))
        np.minimum.at(widest.first, group, ranges.first)
        np.maximum.at(widest.last, group, ranges.last)
        np.minimum.at(widest.step, group, ranges.step)
        owner, x, width = (_on_log_scale if positive else _evenly)(widest, spacing[one])
        edges = np.r_[0, np.cumsum(np.bincount(owner))]
        return cls(x, width, one[owner], np.c_[edges[group], edges[group + 1]])


def _numbered(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths: each item's run, and its number within that."""
    run = np.repeat(np.arange(counts.size), counts)
    return run, np.arange(run.size) - (np.cumsum(counts) - counts)[run]


def _on_log_scale(ranges: Ranges, spacing: Floats) -> tuple[Ints, Floats, Floats]:
    """Each node's range, exposure and width. They lie `spacing` apart in their logarithm, until
    that is one step."""
    bend = ranges.step / spacing
    start, end = (v + np.log(-np.expm1(-v)) for v in (ranges.first / bend, ranges.last / bend))
    owner, number = _numbered(np.ceil((end - start) / spacing).astype(np.intp))
    along = start[owner] + number * spacing[owner]
    x = bend[owner] * np.logaddexp(0, along)
    return owner, x, ranges.step[owner] * expit(along) / x


def _evenly(ranges: Ranges, spacing: Floats) -> tuple[Ints, Floats, Floats]:
    """The same for an exposure of either sign."""
    apart = ranges.step / np.ceil(ranges.step / spacing)
    owner, number = _numbered(np.ceil((ranges.last - ranges.first) / apart).astype(np.intp))
    return owner, ranges.first[owner] + number * apart[owner], apart[owner]
