"""The search for the bandwidth that minimises a criterion, such as a leave-a-group-out error."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf, isclose, log2
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Bools, Floats
from pooled_bayes.errors import InputError, format_number, warn
from pooled_bayes.results.style import axes_or_new, colour, finish
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.holdout import Holdout
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.sample import Sample, individual_sample
from pooled_bayes.smoothing.threads import thread_map
from pooled_bayes.validation import check_positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Criterion = Callable[[float], float]

# The criterion of a larger sample is smooth, so fewer bandwidths find its minimum.
LARGE_SAMPLE = 50_000
# The errors of this share of the people at each end of x do not count.
TRIM = 0.025
# An automatic bandwidth may grow to this share of the range of x where its window is empty: a
# quarter, less a trifle for the reason given at `_REACH`.
WIDEST = 0.25 - 1e-9
# Enough runs that a window holds many, and few enough that a whole scan takes a moment.
_BINS = 8192
# In octaves. A criterion's valleys are seldom narrower.
_STEP = 0.25
# Below this, a window is within rounding of a single x.
_DEEPEST_OCTAVE = 40
# The criterion is flat wherever its fits interpolate or its windows gain nobody. Values this near
# each other, relatively, are equal, or else rounding would choose among them.
_TIE = 1e-9
# The widest bandwidth over the range of x. Just short of 2, so that no halving of it puts evenly
# spaced x on a window's very edge, where rounding would decide who is inside.
_REACH = 2 - 1e-8


@dataclass(frozen=True, kw_only=True, eq=False)
class BandwidthChoice:
    """The selected bandwidth and the criterion it was read from.

    Attributes
    ----------
    bandwidth : float
    criterion : DataArray
        Over the bandwidths tried; NaN where some window was too empty.
    on_edge : bool
        Whether no usable bandwidth was tried on one side of the best.
    """

    bandwidth: float
    criterion: xr.DataArray
    on_edge: bool

    def __repr__(self) -> str:
        edge = ", on the edge of the search" if self.on_edge else ""
        return (
            f"<Bandwidth {format_number(self.bandwidth, 3)}, best of {self.criterion.size}{edge}>"
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion against the bandwidth, with the choice marked."""
        ax = axes_or_new(ax)
        (curve,) = ax.semilogx(self.criterion["bandwidth"], self.criterion, ".-", color=colour(0))
        if self.criterion.max() > 10 * self.criterion.min() > 0:
            ax.set_yscale("log")
        chosen = ax.axvline(self.bandwidth, color=colour(1), linestyle="--")
        key = {"criterion": curve, f"least at {self.bandwidth:.3g}": chosen}
        return finish(ax, "bandwidth", "mean squared prediction error", key)


def check_candidates(candidates: ArrayLike | None) -> list[float] | None:
    """The only bandwidths to try, or None for all."""
    if candidates is None:
        return None
    if not np.size(candidates):
        raise InputError("`candidates` is empty. Give some bandwidths, or leave it out.")
    return [check_positive("candidates", width) for width in np.ravel(candidates).tolist()]


def central(x: Floats, trim: float) -> Bools:
    """Flag the values that lie between the quantiles `trim` and 1 - `trim`."""
    ordered = x if np.all(x[1:] >= x[:-1]) else np.sort(x)
    cut = int(trim * x.size)
    return (x >= ordered[cut]) & (x <= ordered[-1 - cut])


def holdout_error(
    sample: Sample, *, kernel: Kernel, degree: int, counted: Bools | None = None
) -> Criterion:
    """The weighted mean squared error in predicting individuals, each without its own group.

    `counted` flags the sources whose errors count, in the sample's order. The criterion is NaN at a
    bandwidth that leaves more than a few of their windows too empty.
    """
    holdout = Holdout(sample, kernel=kernel, degree=degree)
    importance = sample.weight if counted is None else sample.weight * counted
    needed = importance > 0
    return lambda width: squared_error(sample.response, holdout.predict(width, needed), importance)


@compiled(fastmath={"reassoc"})
def squared_error(observed: Floats, predicted: Floats, importance: Floats) -> float:
    """The weighted mean squared error, over the entries that have any importance."""
    error = size = total = 0.0
    for k in range(observed.size):
        if importance[k] > 0:
            error += importance[k] * (observed[k] - predicted[k]) ** 2
            size += importance[k] * observed[k] ** 2
            total += importance[k]
    # Perfect fits tie, so that rounding does not choose among them.
    return (1e-24 * size if error < 1e-24 * size else error) / total


