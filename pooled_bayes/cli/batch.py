"""``pooled-bayes fit`` with several --response: a folder of results for each analyte."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say, say_check
from pooled_bayes.errors import InputError, listing

# In the name of a column that each analyte has one of, this stands for the analyte.
_ANALYTE = "{}"


def fit_analytes(
    pools: options.Pools,
    columns: dict[str, Any],
    destination: options.Destination,
    workers: options.Workers,
    settings: dict[str, Any],
) -> None:
    """Fit, check and write every analyte, and raise at the end if any of them failed."""
    from pooled_bayes.posterior.resuming import folder_name

    overview = Output(replace(destination, overwrite=True), "batch.csv")
    readers, outputs = _readers(pools, columns), {}
    for name in readers:
        folder = overview.path(folder_name(name))
        # Where there is a posterior, `fit_batch` decides whether it may be replaced.
        allowed = destination.overwrite or (folder / "posterior.nc").exists()
        outputs[name] = Output(options.Destination(folder, allowed), "bands.csv", "curve.png")
    with workers.executor() as executor:
        batch = pb.fit_batch(readers, executor=executor, **vars(destination), **settings)

    summary = batch.summary.set_index("analyte")
    summary.insert(1, "check", "")
    for name, result in batch.items():
        try:
            outputs[name].table("bands.csv", result.bands)
            outputs[name].plot("curve.png", result.plot)
            report = result.check()
        except InputError as error:
            summary.loc[name, ["status", "message"]] = ["failed", str(error)]
            continue
        summary.loc[name, "check"] = "passed" if report.passed else "FAILED"
        if not report.passed:
            say(f"\n{name}:")
            say_check(report)
    overview.table("batch.csv", summary.reset_index())
    say(summary.drop(columns="message").reset_index().to_string(index=False))
    say(f"\nWrote {overview.path('batch.csv')}, and beside it a folder for each fitted analyte")
    if failed := list(summary.index[summary["status"] == "failed"]):
        raise InputError(
            f"{len(failed)} of the {len(summary)} analytes failed: {listing(failed)}. batch.csv "
            "says why. Mend them and run this again; the others will not be fitted anew."
        )


def _readers(pools: options.Pools, columns: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    """A function for each analyte that reads it."""
    from pooled_bayes.data.files import load

    limit = options.number_or_word(pools.detection_limit)
    own_columns = [pools.below_limit, pools.above_limit, limit, *(pools.replicates or [])]
    if shared := [name for name in own_columns if isinstance(name, str) and _ANALYTE not in name]:
        raise InputError(
            f"The column {listing(shared)} cannot serve several analytes. Write {_ANALYTE} for "
            f"the analyte in its name, as in --below-limit {_ANALYTE}_flag."
        )
    # A pipe can be read only once.
    piped = {role: load("-")[0] for role in ("source", "assays") if getattr(pools, role) == "-"}

    def read(name: str) -> Any:
        def own(column: str | None) -> Any:
            return column and column.replace(_ANALYTE, name)

        files: dict[str, Any] = {role: io.BytesIO(content) for role, content in piped.items()}
        return replace(
            pools,
            response=[name],
            below_limit=own(pools.below_limit),
            above_limit=own(pools.above_limit),
            detection_limit=own(pools.detection_limit),
            replicates=[own(column) for column in pools.replicates or []],
            **files,
        ).read(**columns)

    return {name: partial(read, name) for name in pools.response or []}
