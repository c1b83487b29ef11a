"""Each person's unmeasured response, given what the pools read."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.reading import as_labels
from pooled_bayes.errors import InputError
from pooled_bayes.inference.options import check_memory
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.validation import check_integer

# People times draws in one slice. It is large, since a family's chains start afresh in each.
_AT_ONCE = 4_000_000


def individuals(posterior: Posterior, per_chain: int | None) -> xr.DataArray:
    """Over (chain, draw, person), with each person's pool and variables as coordinates."""
    spec, study = posterior.spec, posterior.spec.study
    which = posterior.first(None if per_chain is None else check_integer("draws", per_chain, 1))
    sampled = posterior.individuals
    values = _drawn(posterior, which) if sampled is None else sampled[which]
    row = np.repeat(np.arange(study.n_rows), study.count)
    draws = posterior.labelled(values, {"person": study.person[row]}).rename("individual")
    # A pooled exposure's column holds one imputation of it, and no one's own value.
    table = (
        study.table.drop(columns=posterior.joint.name) if posterior.joint else spec.columns_as_given
    )
    labels = {spec.shown_name(str(name)): as_labels(column) for name, column in table.items()}
    labels = {name: values for name, values in labels.items() if name not in draws.dims}
    labels["pool"] = study.pool_labels[study.pool_index]
    return draws.assign_coords({name: ("person", values[row]) for name, values in labels.items()})


def _drawn(posterior: Posterior, which: Ints) -> Floats:
    observation, n_people = posterior.spec.observation, posterior.spec.pools.n_people
    check_memory(which.size, n_people, "people", "Pass a small `draws`.")
    rng, rows = posterior.rng("individuals"), []
    for some in np.array_split(which, min(-(-which.size * n_people // _AT_ONCE), which.size)):
        predictor, log_dispersion, _ = posterior.people(some)
        if np.isnan(log_dispersion).all():
            raise InputError(
                "This model does not follow a built-in family, so it has no individual responses. "
                "Work them out from the draws in `idata`."
            )
        rows.append(observation.individuals(rng, predictor, log_dispersion, posterior.values(some)))
    return np.concatenate(rows)


def probabilities(posterior: Posterior) -> pd.DataFrame:
    """The posterior means of `individuals` with a yes/no response, without Monte Carlo error."""
    if posterior.joint:
        raise InputError("Each outcome was seen. For risks, use `predict` or `table`.")
    pools, expected = posterior.spec.pools, posterior.spec.observation.expected_individuals
    every, step = posterior.first(None), max(_AT_ONCE // 2 // pools.n_rows, 1)
    total = sum(
        some.size * expected(posterior.people(some).location, posterior.values(some))
        for some in np.split(every, range(step, every.size, step))
    )
    pool = np.repeat(pools.pool_index, pools.count)
    columns: dict[str, Any] = {"pool": pools.pool_labels[pool]}
    if specimen := pools.names.get("specimen"):
        columns = {"specimen": as_labels(pools.table[specimen]), "block": columns["pool"]}
    else:
        columns["pool_positive"] = pools.pool_value[pool] == 1
    person = pd.Index(np.repeat(pools.person, pools.count), name="person")
    return pd.DataFrame({**columns, "probability": np.round(total / every.size, 11)}, person)
