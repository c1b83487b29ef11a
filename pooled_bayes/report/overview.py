"""The report of a batch: an overview, and then a chapter for each analyte that was fitted."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pooled_bayes.errors import InputError, counted
from pooled_bayes.posterior.base import Posterior
from pooled_bayes.posterior.batch import Batch
from pooled_bayes.posterior.check import Check
from pooled_bayes.posterior.collecting import collected_warnings
from pooled_bayes.posterior.result import Result
from pooled_bayes.report import single
from pooled_bayes.report.document import (
    PARTS,
    Block,
    Chapter,
    Document,
    Facts,
    Figure,
    Section,
    Table,
    Text,
    quantity,
)
from pooled_bayes.report.estimates import limits
from pooled_bayes.report.figures import drawing
from pooled_bayes.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def compose(
    batch: Batch, title: str | None, log: bool | None, table: Mapping[str, Any]
) -> Document:
    checks, chapters = batch._checks, []
    for number, (name, fit) in enumerate(batch.items(), start=1):
        sections = single.sections(fit, checks[name], log, table)
        chapters.append(Chapter(name, f"analyte-{number}", sections))
    links = {chapter.title: chapter.anchor for chapter in chapters}
    formulas = {fit.options["model"].get("formula", "") for fit in batch.values()}
    terms = {"~" + formula.rpartition("~")[2] for formula in formulas if formula}
    return Document(
        title or f"{counted(len(batch._status), 'analyte')} from pooled measurements",
        f"Each analyte {terms.pop()}" if len(terms) == 1 else "",
        [Section("Overview", list(_overview(batch, checks, links)))],
        chapters,
    )


def _overview(batch: Batch, checks: Mapping[str, Check], links: dict[str, str]) -> Iterator[Block]:
    failed = {name: check for name, check in checks.items() if not check.passed}
    counts = {
        "passed the check": len(checks) - len(failed),
        "FAILED the check and should not be quoted": len(failed),
        "could not be fitted": len(batch.failures),
    }
    tally = "; ".join(f"{count} {what}" for what, count in counts.items() if count)
    yield Text(
        f"Of {counted(len(batch._status), 'analyte')}, {tally}.",
        "failed" if failed or batch.failures else "passed",
    )
    names = list(batch._status)
    rows = pd.DataFrame([_row(batch[name]) if name in checks else {} for name in names], names)
    rows = rows.reindex(columns=["family", "pools", "below", *PARTS])
    verdicts = ["FAILED" if n in failed else "passed" if n in checks else "no fit" for n in names]
    columns = {
        "Analyte": names,
        "Check": verdicts,
        "Family": rows["family"],
        "Pools": rows["pools"],
        "Below the limit, %": rows["below"],
        "Population mean": quantity(rows),
    }
    how = f": {limits(next(iter(batch.values())))}" if checks else ""
    yield Table.of("Overview", columns, f"Each analyte, in its own units{how}.", links=links)
    if len(means := rows.dropna(subset="estimate")) > 1:
        caption = "Population means. An open circle marks a fit that failed its check."
        plot = partial(_plot_means, means, means.index.isin(failed))
        yield Figure("The plot of the means", lambda: (drawing(plot), caption))
    reasons = {
        name: " ".join(f"{p.name}: {p.text}" for p in check.parts if p.passed is False)
        for name, check in failed.items()
    }
    reasons |= {name: f"No fit. {reason}" for name, reason in batch.failures.items()}
    if reasons:
        yield Text("Why these did not pass:")
        yield Facts({name: reasons[name] for name in names if name in reasons})


def _row(fit: Posterior) -> dict[str, Any]:
    row = {"pools": fit.data.n_pools, "below": round(100 * fit.data.pool_below_limit.mean(), 1)}
    if isinstance(fit, Result):
        row["family"] = fit._spec.family.name
        # Its chapter gives any reason or warning.
        with collected_warnings(), suppress(InputError):
            mean = fit.table(statistics="mean").iloc[0]
            row |= {part: mean[part] for part in PARTS}
    return row


def _plot_means(means: pd.DataFrame, failed: Any) -> "Axes":
    ax, place = style.axes_or_new(None, height=0.9 + 0.17 * len(means)), np.arange(len(means))
    ax.hlines(place, means["lower"], means["upper"], color=style.colour(0), alpha=0.6, linewidth=2)
    faces = np.where(failed, "white", style.colour(0))
    ax.scatter(means["estimate"], place, 22, faces, edgecolors=style.colour(0), zorder=3)
    ax.set_yticks(place, [style.literal(name) for name in means.index], fontsize="small")
    ax.set_ylim(len(means) - 0.5, -0.5)
    ax.grid(axis="y", color="#EEEEEE")
    ax.set_axisbelow(True)
    if (means["lower"] > 0).all():
        style.log_axis(ax, "x")
    return style.finish(ax, "population mean", "", {})
