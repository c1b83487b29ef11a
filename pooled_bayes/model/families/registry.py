"""The families by name. A new one is registered here."""

import numpy as np

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, counted, warn
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.families.binary import Binary
from pooled_bayes.model.families.gamma import Gamma
from pooled_bayes.model.families.gengamma import GenGamma
from pooled_bayes.model.families.hurdle import Hurdle
from pooled_bayes.model.families.lognormal import LogNormal
from pooled_bayes.model.families.mixture import Mixture
from pooled_bayes.model.families.normal import Normal
from pooled_bayes.model.families.two_parts import impossible_readings
from pooled_bayes.validation import check_choice

_LOGNORMAL, _GENGAMMA = LogNormal(), GenGamma()
_ONE_PART = Normal(), _LOGNORMAL, Gamma(), _GENGAMMA
_TWO_PARTS = Hurdle(_GENGAMMA), Mixture(_GENGAMMA, _LOGNORMAL)
FAMILIES: dict[str, Family] = {each.name: each for each in (*_ONE_PART, *_TWO_PARTS, Binary())}
_BUILT_IN = {"auto", *FAMILIES}


def register_family(family: Family) -> None:
    """Make a family of your own available to `Model` and `load`, under its `name`.

    Examples
    --------
    >>> import pandas as pd
    >>> import pooled_bayes as pb
    >>> pools = pd.DataFrame({"year": range(2010, 2018), "pcb": [41, 38, 33, 32, 27, 25, 24, 20]})
    >>> class Own(pb.PositiveFamily):
    ...     name = "own_lognormal"
    ...
    ...     def log_quantile(self, score, scale, shape):
    ...         return scale * score - scale**2 / 2
    >>> pb.register_family(Own())
    >>> pb.Model("pcb ~ year", pools, size=5, family="own_lognormal").family
    'own_lognormal'
    """
    if not isinstance(family, Family) or not isinstance(getattr(family, "name", None), str):
        raise InputError(
            f"`family` must be an instance of a PositiveFamily that has a `name`; got {family!r}."
        )
    if family.name in _BUILT_IN:
        raise InputError(f"{family.name!r} is a built-in family. Give yours another `name`.")
    FAMILIES[family.name] = family


def choose_family(
    name: object, pools: Pools, *, takes_hurdle: bool = True, argument: str = "family"
) -> Family:
    """The family of that name, or for "auto" the first to try on these values. A remedy names the
    `argument` that chooses it."""
    if check_choice("family", name, ["auto", *FAMILIES]) != "auto":
        return FAMILIES[str(name)]
    lowest = np.nanmin(pools.pool_measurements, axis=1)
    if lowest.min() > 0:
        return FAMILIES["gengamma"]
    if lowest.min() < 0 or set(np.unique(pools.pool_value)) <= {0, 1}:
        return FAMILIES["normal"]
    family, outcome, confirmed = "hurdle", "takes them for true zeros", "to confirm this"
    if not takes_hurdle or impossible_readings(pools):
        family, outcome = "normal", "has percentiles that do not suit skewed values"
        confirmed = "and rely on the means only"
    warn(
        f"{pools.names['response']!r} is exactly zero in {counted(np.sum(lowest == 0), 'pool')}, "
        f'so "auto" took the {family} family, which {outcome}. If a zero means that nothing was '
        "detected, give the detection limit as its value and flag it with `below_limit`. If it is "
        f'a true zero, pass {argument}="{family}" {confirmed}.'
    )
    return FAMILIES[family]
