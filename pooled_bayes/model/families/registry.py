"""The families by name. A new one is registered here."""

import numpy as np

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.families.binary import Binary
from pooled_bayes.model.families.gamma import Gamma
from pooled_bayes.model.families.lognormal import LogNormal
from pooled_bayes.model.families.normal import Normal
from pooled_bayes.validation import check_choice

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Normal(), LogNormal(), Gamma(), Binary())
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
        name = "normal" if np.any(pools.pool_measurements <= 0) else "lognormal"
    return FAMILIES[str(name)]
