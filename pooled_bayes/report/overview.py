"""The report of a batch: an overview, and then a chapter for each analyte that was fitted."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pooled_bayes.answers.one_sided import bounds
from pooled_bayes.collecting import collected_warnings
from pooled_bayes.errors import InputError, counted
from pooled_bayes.model.formulas.parsing import response_columns
from pooled_bayes.report import single
from pooled_bayes.report.analysis import Analysis
from pooled_bayes.report.choices import Choices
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
    limits,
    quantity,
)
from pooled_bayes.report.figures import captioned_drawing
from pooled_bayes.report.findings import stated
from pooled_bayes.report.subject import Subject
from pooled_bayes.report.verdict import faults
from pooled_bayes.results import style
from pooled_bayes.results.intervals import draw_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def compose(batch: Mapping[str, Subject | str], choices: Choices) -> Document:
    """`batch` has each analyte's fit, or why it has none."""
    fits = {name: fit for name, fit in batch.items() if isinstance(fit, Subject)}
    choices = replace(choices, brief=True)
    analyses = {n: Analysis(fit.posterior, choices) for n, fit in fits.items() if fit.posterior}
    chapters = [
        Chapter(
            name,
            _heading(name, analyses.get(name)),
            f"analyte-{number}",
            single.sections(fit, choices, analyses.get(name)),
        )
        for number, (name, fit) in enumerate(fits.items(), start=1)
    ]
    links = {chapter.title: chapter.anchor for chapter in chapters}
    formulas = {fit.options["model"].get("formula", "") for fit in fits.values()}
    terms = {"~" + formula.rpartition("~")[2] for formula in formulas if formula}
    return Document(
        choices.title or f"{counted(len(batch), 'analyte')} from pooled measurements",
        f"Each analyte {terms.pop()}" if len(terms) == 1 else "",
        [Section("Overview", list(_overview(batch, fits, analyses, links)))],
        chapters,
    )


def _heading(name: str, analysis: Analysis | None) -> str:
    label = _label(analysis) if analysis else None
    return f"{label} ({name})" if label and label != name else name


def _label(analysis: Analysis) -> str | None:
    return analysis.captions.labels.get(analysis.posterior.curve.names["response"])


def _overview(
    batch: Mapping[str, Subject | str],
    fits: Mapping[str, Subject],
    analyses: Mapping[str, Analysis],
    links: dict[str, str],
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
    names = list(batch)
    rows = pd.DataFrame([_row(fits.get(name), analyses.get(name)) for name in names], names)
    rows = rows.reindex(columns=["label", "unit", "family", "pools", "below", *PARTS, "one_sided"])
    rows["bound"], rows["label"] = bounds(rows), rows["label"].where(rows["label"].notna(), names)
    # A sum is not ranked against what may be its own parts.
    sums = [name for name, analysis in analyses.items() if _is_sum(analysis)]
    sums = sums if len(sums) < len(analyses) else []
    ranked = rows.drop(index=[*failed, *sums])
    yield from _findings(ranked, analyses, "analytes" + ", other than sums," * bool(sums))
    yield Text(
        f"Of {counted(len(batch), 'analyte')}, {tally}.",
        "failed" if failed or unfitted else "passed",
    )
    if len(means := rows.dropna(subset="estimate")) > 1:
        caption = "Population means. An open circle marks a fit that failed its check."
        draw = partial(_plot_means, means, means.index.isin(failed))
        yield Figure("The plot of the means", partial(captioned_drawing, draw, caption))
    verdicts = ["FAILED" if n in failed else "passed" if n in checks else "no fit" for n in names]
    columns = {
        "Analyte": names,
        **({"Label": rows["label"]} if list(rows["label"]) != names else {}),
        "Check": verdicts,
        "Family": rows["family"],
        "Pools": rows["pools"],
        "Below the limit, %": rows["below"],
        "Population mean": quantity(rows),
        **({"Unit": rows["unit"]} if rows["unit"].dropna().any() else {}),
    }
    how = f": {limits(next(iter(fits.values())).options['level'])}" if checks else ""
    yield Table.of("Overview", columns, f"Each analyte, in its own units{how}.", links=links)
    reasons = {name: f"The check found that {faults(check)}." for name, check in failed.items()}
    reasons |= {name: f"No fit. {reason}" for name, reason in unfitted.items()}
    if reasons:
        yield Text("Why these did not pass. Each one's own section has the remedy.")
        yield Facts({name: reasons[name] for name in names if name in reasons})


def _is_sum(analysis: Analysis) -> bool:
    formula = analysis.spec.settings.get("formula")
    return formula is not None and len(response_columns(formula)) > 1


def _row(fit: Subject | None, analysis: Analysis | None) -> dict[str, Any]:
    if fit is None:
        return {}
    below = fit.study["pool_below_limit"]
    row: dict[str, Any] = {"pools": below.size, "below": round(100 * float(below.mean()), 1)}
    if analysis:
        row |= {"family": analysis.spec.family.name, "unit": analysis.unit}
        row["label"] = _label(analysis)
        # Its chapter gives any reason or warning.
        with collected_warnings(), suppress(InputError):
            whole = analysis.margins[None] if not analysis.posterior.joint else pd.DataFrame()
            if "mean" not in whole.get("statistic", pd.Series()).to_numpy():
                options = analysis.choices.table_options(analysis.per)
                whole = analysis.table(replace(options, statistics="mean"))
            row |= whole.set_index("statistic").loc["mean"].to_dict()  # type: ignore[arg-type]
    return row


def _findings(
    passed: pd.DataFrame, analyses: Mapping[str, Analysis], which: str
) -> Iterator[Block]:
    """The highest and the lowest mean, if all are known to be in one unit."""
    rows = passed[passed["bound"] == ""].dropna(subset="estimate").sort_values("estimate")
    if len(rows) > 1 and rows["unit"].nunique() == 1 and (unit := rows["unit"].iloc[0]):
        (_, low), (name, high) = rows.iloc[[0, -1]].iterrows()
        analysis = analyses[str(name)]
        yield Text(
            f"Among the {len(rows)} {which} that passed the check, the mean {analysis.whose} was "
            f"highest for {high['label']}, at {stated(high, unit, analysis.posterior.level)}. It "
            f"was lowest for {low['label']}, at {stated(low)}."
        )


def _plot_means(means: pd.DataFrame, failed: Any) -> "Axes":
    ax, place = style.axes_or_new(None, height=0.9 + 0.17 * len(means)), np.arange(len(means))
    draw_intervals(ax, means, log=True)
    marked = failed & (means["bound"] == "")
    ax.plot(means["estimate"][marked], place[marked], "o", color="white", markersize=3)
    ax.set_yticks(place, [style.literal(name) for name in means["label"]], fontsize="small")
    ax.grid(axis="y", color="#EEEEEE")
    ax.set_axisbelow(True)
    units = set(means["unit"])
    unit = units.pop() if len(units) == 1 else "each in its own unit"
    return style.finish(ax, "Population mean" + f" ({unit})" * bool(unit), "", {})