def binned_guess(sample: Sample, *, kernel: Kernel, degree: int, trim: float) -> float | None:
    """The bandwidth that cross-validation picks for the means of equal runs of a large sample.

    It lies close to the sample's own best unless neighbours in x tend to share a group.
    """
    first = np.unique(np.arange(_BINS) * sample.x.size // _BINS)
    weight, x, response = (
        np.add.reduceat(sample.weight * values, first)
        for values in (1, sample.x - sample.x[0], sample.response)
    )
    # Rounding restores the ties that averaging blurs.
    x = (x / weight / sample.span).round(12) * sample.span
    bins = individual_sample(x, response / weight, weight=weight)
    criterion = holdout_error(bins, kernel=kernel, degree=degree, counted=central(bins.x, trim))
    # With the sample's own range, the bandwidths tried are those that the descent will try.
    whole = np.r_[0, x, sample.span]
    try:
        return search_bandwidth(criterion, whole, coarse=True).bandwidth if bins.span > 0 else None
    except InputError:
        return None


def search_bandwidth(
    criterion: Criterion,
    x: Floats,
    *,
    candidates: Iterable[float] | None = None,
    guess: float | None = None,
    coarse: bool = False,
) -> BandwidthChoice:
    """Minimise `criterion` over the bandwidth, or over the `candidates` only.

    The scan runs in equal ratios from twice the range of `x` down to windows of a few observations,
    and further for as long as the criterion falls. Its deepest valleys are then narrowed down.
    A `guess`, for a large sample, replaces the scan by a descent from it, and `coarse` scans in a
    large sample's steps. Nothing depends on the units of `x`. A criterion that is not finite rules
    a bandwidth out.
    """
    if candidates is None:
        widest = _REACH * float(np.ptp(x))
        found = _Octaves(lambda octave: criterion(widest / 2**octave), x.size)
        if guess is None:
            found.scan(x, large=coarse or x.size >= LARGE_SAMPLE)
        else:
            found.descend(log2(widest / guess))
        tried = {widest / 2**octave: value for octave, value in found.values.items()}
    else:
        widths = sorted(set(candidates))
        tried = dict(zip(widths, thread_map(criterion, widths, x.size), strict=True))
    bandwidths = np.array(sorted(tried))
    values = np.array([tried[bandwidth] for bandwidth in bandwidths])
    values[~np.isfinite(values)] = np.nan
    usable = np.flatnonzero(~np.isnan(values))
    if usable.size == 0:
        raise InputError(
            f"No bandwidth up to {bandwidths[-1]:g} can be cross-validated: with one pool or group "
            "left out, the rest do not determine the polynomial. Lower `degree`, or give "
            "`bandwidth` as a number."
        )
    best = usable[np.isclose(values[usable], values[usable].min(), _TIE, 0)][-1]
    return BandwidthChoice(
        bandwidth=float(bandwidths[best]),
        criterion=xr.DataArray(values, {"bandwidth": bandwidths}, name="criterion"),
        on_edge=best in (usable[0], usable[-1]),
    )


def warn_on_edge(choice: BandwidthChoice) -> None:
    """Tell the user if the criterion had no minimum inside the search."""
    if not choice.on_edge:
        return
    if choice.bandwidth == choice.criterion["bandwidth"].to_numpy()[-1]:
        end, meaning = "upper", "The data show no departure from a single polynomial"
    else:
        end, meaning = "lower", "The curve may change faster than the data can follow"
    warn(
        f"The cross-validation criterion is least on the {end} edge of the search, at "
        f"bandwidth={choice.bandwidth:g}. {meaning}. Give `bandwidth` a number to choose another."
    )


class _Octaves:
    """The criterion's `values`, by octaves below the widest bandwidth."""

    def __init__(self, criterion: Criterion, sample_size: int) -> None:
        self.criterion, self.sample_size = criterion, sample_size
        self.values: dict[float, float] = {}

    def least(self, octaves: Iterable[float]) -> float:
        """Evaluate these, and return the best; of equals, the widest."""
        wanted = sorted({min(max(octave, 0), _DEEPEST_OCTAVE) for octave in octaves})
        new = [octave for octave in wanted if octave not in self.values]
        found = thread_map(self.criterion, new, self.sample_size)
        for octave, value in zip(new, found, strict=True):
            equals = (old for old in self.values.values() if isclose(old, value, rel_tol=_TIE))
            self.values[octave] = next(equals, value) if np.isfinite(value) else inf
        return min(wanted, key=self.values.__getitem__)

    def narrow(self, octave: float, step: float, finest: float) -> None:
        while (step := step / 2) >= finest:
            octave = self.least([octave - step, octave, octave + step])

    def scan(self, x: Floats, *, large: bool) -> None:
        values = self.values
        step, finest, n_valleys = (1.0, _STEP, 2) if large else (_STEP, _STEP / 32, 3)
        span, bulk = np.ptp(x), 2 * np.subtract(*np.quantile(x, [0.75, 0.25]))
        narrowest = min(span, bulk or span) / x.size ** (2 / 3)
        for first in np.arange(0, round(log2(2 * span / narrowest), 6), 2 * step):
            if values[self.least([first, first + step])] == inf > min(values.values()):
                break
        while self.least(values) == max(values) < _DEEPEST_OCTAVE:
            self.least([max(values) + step])
        valleys = [
            octave
            for octave, value in values.items()
            if values.get(octave - step, inf) > value <= values.get(octave + step, inf)
        ]
        for octave in sorted(valleys, key=values.__getitem__)[:n_valleys]:
            self.narrow(octave, step, finest)

    def descend(self, start: float) -> None:
        """Walk downhill in doubling steps, towards wider windows while all are too empty."""
        octave, step = round(round(max(start, 0), 6) / _STEP) * _STEP, _STEP
        while (best := self.least([octave - step, octave, octave + step])) != octave:
            octave, step = best, step * (2 if len(self.values) > 4 else 1)
        self.narrow(octave, step, _STEP)
