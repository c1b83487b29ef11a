"""The log density of everyone's exposure and outcome, with its gradient, as compiled loops.

They serve every formula and family, so that all share a graph. `DoseResponse` explains the tables
of the outcome's predictor, and `Joint` the allowance for sampling by outcome.

A person's exposure is the family's quantile at a normal score. In a pool of n, the scores are free
coordinates u less their mean, plus the one number c that makes the pool's value T right. The log
density of u and T is then −Σu²/2 − n c²/2 − log dT/dc in any family. The coordinates are thus
nearly standard normal whatever its scale and shape, which would otherwise hardly move.
"""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.model import tabulated
from pooled_bayes.smoothing.compiled import compiled

_FAST = {"reassoc", "contract", "arcp"}
_loop = compiled(fastmath=_FAST)
# These allocate nothing, and counting references to their arrays would take most of their time.
_inner = compiled(fastmath=_FAST, _nrt=False)
_inlined = compiled(inline="always")
_index = np.uintp  # unsigned, so that numba does not look for a negative one

_REACH, _Z_STEP, _CELLS = tabulated._REACH, tabulated._Z_STEP, tabulated._N_Z - 3
_SCALES, _SCALE_END = tabulated._SCALE_KNOTS + 2, tabulated._SCALE_END
# Halley's method triples the digits, so after a step this short c is right to about eight.
_LAST_STEP, _MOST_STEPS = 5e-3, 60
# Log odds are cut here, where a risk is 1 to double precision and a square does not overflow.
_MOST_LOG_ODDS = 60.0


def single_cubics(table: Floats | None) -> Floats:
    """One person's quantiles over σ, as a cubic for each (shape, cell of the score, scale).

    `table` is a positive family's. None stands for the normal distribution.
    """
    knots = _Z_STEP * np.arange(-1, _CELLS + 2) - _REACH + np.zeros((1, _SCALES, 1))
    if table is not None:
        knots = np.tensordot(table[:, :, :3], np.array([1, 4, 1]) / 6, (2, 0))
    p, q, r, s = (knots[..., k : k + _CELLS].swapaxes(1, 2) for k in range(4))
    powers = (p + 4 * q + r) / 6, (r - p) / 2, (p + r) / 2 - q, (s - p) / 6 + (q - r) / 2
    return np.stack(powers, axis=-1)


@_inner
def _splines(place: float, count: int, out: Floats) -> int:
    """The first of the four B-splines at `place`, from 0 to 1, among so many. Writes their values
    and their derivatives."""
    at = min(place, 1.0) * (count - 3) if place > 0 else 0.0
    first, rate = min(int(at), count - 4), (count - 3.0) * (place < 1)
    f, g = at - first, 1 - (at - first)
    out[0], out[1] = g * g * g / 6, 2 / 3 - f * f * (1 - f / 2)
    out[2], out[3] = 2 / 3 - g * g * (1 - g / 2), f * f * f / 6
    out[4], out[5] = -rate * g * g / 2, rate * f * (1.5 * f - 2)
    out[6], out[7] = rate * g * (2 - 1.5 * g), rate * f * f / 2
    return first


