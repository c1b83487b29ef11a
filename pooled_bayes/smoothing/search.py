"""The search for the bandwidth that minimises a criterion, such as a leave-a-group-out error."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf, log2

import numpy as np
import xarray as xr

from pooled_bayes._types import Bools, Floats
from pooled_bayes.errors import InputError, warn
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.holdout import Holdout
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.sample import Sample
from pooled_bayes.smoothing.threads import thread_map

Criterion = Callable[[float], float]

# The criterion of a larger sample is smooth, so a coarser scan finds its valleys.
_LARGE_SAMPLE = 50_000
_DEEPEST_OCTAVE = 40


@dataclass(frozen=True, kw_only=True, eq=False)
class BandwidthChoice:
    """The selected bandwidth and the criterion it was read from.

    Attributes
    ----------
    bandwidth : float
    criterion : DataArray
        Over the bandwidths tried; NaN where some window was too empty. ``.plot()`` draws it.
    on_edge : bool
        Whether no usable bandwidth was tried on one side of the best.
    """

    bandwidth: float
    criterion: xr.DataArray
    on_edge: bool

    def __repr__(self) -> str:
        edge = ", on the edge of the search" if self.on_edge else ""
        return f"<Bandwidth {self.bandwidth:.3g}, best of {self.criterion.size}{edge}>"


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
    bandwidth that cannot predict them all.
    """
    holdout = Holdout(sample, kernel=kernel, degree=degree)
    importance = sample.weight if counted is None else sample.weight * counted
    return lambda bandwidth: squared_error(sample.response, holdout.predict(bandwidth), importance)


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


def search_bandwidth(
    criterion: Criterion, x: Floats, *, candidates: Iterable[float] | None = None
) -> BandwidthChoice:
    """Minimise `criterion` over the bandwidth, or over the `candidates` only.

    The scan runs in equal ratios from twice the range of `x` down to windows of a few observations,
    and further for as long as the criterion falls. Its deepest valleys are then narrowed down.
    Nothing depends on the units of `x`. A criterion that is not finite rules a bandwidth out.
    """
    if candidates is None:
        widest = 2 * float(np.ptp(x))
        found = _scan(lambda octave: criterion(widest / 2**octave), x)
        tried = {widest / 2**octave: value for octave, value in found.items()}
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
    best = usable[values[usable] == values[usable].min()][-1]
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
        f"bandwidth={choice.bandwidth:g}. {meaning}. Give `bandwidth` as a number to choose another."
    )


def _scan(criterion: Criterion, x: Floats) -> dict[float, float]:
    """The criterion by octaves below the widest bandwidth."""
    step, n_valleys, n_halvings = (1.0, 1, 3) if x.size >= _LARGE_SAMPLE else (0.25, 3, 5)
    found: dict[float, float] = {}

    def evaluate(octaves: Iterable[float]) -> None:
        new = [octave for octave in octaves if octave >= 0 and octave not in found]
        for octave, value in zip(new, thread_map(criterion, new, x.size), strict=True):
            found[octave] = value if np.isfinite(value) else inf

    def least(octaves: Iterable[float]) -> float:
        return min(sorted(octaves), key=lambda octave: found.get(octave, inf))

    span, bulk = np.ptp(x), 2 * np.subtract(*np.quantile(x, [0.75, 0.25]))
    narrowest = min(span, bulk or span) / x.size ** (2 / 3)
    depth = min(log2(2 * span / narrowest), _DEEPEST_OCTAVE)
    for first in np.arange(0, depth, 2 * step):
        evaluate([first, first + step])
        if found[first] == found[first + step] == inf and min(found.values()) < inf:
            break
    while least(found) == max(found) < _DEEPEST_OCTAVE:
        evaluate([max(found) + step])

    valleys = [o for o in found if found[o] < inf and least([o - step, o, o + step]) == o]
    for octave in sorted(valleys, key=found.__getitem__)[:n_valleys]:
        for halving in range(1, n_halvings + 1):
            around = [octave - step / 2**halving, octave, octave + step / 2**halving]
            evaluate(around)
            octave = least(around)
    return found
