"""Compare fits by how well each predicts a pool that it has not seen."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pooled_bayes.api.result import Result
from pooled_bayes.errors import InputError


def _outcomes(result: Result) -> bytes:
    joint = result._posterior.joint
    return b"" if joint is None else np.sort(joint.outcome.pools.pool_value).tobytes()


def _matching(result: Result) -> str | None:
    return result._posterior.spec.settings.get("matched")


def compare(results: Mapping[str, Result]) -> pd.DataFrame:
    """Rank fits of the same pools by leave-one-pool-out cross-validation.

    Parameters
    ----------
    results : dict of Result
        Fits by name. They may differ in family, covariates, groups or priors.

    Returns
    -------
    DataFrame
        Best first: `elpd` (higher is better) and its `se`, the `difference` from the best with its
        `difference_se`, and the count of `unreliable_pools`, whose Pareto k is above 0.7.

    Examples
    --------
    >>> import pandas as pd
    >>> import pooled_bayes as pb
    >>> pools = pd.DataFrame({"year": range(1980, 2020)})
    >>> pools["pcb"] = 2030 - pools["year"] + 4 * (pools["year"] % 3)
    >>> models = {f: pb.Model(f, pools, size=5, family="normal") for f in ("pcb ~ 1", "pcb ~ year")}
    >>> pb.compare({formula: model.fit(seed=1) for formula, model in models.items()}).index[0]
    'pcb ~ year'
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise InputError('Give two or more fits by name, as {"normal": one, "lognormal": other}.')
    if others := [name for name, result in results.items() if not isinstance(result, Result)]:
        raise InputError(f"{others[0]!r} is not a latent fit of pools. Only those can be compared.")
    pools = {
        name: pd.DataFrame(
            {
                "value": fit.data.pool_value,
                "below": fit.data.pool_below_limit,
                "above": fit.data.pool_above_limit,
            },
            fit.data.pool_labels.astype(str),
        ).sort_index()
        for name, fit in results.items()
    }
    first = next(iter(pools))
    if others := [name for name, table in pools.items() if not table.equals(pools[first])]:
        raise InputError(
            f"{others[0]!r} and {first!r} were fitted to different pools or values, so their "
            "predictions cannot be compared. Fit both to the same pools, in the same units."
        )
    if len({_outcomes(result) for result in results.values()}) > 1:
        raise InputError(
            "With a pooled exposure, a pool's prediction includes its members' outcomes. Compare "
            "only fits of the same outcome, known for the same people."
        )
    if len({_matching(result) for result in results.values()}) > 1:
        raise InputError(
            "A fit with `matched` takes each set's having one case as given, so it has less to "
            "predict than one without. Compare only fits with the same `matched`."
        )
    scores = {name: result.loo() for name, result in results.items()}
    elpd = pd.DataFrame(
        {name: pd.Series(s["elpd"], s["pool"].to_numpy().astype(str)) for name, s in scores.items()}
    )
    behind = elpd.sub(elpd[elpd.sum().idxmax()], axis=0)
    table = {
        "elpd": elpd.sum(),
        "se": np.sqrt(len(elpd)) * elpd.std(),
        "difference": behind.sum(),
        "difference_se": np.sqrt(len(elpd)) * behind.std(),
        "unreliable_pools": pd.Series(
            {name: s.attrs["unreliable_pools"] for name, s in scores.items()}
        ),
    }
    return pd.DataFrame(table).sort_values("elpd", ascending=False)
