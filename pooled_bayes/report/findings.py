"""The sentences that a report opens with."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.answers.terms import coefficient_bands
from pooled_bayes.data.dates import IN_DAYS, as_numbers
from pooled_bayes.report.analysis import Analysis, Contrast
from pooled_bayes.report.document import Block, Text
from pooled_bayes.report.numbers import interval
from pooled_bayes.report.study import measurements
from pooled_bayes.report.tables import cell_columns, heading, level_label

# More sentences of one kind would bury the first.
_MOST_OF_A_KIND = 2
# In sds. A second comparison that nobody asked for is stated only if it is this clear.
_CLEAR = 2.0
_LIMITS = ["estimate", "lower", "upper"]
# A mean that moves by less than this share in one unit of a number is stated for ten, or more.
_LEAST_CHANGE = 0.01


def stated(row: Any, unit: str = "", level: float | None = None) -> str:
    """An estimate with its limits. With a `level`, it says what kind of limits they are."""
    if bound := row.get("bound"):
        ends = (row["lower"], np.nan) if bound == "lower" else (np.nan, row["upper"])
        return f"{interval(np.nan, *ends)} {unit}".strip()
    cell = interval(row["estimate"], row["lower"], row["upper"])
    kind = "" if level is None else f"{100 * level:g}% credible interval "
    return " ".join(filter(None, [cell.text, unit, f"({kind}{cell.limits[1:]}"]))


def of_population(analysis: Analysis) -> Iterator[Block]:
    """Everyone's mean, and its range along the first variables."""
    (_, whole), *margins = analysis.margins.items()
    pools, members = analysis.spec.pools, analysis.spec.observation.wording.members
    said = [f"The study had {pools.n_people:,} {members} in {measurements(pools)}."]
    rows = whole.dropna(subset="estimate").set_index("statistic")
    for name in [name for name in ("mean", "p95") if name in rows.index] or rows.index[:1]:
        first = len(said) == 1
        what = analysis.quantity if name == "mean" else f"The {heading(name, short=True)}"
        unit = "" if name.startswith("share") else analysis.unit
        number = stated(rows.loc[name], unit, analysis.posterior.level if first else None)
        said.append(f"{what}{f' {analysis.whose}' * first} was {number}.")
    along = analysis.spec.shown_name(analysis.posterior.curve.column or "")
    margins = [each for each in margins if not (analysis.per and each[0] == analysis.date)]
    margins.sort(key=lambda each: (each[0] != along, -_spread(each[1])))
    said += [_range(analysis, str(name), frame) for name, frame in margins[:_MOST_OF_A_KIND]]
    yield Text(" ".join(filter(None, said)))


