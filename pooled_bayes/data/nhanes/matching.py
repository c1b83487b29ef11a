"""Match each row of a file of pools with the people who went into it."""

import numpy as np
import pandas as pd

from pooled_bayes.data.nhanes.archive import Archive
from pooled_bayes.data.nhanes.cycles import Cycle

_TRAITS = ["RIAGENDR", "race", "RIDAGGRP", "RIANSMP"]
_AGE_BANDS = [20, 40, 60]
# The first two cycles' pool files have their own codes for those of RIDRETH1.
_ETHNICTY = {3: 1, 4: 2, 1: 3, 2: 4, 5: 4}
# The files give a pool's weight to at least 10 digits.
_ROUNDING = 1e-9
# The dioxins of 2011-2012 were not measured in one pool. More than that, and a file was cut short.
_MOST_UNMEASURED = 1


def person_race(cycle: Cycle) -> str:
    """The variable of DEMO that the pools' race comes from."""
    return "RIDRETH1" if cycle.race == "ETHNICTY" else cycle.race


def describe_pools(people: pd.DataFrame, cycle: Cycle) -> pd.DataFrame:
    """Each pool's sex, race, age band, size and weight, as its members give them."""
    race = people[person_race(cycle)]
    pools = people.assign(
        race=race.map(_ETHNICTY) if cycle.race == "ETHNICTY" else race,
        RIDAGGRP=np.digitize(people["RIDAGEYR"], _AGE_BANDS) + 1,
    ).groupby("SAMPLEID")
    described = pools[_TRAITS[:-1]].first().assign(RIANSMP=pools.size())
    return described.astype(float).assign(weight=pools[cycle.weight].sum())


def numbered_as_members(
    archive: Archive, cycle: Cycle, file: str, pools: pd.DataFrame, members: pd.DataFrame
) -> pd.DataFrame:
    """A file's `pools`, indexed by the numbers that they have among the `members`.

    The dioxins' file of 2011-2012 numbers its pools in a way of its own. So each pool's traits and
    weight are checked against its members', and where they differ, those identify it.
    """
    weight = next((name for name in ("WTSMSMPA", "WTBSMSMA") if name in pools), None)
    if weight is None:
        archive.refuse([file], cycle, "it lacks the pools' weights")
    stated = pools.rename(columns={cycle.race: "race", weight: "weight"})[[*_TRAITS, "weight"]]
    same = np.isclose(stated.to_numpy()[:, None], members.to_numpy(), _ROUNDING, 0).all(axis=2)
    numbers = pools["SAMPLEID"].to_numpy()
    by_number = (same & (numbers[:, None] == members.index.to_numpy())).any(axis=1)
    if by_number.all() and len(pools) == len(members):
        return pools.set_index("SAMPLEID")
    renumbered = by_number.mean() < 0.5 and len(members) - len(pools) <= _MOST_UNMEASURED
    if renumbered and (same.sum(axis=1) == 1).all() and (same.sum(axis=0) <= 1).all():
        return pools.set_index(members.index[same.argmax(axis=1)])
    damaged, reason = _fault(file, stated, members, int(np.sum(~same.any(axis=1))))
    return archive.refuse(damaged, cycle, reason)


def _fault(
    file: str, stated: pd.DataFrame, members: pd.DataFrame, n_unmatched: int
) -> tuple[list[str], str]:
    """The files to blame, and why. A transport file does not count its rows, so a cut shows only
    against another file."""
    listed, counted = members["RIANSMP"].sum(), stated["RIANSMP"].sum()
    if not n_unmatched and len(stated) < len(members):
        return [file], f"it lacks {len(members) - len(stated):,} of the {len(members):,} pools"
    if listed < counted:
        sizes = f"the pools' sizes (RIANSMP) count {counted:,.0f} people"
        return ["POOLTF"], f"{sizes} where {listed:,.0f} are listed"
    traits = "number, sex, race, age band, size or weight"
    return ["POOLTF", file], f"some pools differ from their members in {traits}"
