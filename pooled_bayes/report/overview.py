"""The report of a batch: an overview, and then a chapter for each analyte that was fitted."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pooled_bayes.answers.tables import population_mean
from pooled_bayes.collecting import collected_warnings
from pooled_bayes.errors import InputError, counted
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
from pooled_bayes.report.subject import Choices, Subject
from pooled_bayes.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def compose(batch: Mapping[str, Subject | str], choices: Choices) -> Document:
    """`batch` has each analyte's fit, or why it has none."""
    fits = {name: fit for name, fit in batch.items() if isinstance(fit, Subject)}
    chapters = [
        Chapter(name, f"analyte-{number}", single.sections(fit, choices))
        for number, (name, fit) in enumerate(fits.items(), start=1)
    ]
    links = {chapter.title: chapter.anchor for chapter in chapters}
    formulas = {fit.options["model"].get("formula", "") for fit in fits.values()}
    terms = {"~" + formula.rpartition("~")[2] for formula in formulas if formula}
    return Document(
        choices.title or f"{counted(len(batch), 'analyte')} from pooled measurements",
        f"Each analyte {terms.pop()}" if len(terms) == 1 else "",
        [Section("Overview", list(_overview(batch, fits, links)))],
        chapters,
    )


def _overview(
    batch: Mapping[str, Subject | str], fits: Mapping[str, Subject], links: dict[str, str]
) -> Iterator[Block]:
    checks = {name: fit.check for name, fit in fits.items()}
    unfitted = {name: reason for name, reason in batch.items() if name not in fits}
    failed = {name: check for name, check in checks.items() if not check.passed}
    counts = {
        "passed the check": len(checks) - len(failed),
        "FAILED the check and should not be quoted": len(failed),
        "could not be fitted": len(unfitted),
    }
    tally = "; ".join(f"{count} {what}" for what, count in counts.items() if count)
    yield Text(
        f"Of {counted(len(batch), 'analyte')}, {tally}.",
        "failed" if failed or unfitted else "passed",
    )
    names = list(batch)
    rows = pd.DataFrame([_row(fits[name]) if name in checks else {} for name in names], names)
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
    how = f": {limits(next(iter(fits.values())).options['level'])}" if checks else ""
    yield Table.of("Overview", columns, f"Each analyte, in its own units{how}.", links=links)
    if len(means := rows.dropna(subset="estimate")) > 1:
        caption = "Population means. An open circle marks a fit that failed its check."
        plot = partial(_plot_means, means, means.index.isin(failed))
        yield Figure("The plot of the means", lambda: (drawing(plot), caption))
    reasons = {
        name: " ".join(f"{p.name}: {p.text}" for p in check.parts if p.passed is False)
        for name, check in failed.items()
    }
    reasons |= {name: f"No fit. {reason}" for name, reason in unfitted.items()}
    if reasons:
        yield Text("Why these did not pass:")
        yield Facts({name: reasons[name] for name in names if name in reasons})


def _row(fit: Subject) -> dict[str, Any]:
    below = fit.study["pool_below_limit"]
    row: dict[str, Any] = {"pools": below.size, "below": round(100 * float(below.mean()), 1)}
    if fit.posterior:
        row["family"] = fit.posterior.spec.family.name
        # Its chapter gives any reason or warning.
        with collected_warnings(), suppress(InputError):
            mean = population_mean(fit.posterior, discrepancy=True).bands()
            row |= {part: float(mean[part]) for part in PARTS}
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