def _known_means(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[(frame["statistic"] == "mean") & (frame["bound"] == "")].dropna(subset="estimate")


def _spread(frame: pd.DataFrame) -> float:
    """How far apart its cells lie, beyond their uncertainty."""
    rows = _known_means(frame)
    return float(rows["lower"].max() - rows["upper"].min()) if len(rows) > 1 else -np.inf


def _range(analysis: Analysis, name: str, frame: pd.DataFrame) -> str:
    if len(rows := _known_means(frame).sort_values("estimate")) < 2:
        return ""
    low, high = (
        f"for {level_label(row[name])}, at {stated(row)}"
        for _, row in rows.iloc[[0, -1]].iterrows()
    )
    mean, label = analysis.spec.observation.wording.statistic, analysis.captions.in_sentence(name)
    if (frame["bound"] != "").any():
        label += ", and leaving aside groups for which the pools give only a limit"
    ends = ("lower", "higher") if len(rows) == 2 else ("lowest", "highest")
    if _spread(frame) > 0:
        return f"By {label}, the crude {mean} was {ends[0]} {low}, and {ends[1]} {high}."
    span = " to ".join(interval(*row[_LIMITS]).text for _, row in rows.iloc[[0, -1]].iterrows())
    return f"By {label}, the estimates ran from {span}, and their intervals overlap."


def adjusted(analysis: Analysis) -> Iterator[Block]:
    """The clearest comparisons, and the slopes of numbers that enter alone."""
    known = [
        c._replace(frame=c.frame[c.frame["bound"] == ""].dropna(subset="sd"))
        for c in analysis.contrasts
    ]
    known = [contrast for contrast in known if len(contrast.frame)]
    if analysis.choices.contrasts is None:
        known.sort(key=lambda contrast: -_distances(contrast).max())
        known[1:] = [contrast for contrast in known[1:] if _distances(contrast).max() > _CLEAR]
    said = [_comparison(analysis, contrast) for contrast in known[:_MOST_OF_A_KIND]]
    if said := [*said, *list(_slopes(analysis))[:_MOST_OF_A_KIND]]:
        yield Text(" ".join(said))


def _distances(contrast: Contrast) -> Any:
    """From no difference, in sds."""
    estimate, sd = contrast.frame["estimate"].to_numpy(), contrast.frame["sd"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.log(estimate) * estimate if contrast.comparison.kind == "ratio" else estimate
        return np.nan_to_num(np.abs(gap) / sd)


def _adjusted_for(analysis: Analysis, *names: Any) -> str:
    others = analysis.other_variables(*names)
    return f"Adjusted for {others}, the" if others else "The"


def _comparison(analysis: Analysis, contrast: Contrast) -> str:
    frame, name = contrast.frame, contrast.comparison.variable
    row = frame.iloc[int(np.argmax(_distances(contrast)))]
    within = cell_columns(frame)[1:]
    what = analysis.spec.observation.wording.statistic
    what = what if row["statistic"] == "mean" else heading(row["statistic"], short=True)
    level, against = level_label(row[name]), frame.attrs["compared"]
    reference = against.removeprefix(f"against {name} ")
    subject = f"for {level}", f"for {reference}"
    if reference == against:  # everyone's value was raised by a step
        change = f"{level[1:]} {'higher' if level[0] == '+' else 'lower'}"
        subject = f"with everyone's {analysis.captions.in_sentence(name)} {change}", "observed"
    where = "".join(
        f", at {analysis.captions.in_sentence(n)} {level_label(row[n])}" for n in within
    )
    compared = f"was {stated(row)} times that"
    if contrast.comparison.kind == "difference":
        unit = "" if analysis.per or row["statistic"].startswith("share") else analysis.unit
        compared = f"differed by {stated(row, unit)} from that"
    clearest = ", which is the clearest difference" * (len(frame) > 1)
    if clearest and _distances(contrast).max() < _CLEAR and analysis.choices.contrasts is None:
        clearest = ", and no other difference was clearer"
    opening = _adjusted_for(analysis, name, *within)
    return f"{opening} {what} {subject[0]} {compared} {subject[1]}{where}{clearest}."


def _slopes(analysis: Analysis) -> Iterator[str]:
    spec, bands = analysis.spec, coefficient_bands(analysis.posterior).to_dataframe()
    uses = [c for part in spec.linear.products for v in part.variables for c in v.columns]
    uses += [c for term in spec.mean.terms[1:] if not term.grouping for c in term.columns]
    for variable in spec.linear.variables:
        column = variable.expression.column
        if (
            not column
            or variable.levels
            or uses.count(column) > 1
            or variable.name not in bands.index
        ):
            continue
        row = bands.loc[variable.name, _LIMITS].astype(float)
        if not np.isfinite(row).all() or spec.pools.table[column].nunique() <= 2:
            continue
        name, step = spec.shown_name(column), _step(spec.pools.table[column], row, analysis)
        unit = (
            "days"
            if spec.axis_name(column).endswith(IN_DAYS)
            else analysis.captions.units.get(name)
        )
        unit = unit.removesuffix("s") if step == 1 and unit and unit.isalpha() else unit
        rise = f"{analysis.captions.in_sentence(name)} rose by {step:,g} {unit or ''}".strip()
        what = spec.observation.wording.statistic
        if ratio := spec.family.link.ratio:
            what = what if ratio == "ratio" else ratio.removesuffix("_ratio")
            change = stated(100 * np.expm1(step * row)).replace(" (", "% (")
        else:
            change = stated(step * row, analysis.unit)
        yield f"{_adjusted_for(analysis, name)} {what} changed by {change} as {rise}."


def _step(column: "pd.Series[Any]", row: Any, analysis: Analysis) -> float:
    """One unit, or another power of ten if that is beyond the data or changes next to nothing."""
    largest = 10.0 ** np.floor(np.log10(np.ptp(as_numbers(column))))
    small = row.abs().max() < _LEAST_CHANGE * analysis.spec.units.scale
    return float(largest if small or largest < 1 else 1)
