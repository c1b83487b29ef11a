"""The families by name. A new one is registered here."""

import numpy as np

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, counted, warn
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.families.binary import Binary
from pooled_bayes.model.families.gamma import Gamma
from pooled_bayes.model.families.gengamma import GenGamma
from pooled_bayes.model.families.lognormal import LogNormal
from pooled_bayes.model.families.normal import Normal
from pooled_bayes.validation import check_choice

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Normal(), LogNormal(), Gamma(), GenGamma(), Binary())
}
_BUILT_IN = {"auto", *FAMILIES}


def register_family(family: Family) -> None:
    """Make a family of your own available to `Model` and `load`, under its `name`."""
    if not isinstance(family, Family) or not isinstance(getattr(family, "name", None), str):
        raise InputError(
            f"`family` must be an instance of a PositiveFamily that has a `name`; got {family!r}."
        )
    if family.name in _BUILT_IN:
        raise InputError(f"{family.name!r} is a built-in family. Give yours another `name`.")
    FAMILIES[family.name] = family


def choose_family(name: object, pools: Pools) -> Family:
    """The family of that name, or for "auto" one that suits the values."""
    if check_choice("family", name, ["auto", *FAMILIES]) == "auto":
        lowest = np.nanmin(pools.pool_measurements, axis=1)
        name = "gengamma" if lowest.min() > 0 else "normal"
        if lowest.min() == 0 and not set(np.unique(pools.pool_value)) <= {0, 1}:
            warn(
                f"{pools.names['response']!r} is exactly zero in "
                f'{counted(np.sum(lowest == 0), "pool")}, so "auto" took the normal family, whose '
                "percentiles do not suit skewed values. If a zero means that nothing was detected, "
                "give the detection limit as its value and flag it with `below_limit`. If it is a "
                'true zero, pass family="normal" and rely on the means only.'
            )
    return FAMILIES[str(name)]
