"""`plan_pools`, and the plan that it returns."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pooled_bayes import limits
from pooled_bayes._types import Floats, Ints, Seed
from pooled_bayes.api.result import Result
from pooled_bayes.data.grids import check_grid
from pooled_bayes.errors import InputError, counted
from pooled_bayes.inference.options import stream
from pooled_bayes.parallel import repeat
from pooled_bayes.planning.assignment import even_pools, fewest_pools, make_sheet, pool_labels
from pooled_bayes.planning.guess import Guess, Profile, make_guess
from pooled_bayes.planning.people import People
from pooled_bayes.planning.plots import plot_comparison
from pooled_bayes.planning.precision import CurvePrecision
from pooled_bayes.results.bands import make_bands, name_attrs
from pooled_bayes.validation import check_choice, check_integer, check_level, make_rng

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DESIGNS = ("homogeneous", "random")
# Three pools for a quadratic, one for the variance, and one to spare: `fit` takes no fewer.
FEWEST_POOLS = 5
# Each halves the assays. Past 16, few assays can still measure one member's part of a pool.
_USUAL_SIZES = (1, 2, 4, 8, 16)


def plan_pools(
    x: ArrayLike,
    n_assays: int | None = None,
    *,
    max_size: int | None = None,
    design: str = "homogeneous",
    strata: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    sd: Profile | None = None,
    curve: Profile | None = None,
    assay_sd: float | None = None,
    assay_cv: float | None = None,
    earlier: Result | None = None,
    grid: ArrayLike | None = None,
    level: float = 0.95,
    seed: Seed = None,
    names: Mapping[str, str] | None = None,
    rows: ArrayLike | None = None,
) -> "Plan":
    """Assign people to pools, and say how wide the curve's band will be.

    Everybody is pooled, in equal shares. The width is that of `fit` with the normal family, for
    one curve through all strata.

    Parameters
    ----------
    x : array_like
        Each person's covariate.
    n_assays : int, optional
        The budget. There will be this many pools, of nearly equal size, or one for each person.
    max_size : int, optional
        The most people in a pool. Without `n_assays`, the plan has the fewest pools that keep it.
    design : {"homogeneous", "random"}
        Whether people are pooled in the order of x or by chance.
    strata : array_like, optional
        A label for each person, or a DataFrame of several. No pool mixes two strata.
    ids : array_like, optional
        What the sheet calls each person or specimen. Positions from 0 by default.
    sd, curve : float, mapping or callable, optional
        Guesses of the sd and the mean of individuals at each x: a number, a function, or a few
        values such as ``{20: 1.5, 40: 2, 70: 6}``. Without `sd`, widths are in individual sds.
        Without `curve`, it is an S-shaped rise of 4 sd; a sharper curve gives a wider band.
    assay_sd, assay_cv : float, optional
        The error of one measurement, as in `fit`.
    earlier : Result, optional
        A fit of a similar study, which supplies whichever of these four are not given.
    grid, level
        Where the band is wanted, and its probability, as in `fit`.
    seed : int or Generator, optional
        For the random pools, the ties in x and the order of the pools.
    names : mapping, optional
        Headings for "x", "ids" and "strata". By default a pandas column keeps its name.
    rows : array_like of int, optional
        The numbers by which messages name the rows. Positions from 0 by default.

    Examples
    --------
    >>> plan = plan_pools(np.linspace(20, 80, 400), n_assays=100, sd=2.0, seed=1)
    >>> plan.n_assays, list(plan.sheet), round(plan.width, 1)
    (100, ['pool', 'person', 'x', 'pool_size', 'share'], 1.0)
    """
    check_choice("design", design, DESIGNS)
    level, entropy = check_level(level), int(make_rng(seed).integers(2**63))
    people = People.checked(x, strata, ids, names, rows)
    n_pools, points = (
        _count_pools(people, n_assays, max_size),
        check_grid(grid, people.x, x_name=people.x_name),
    )
    guess = make_guess(
        people.x, curve=curve, sd=sd, assay_sd=assay_sd, assay_cv=assay_cv, earlier=earlier
    )
    planner = _Planner(people, guess, points, level, entropy)
    pool = planner.pools(design, n_pools)
    return Plan(design=design, bands=planner.bands(design, pool), _index=pool, _planner=planner)


def _count_pools(people: People, n_assays: int | None, max_size: int | None) -> int:
    if n_assays is None and max_size is None:
        raise InputError("Give the budget `n_assays`, the largest pool `max_size`, or both.")
    most = limits.MOST_POOL_SIZE
    size = most if max_size is None else check_integer("max_size", max_size, 1, most)
    needed, everyone = fewest_pools(people.stratum, size), people.x.size
    count = needed if n_assays is None else min(check_integer("n_assays", n_assays, 1), everyone)
    if count < needed:
        strata = int(people.stratum.max()) + 1
        within = f" in {strata:,} strata" if strata > 1 else ""
        pools = "" if max_size is None else f" of at most {size:,}"
        remedies = ["Raise `n_assays`", *["raise `max_size`"] * bool(pools)]
        remedies += ["merge strata" if within else "plan for a random sample of the people"]
        raise InputError(
            f"{everyone:,} people{within} need {needed:,} pools{pools}, and `n_assays` is "
            f"{count:,}. {', or '.join(remedies)}."
        )
    if count < FEWEST_POOLS:
        raise InputError(
            f"That makes {counted(count, 'pool')} of the {everyone:,} people, and a curve needs at "
            f"least {FEWEST_POOLS}. Raise `n_assays`, lower `max_size`, or add people."
        )
    return count


@dataclass(frozen=True, eq=False)
class _Planner:
    """What stays the same from one design to the next."""

    people: People
    guess: Guess
    grid: Floats
    level: float
    entropy: int

    def pools(self, design: str, n_pools: int) -> Ints:
        rng = stream(self.entropy, "pools")
        return even_pools(self.people.x, self.people.stratum, n_pools, design, rng)

    @cached_property
    def precision(self) -> CurvePrecision:
        return CurvePrecision(self.people.x, self.guess, self.grid)

    def bands(self, design: str, pool: Ints) -> xr.Dataset:
        names = {"x": self.people.x_name, "response": self.guess.response_name}
        return make_bands(
            {"x": self.grid},
            estimate=self.guess.curve(self.grid),
            sd=self.precision.sd(pool),
            level=self.level,
            attrs={"method": "latent", "design": design, **name_attrs(names)},
        )

    def width(self, case: tuple[str, int], _: np.random.Generator) -> float:
        """The band's width under a design with so many pools."""
        return _width(self.bands(case[0], self.pools(*case)))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan:
    """Pools to form, and the precision to expect from them.

    Attributes
    ----------
    sheet : DataFrame
        One row for each person, pool by pool. The pools are numbered in a random order, in which
        they should be assayed.
    pool : ndarray
        Each person's pool, in input order.
    n_assays : int
    design : str
    bands : xarray.Dataset
        The guessed curve, with the pointwise band that a fit is expected to give.
    width : float
        That band's `upper` − `lower`, averaged over the grid.
    """

    design: str
    bands: xr.Dataset
    _index: Ints
    _planner: _Planner

    @property
    def n_assays(self) -> int:
        return int(self._index.max()) + 1

    @property
    def width(self) -> float:
        return _width(self.bands)

    @property
    def pool(self) -> NDArray[Any]:
        return pool_labels(self._index)

    @property
    def sheet(self) -> pd.DataFrame:
        return make_sheet(self._planner.people.table, self._index)

    def compare(
        self,
        sizes: Sequence[int] | None = None,
        *,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The width from the same people in pools of other sizes, under both designs.

        Parameters
        ----------
        sizes : list of int, optional
            Largest pool sizes to try beside the plan's own: by default 1, 2, 4, 8 and 16.
        executor, progress
            As in `repeat`.

        Returns
        -------
        DataFrame
            `design`, `max_size`, `n_assays`, `width`, `relative_width` (to measuring everybody
            alone) and `planned`, which marks this plan's row.
        """
        planner, everyone = self._planner, self._index.size
        wanted = _USUAL_SIZES if sizes is None else np.ravel(sizes).tolist()
        counts = {
            fewest_pools(planner.people.stratum, check_integer("sizes", s, 1)) for s in wanted
        }
        if sizes is not None and min(counts, default=FEWEST_POOLS) < FEWEST_POOLS:
            raise InputError(
                f"Pools of {max(wanted):,} would number {min(counts)}, and a curve needs at least "
                f"{FEWEST_POOLS}. Leave that out of `sizes`."
            )
        counts = {count for count in counts if count >= FEWEST_POOLS} | {self.n_assays, everyone}
        cases = [(design, count) for design in DESIGNS for count in sorted(counts, reverse=True)]
        # Pools of one are the same under any design.
        keys = [(self.design if count == everyone else design, count) for design, count in cases]
        new = sorted(set(keys) - {(self.design, self.n_assays)})
        found = repeat(
            planner.width,
            new,
            executor=executor,
            progress=progress,
            description="Comparing designs",
        )
        widths = {(self.design, self.n_assays): self.width, **dict(zip(new, found, strict=True))}
        table = pd.DataFrame(
            [
                (case[0], int(np.bincount(planner.pools(*case)).max()), case[1], widths[key])
                for case, key in zip(cases, keys, strict=True)
            ],
            columns=["design", "max_size", "n_assays", "width"],
        )
        return table.assign(
            relative_width=table["width"] / widths[self.design, everyone],
            planned=(table["design"] == self.design) & (table["n_assays"] == self.n_assays),
        )

    @cached_property
    def comparison(self) -> pd.DataFrame:
        """`compare()` at the usual sizes, worked out once."""
        return self.compare()

    def plot(self, ax: "Axes | None" = None, *, comparison: pd.DataFrame | None = None) -> "Axes":
        """Draw the band's width against the number of assays, for each design.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. A new figure by default.
        comparison : DataFrame, optional
            A table from `compare`, if not the usual one.
        """
        table = self.comparison if comparison is None else comparison
        return plot_comparison(table, self.bands.attrs, ax)

    def __repr__(self) -> str:
        people, size = self._planner.people, np.bincount(self._index)
        sizes = f"{size.min()}" if np.ptp(size) == 0 else f"{size.min()} to {size.max()}"
        strata = f", within {people.stratum.max() + 1:,} strata" if people.stratum.any() else ""
        widths = (self.bands["upper"] - self.bands["lower"]).to_numpy()
        return (
            f"Plan: {people.x.size:,} people in {self.n_assays:,} {self.design} pools of "
            f"{sizes}{strata}\n"
            f"  Expected width of the {100 * self._planner.level:g}% band: {self.width:.3g} on "
            f"average, from {widths.min():.3g} to {widths.max():.3g} along {people.x_name}\n"
            + "\n".join(f"  {line}" for line in self._planner.guess.description)
        )


def _width(bands: xr.Dataset) -> float:
    return float((bands["upper"] - bands["lower"]).mean())
