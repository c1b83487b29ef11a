"""Read a pooled study from a table."""

from collections.abc import Sequence

from pooled_bayes.data.pooled import PooledData
from pooled_bayes.data.table import Source, read_table


def read_pools(
    source: Source,
    *,
    x: str,
    response: str,
    pool: str,
    share: str | None = None,
    weight: str | None = None,
    covariates: str | Sequence[str] | None = None,
    group: str | None = None,
    below_limit: str | None = None,
    replicates: str | Sequence[str] | None = None,
    missing: str = "raise",
    design: str | None = None,
) -> PooledData:
    """Read a table with one row for each person.

    Parameters
    ----------
    source : path or DataFrame
    x, response, pool, share, weight, covariates, group, below_limit, replicates : str
        The columns that hold these arguments of `PooledData`. `covariates` and `replicates` may
        name several.
    missing, design
        As in `PooledData`.

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"age": [20, 25, 60, 65], "vial": list("aabb"), "pcb": [1, 1, 3, 3]})
    >>> read_pools(people, x="age", response="pcb", pool="vial")
    <PooledData: 4 people in 2 homogeneous pools of 2; pcb by age, 20 to 65>
    """
    table = read_table(source)
    roles = {"x": x, "pool": pool, "response": response, "share": share, "weight": weight}
    roles |= {"group": group, "below_limit": below_limit}
    return PooledData(
        table.numbers(x),
        table.ids(pool),
        table.numbers(response),
        share=None if share is None else table.numbers(share),
        weight=None if weight is None else table.numbers(weight),
        covariates={name: table.variable(name) for name in _several(covariates)},
        group=None if group is None else table.ids(group),
        below_limit=None if below_limit is None else table.numbers(below_limit),
        replicates={name: table.numbers(name) for name in _several(replicates)},
        missing=missing,
        design=design,
        names={role: name for role, name in roles.items() if name is not None},
        rows=table.rows.numbers,
    )


def _several(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)
