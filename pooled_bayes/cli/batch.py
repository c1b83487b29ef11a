"""``pooled-bayes fit`` with several --response: a folder of results for each analyte."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.formula import write_estimates
from pooled_bayes.cli.output import REPORT, STALE, Output
from pooled_bayes.cli.terminal import say, say_check
from pooled_bayes.errors import InputError, listing


def fit_analytes(
    pools: options.Pools,
    read: Callable[[dict[str, Any]], Any],
    files: tuple[str, ...],
    destination: options.Destination,
    workers: options.Workers,
    settings: dict[str, Any],
) -> None:
    """Fit, check and write every analyte, and raise at the end if any of them failed."""
    from pooled_bayes.batch.resuming import folder_name

    overview = Output(replace(destination, overwrite=True), "batch.csv", REPORT)
    # The page is rewritten with batch.csv, but one that stands alone is some other run's.
    if not overview.path("batch.csv").exists():
        Output(destination, REPORT)
    readers, outputs = _readers(pools, read), {}
    for name in readers:
        folder = overview.path(folder_name(name))
        # Where there is a posterior, `fit_batch` decides whether it may be replaced.
        allowed = destination.overwrite or (folder / "posterior.nc").exists()
        outputs[name] = Output(options.Destination(folder, allowed), *files)
    # An overview of the earlier fits must not stand beside those that replace them.
    for name in overview.names if destination.overwrite else ():
        if overview.path(name).exists():
            overview.path(name).replace(overview.path(name + STALE))
    with workers.executor() as executor:
        batch = pb.fit_batch(readers, executor=executor, **vars(destination), **settings)

    summary = batch.summary.set_index("analyte")
    summary.insert(1, "check", "")
    for name, result in batch.items():
        try:
            write_estimates(result, outputs[name])
            outputs[name].publish()
        except InputError as error:
            summary.loc[name, ["status", "message"]] = ["failed", str(error)]
            continue
        report = batch[name].check()
        summary.loc[name, "check"] = "passed" if report.passed else "FAILED"
        if not report.passed:
            say(f"\n{name}:")
            say_check(report)
    overview.table("batch.csv", summary.reset_index())
    batch.report(overview.staged(REPORT))
    overview.publish()
    for name in overview.names:
        overview.path(name + STALE).unlink(missing_ok=True)
    say(summary.drop(columns="message").reset_index().to_string(index=False))
    say(f"\nWrote {overview.path(REPORT)}, batch.csv, and a folder for each fitted analyte")
    if failed := list(summary.index[summary["status"] == "failed"]):
        raise InputError(
            f"{len(failed)} of the {len(summary)} analytes failed: {listing(failed)}. batch.csv "
            "says why. Mend them and run this again; the others will not be fitted anew."
        )


def _readers(
    pools: options.Pools, read: Callable[[dict[str, Any]], Any]
) -> dict[str, Callable[[], Any]]:
    """A function for each analyte that calls `read` with its arguments of `read_pools`."""
    from pooled_bayes.batch.analytes import arguments_by_analyte, column_or_sum

    arguments = arguments_by_analyte(pools.arguments())

    def one(*parts: str) -> Any:
        return read(arguments(*parts) | {"response": parts[0] if len(parts) == 1 else parts})

    return {name: partial(column_or_sum, one, name) for name in pools.response or []}