@_loop
def _at_shape(cubics: Floats, shape: float) -> tuple[Floats, Floats]:
    """The flattened cubics at one shape, and their derivatives in it."""
    size = 4 * _CELLS * _SCALES
    if cubics.size == size:
        return cubics.copy(), np.zeros(size)
    values, slopes, weights = np.zeros(size), np.zeros(size), np.empty(8)
    first = _splines(shape, cubics.size // size, weights)
    for i in range(4):
        own = cubics[(first + i) * size :]
        for k in range(size):
            values[k] += weights[i] * own[k]
            slopes[k] += weights[4 + i] * own[k]
    return values, slopes


@_loop
def _laws(log_dispersion: Floats) -> Floats:
    """Nine numbers a row: what mixes four scales into its quantiles, the same for their derivatives
    in the log dispersion, and the first of those scales."""
    laws = np.empty(9 * log_dispersion.size)
    for row in range(log_dispersion.size):
        scale, law = np.exp(log_dispersion[row] / 2), laws[9 * row :]
        place = scale / (scale + 2)
        law[8] = _splines(place / _SCALE_END, _SCALES, law)
        for k in range(4):
            law[k] *= scale
            law[4 + k] = (law[k] + scale * law[4 + k] * place * (1 - place) / _SCALE_END) / 2
    return laws


@_inlined
def _mixed(table: Floats, at: int, stride: int, laws: Floats, law: int) -> float:
    return (
        laws[_index(law)] * table[_index(at)]
        + laws[_index(law + 1)] * table[_index(at + stride)]
        + laws[_index(law + 2)] * table[_index(at + 2 * stride)]
        + laws[_index(law + 3)] * table[_index(at + 3 * stride)]
    )


@_inlined
def _quantile(
    cubics: Floats, laws: Floats, row: int, part: int, score: float
) -> tuple[float, float, float]:
    """A row's quantile less its location, and two derivatives in the score. With `part` 4, their
    derivatives in the log dispersion. Past the table's reach it is a straight line."""
    inside = min(score, _REACH) if score > -_REACH else -_REACH
    place = (inside + _REACH) * (1 / _Z_STEP)
    cell = min(int(place), _CELLS - 1)
    f, at, law = place - cell, 4 * (cell * _SCALES + int(laws[_index(9 * row + 8)])), 9 * row + part
    a, b = _mixed(cubics, at, 4, laws, law), _mixed(cubics, at + 1, 4, laws, law)
    c, d = _mixed(cubics, at + 2, 4, laws, law), _mixed(cubics, at + 3, 4, laws, law)
    slope = (b + f * (2 * c + 3 * f * d)) * (1 / _Z_STEP)
    bend = (2 * c + 6 * f * d) * (1 / _Z_STEP**2) * (inside == score)
    return a + f * (b + f * (c + f * d)) + slope * (score - inside), slope, bend


@_inner
def _hold(
    pools: tuple[Floats, ...],
    logged: bool,
    cubics: Floats,
    laws: Floats,
    free: Floats,
    location: Floats,
    pooled: Floats,
    work: Floats,
) -> float:
    """Find each pool's c, and return the log density. The rows of `work` take each person's link
    value, its two derivatives, the weight in the pool and the score; then each c and dT/dc."""
    ends, rows, shares = pools
    total, start = 0.0, 0
    for pool in range(ends.size):
        end, mean = int(ends[pool]), 0.0
        for i in range(start, end):
            mean += free[i] / (end - start)
            total -= free[i] * free[i] / 2
        c, low, high, last, rate = 0.0, -np.inf, np.inf, False, np.nan
        for _ in range(_MOST_STEPS):
            whole, first, second = 0.0, 0.0, 0.0
            for i in range(start, end):
                row, score = int(rows[i]), free[i] - mean + c
                away, slope, bend = _quantile(cubics, laws, row, 0, score)
                link = location[_index(row)] + away
                weight = shares[i] * (np.exp(link - pooled[pool]) if logged else 1.0)
                whole += weight if logged else weight * (link - pooled[pool])
                first += weight * slope
                second += weight * (bend + logged * slope * slope)
                work[0, i], work[1, i], work[2, i] = link, slope, bend
                work[3, i], work[4, i] = weight, score
            if last:
                rate = first
                break
            if logged:
                first /= whole
                whole, second = np.log(whole), second / whole - first * first
            low, high = (low, c) if whole > 0 else (c, high)
            step = -whole / first
            step /= min(max(1 + step * second / (2 * first), 0.5), 2.0)
            last = abs(step) < _LAST_STEP
            c = c + step if last or low < c + step < high else (low + high) / 2
        work[5, pool], work[6, pool] = c, rate
        total -= (end - start) * c * c / 2 + np.log(rate)
        start = end
    return total


@_inner
def _hold_back(
    pools: tuple[Floats, ...],
    logged: bool,
    cubics: tuple[Floats, Floats],
    laws: Floats,
    free: Floats,
    work: Floats,
    by_link: Floats,
    gradients: tuple[Floats, ...],
) -> None:
    """Add the gradients of `_hold`, and pass on `by_link`, with c following the pool's value."""
    (ends, rows, _), start = pools, 0
    by_free, by_location, by_dispersion, by_pooled, by_shape = gradients
    for pool in range(ends.size):
        end, inverse, mean = int(ends[pool]), 1 / work[6, pool], 0.0
        by_c = -(end - start) * work[5, pool]
        for i in range(start, end):
            by_link[i] -= logged * work[3, i] * (work[1, i] * inverse - 1)
            by_c += by_link[i] * work[1, i] - work[3, i] * work[2, i] * inverse
        by_pooled[pool] = by_c * inverse
        for i in range(start, end):
            row, by_value = int(rows[i]), by_link[i] - by_pooled[pool] * work[3, i]
            by_slope = -work[3, i] * inverse
            by_free[i] = by_value * work[1, i] + by_slope * work[2, i]
            mean += by_free[i] / (end - start)
            by_location[_index(row)] += by_value
            value, slope, _ = _quantile(cubics[0], laws, row, 4, work[4, i])
            by_dispersion[_index(row)] += by_value * value + by_slope * slope
            value, slope, _ = _quantile(cubics[1], laws, row, 0, work[4, i])
            by_shape[0] += by_value * value + by_slope * slope
        for i in range(start, end):
            by_free[i] -= mean + free[i]
        start = end


@_inner
def _predict(
    curve: tuple[Floats, ...], people: Floats, places: Floats, predictor: Floats, last: float
) -> None:
    """The predictor of each of `people` at these places on the grid."""
    starts, base, slopes, tables = curve
    for k in range(people.size):
        person, cell = int(people[k]), int(min(places[k], last)) if places[k] > 0 else 0
        total = base[_index(person)]
        for entry in range(person, slopes.size, base.size):
            at = int(starts[_index(entry)]) + cell
            low, high = tables[_index(at)], tables[_index(at + 1)]
            total += slopes[_index(entry)] * (low + (places[k] - cell) * (high - low))
        predictor[k] = total


@_inner
def _predict_back(
    curve: tuple[Floats, ...],
    people: Floats,
    places: Floats,
    pull: Floats,
    last: float,
    gradients: tuple[Floats, ...],
) -> None:
    """Add the gradients, given those in the predictors, which become those in the places."""
    (starts, base, slopes, tables), (by_base, by_slopes, by_tables) = curve, gradients
    for k in range(people.size):
        person, cell = int(people[k]), int(min(places[k], last)) if places[k] > 0 else 0
        part, by_place = places[k] - cell, 0.0
        by_base[_index(person)] += pull[k]
        for entry in range(person, slopes.size, base.size):
            at, force = int(starts[_index(entry)]) + cell, pull[k] * slopes[_index(entry)]
            low, high = tables[_index(at)], tables[_index(at + 1)]
            by_slopes[_index(entry)] += pull[k] * (low + part * (high - low))
            by_tables[_index(at)] += force * (1 - part)
            by_tables[_index(at + 1)] += force * part
            by_place += force * (high - low)
        pull[k] = by_place


@_inner
def _outcomes(outcome: Floats, binary: bool, scalar: float, pull: Floats) -> tuple[float, float]:
    """The log-likelihood and its gradient in `scalar`. `pull` goes from predictors to gradients."""
    total, by_scalar, product, inverse = 0.0, 0.0, 1.0, np.exp(-scalar)
    for k in range(outcome.size):
        if binary:
            shifted = pull[k] - scalar
            small = np.exp(-abs(shifted))
            risk = (1.0 if shifted > 0 else small) / (1 + small)
            total += outcome[k] * pull[k] - max(shifted, 0.0)
            pull[k], by_scalar, product = outcome[k] - risk, by_scalar + risk, product * (1 + small)
            if product > 1e200:
                total, product = total - np.log(product), 1.0
        else:
            residual = outcome[k] - pull[k]
            pull[k] = residual * inverse
            total -= (scalar + residual * pull[k]) / 2
            by_scalar += (residual * pull[k] - 1) / 2
    return total - np.log(product), by_scalar


@_inner
def _totals(counts: Floats, weights: Floats, delta: float, pull: Floats) -> tuple[float, float]:
    """Likewise, less the log of the likelihood's total over exposure and outcome, by quadrature."""
    total, by_delta, inverse = 0.0, 0.0, np.exp(-delta)
    for kind in range(counts.size):
        own, mass, by_inverse = pull[kind * weights.size :], 0.0, 0.0
        for k in range(weights.size):
            odds = np.exp(min(own[k], _MOST_LOG_ODDS))
            share = 1 / (1 + inverse * odds)
            mass += weights[k] * (1 + odds) * share
            own[k] = weights[k] * odds * share * share
            by_inverse -= own[k] * (1 + odds)
        total -= counts[kind] * np.log(mass)
        by_delta += counts[kind] * by_inverse * inverse / mass
        for k in range(weights.size):
            own[k] *= counts[kind] * (inverse - 1) / mass
    return total, by_delta


@_loop
def _at_nodes(cubics: Floats, scores: Floats) -> Floats:
    """The cubics' values over (scale, node), flattened."""
    out = np.empty(_SCALES * scores.size)
    for k in range(scores.size):
        cell = int((scores[k] + _REACH) / _Z_STEP)
        f = (scores[k] + _REACH) / _Z_STEP - cell
        for scale in range(_SCALES):
            at = 4 * (cell * _SCALES + scale)
            rest = cubics[at + 1] + f * (cubics[at + 2] + f * cubics[at + 3])
            out[scale * scores.size + k] = cubics[at] + f * rest
    return out


@_loop
def log_density(data: tuple[Floats, ...], unknowns: tuple[Floats, ...]) -> tuple[Floats, ...]:
    """The log density, each person's exposure on the link scale, and the gradient in each unknown.

    People are in the order of their pools. `data` is as `exposure.people_data` lays it out. The
    unknowns are the coordinates u; each row's location and log dispersion; each pool's link value;
    the shape; `DoseResponse`'s base, slopes and tables; and δ, or a normal outcome's log variance.
    """
    settings, table, ends, rows, shares, known, outcome, starts, people = data[:9]
    kind_rows, counts, scores, weights = data[9:]
    free, location, log_dispersion, pooled, shape, base, slopes, tables, scalar = unknowns
    first, inverse, last = settings[0], 1 / settings[1], settings[2]
    logged, binary, n, width = settings[3] > 0, settings[4] > 0, known.size, scores.size
    pools, curve = (ends, rows, shares), (starts, base, slopes, tables)
    cubics, laws, work = _at_shape(table, shape[0]), _laws(log_dispersion), np.empty((7, free.size))
    total = _hold(pools, logged, cubics[0], laws, free, location, pooled, work)

    # The predictor is wanted for each person with an outcome, and then at each kind's nodes.
    places, pull = np.empty(people.size), np.empty(people.size)
    nodes, nodes_by_shape = _at_nodes(cubics[0], scores), _at_nodes(cubics[1], scores)
    for k in range(n):
        places[k] = (work[0, _index(known[k])] - first) * inverse
    for kind in range(counts.size):
        row = int(kind_rows[kind])
        at, center = int(laws[9 * row + 8]) * width, location[row] - first
        for k in range(width):
            away = _mixed(nodes, at + k, width, laws, 9 * row)
            places[_index(n + kind * width + k)] = (center + away) * inverse
    _predict(curve, people, places, pull, last)
    seen, by_scalar = _outcomes(outcome, binary, scalar[0], pull)
    possible, by_delta = _totals(counts, weights, scalar[0], pull[n:])

    by_curve = np.zeros(n), np.zeros(slopes.size), np.zeros(tables.size)
    _predict_back(curve, people, places, pull, last, by_curve)
    by_link, by_free, by_shape = np.zeros(free.size), np.empty(free.size), np.zeros(1)
    by_location, by_dispersion = np.zeros(location.size), np.zeros(location.size)
    for k in range(n):
        by_link[_index(known[k])] = pull[k] * inverse
    for kind in range(counts.size):
        row = int(kind_rows[kind])
        at, along, wider, shaped = int(laws[9 * row + 8]) * width, 0.0, 0.0, 0.0
        for k in range(width):
            force = pull[_index(n + kind * width + k)] * inverse
            along += force
            wider += force * _mixed(nodes, at + k, width, laws, 9 * row + 4)
            shaped += force * _mixed(nodes_by_shape, at + k, width, laws, 9 * row)
        by_location[row] += along
        by_dispersion[row] += wider
        by_shape[0] += shaped
    by_exposure = by_free, by_location, by_dispersion, np.empty(ends.size), by_shape
    _hold_back(pools, logged, cubics, laws, free, work, by_link, by_exposure)
    found = np.full(1, total + seen + possible), work[0].copy()
    return (*found, *by_exposure, *by_curve, np.full(1, by_scalar + by_delta))
