"""For yes/no pools: the series by week, the forecast and the highest places."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pooled_bayes.answers import forecasts
from pooled_bayes.answers.cells import Cells
from pooled_bayes.answers.tables import TableOptions
from pooled_bayes.data.dates import IN_DAYS, as_numbers, from_days
from pooled_bayes.data.periods import PERIODS
from pooled_bayes.errors import InputError
from pooled_bayes.model.terms.autoregressive import Autoregressive
from pooled_bayes.report.analysis import Analysis
from pooled_bayes.report.document import Block, Figure, Table, Text, limits, quantity
from pooled_bayes.report.figures import captioned_drawing
from pooled_bayes.report.findings import stated
from pooled_bayes.report.study import MOST_LEVELS
from pooled_bayes.report.tables import level_label, shown_names, wide, with_labels
from pooled_bayes.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A series with more weeks than this is by month. The page shows the last rows of its table.
_MOST_WEEKS, _LAST_ROWS = 160, 12
# In days: a break in the series that is an off season, and one that a line does not bridge.
_OFF_SEASON, _BREAK = 120, 63
_MOST_SEASONS = 9
_WEEKS_AHEAD, _HIGHEST = 2, 10
# In place of a `bound`, it marks the rows of a plot that are forecast.
_AHEAD = "forecast"


@dataclass(frozen=True, eq=False)
class Series:
    """The prevalence along the column `date`."""

    analysis: Analysis
    date: str

    @cached_property
    def days(self) -> np.ndarray:
        return as_numbers(self.analysis.spec.pools.table[self.date])

    @property
    def period(self) -> str:
        """That of the user's `bins`, if they name one."""
        asked = (self.analysis.choices.bins or {}).get(self.date)
        if isinstance(asked, str) and asked in PERIODS:
            return asked
        return "week" if np.unique(self.days // 7).size <= _MOST_WEEKS else "month"

    @property
    def step(self) -> str:
        """The period in a word."""
        return self.period.rpartition("_")[2]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The table by period, with the mean `day` of each one's pools."""
        analysis, bins = self.analysis, {self.date: self.period}
        frame = analysis.table(TableOptions(bins=bins, per=analysis.per))
        labels = Cells.checked(analysis.spec, None, bins).label(analysis.spec.pools.table)
        day = pd.Series(self.days).groupby(labels[self.date].astype(str)).mean()
        return frame.assign(day=day[frame[self.date].astype(str)].to_numpy())

    @cached_property
    def forecast(self) -> pd.DataFrame:
        analysis, dates = self.analysis, self.days.max() + 7.0 * np.arange(1, _WEEKS_AHEAD + 1)
        threshold = analysis.choices.threshold
        answer = forecasts.forecast(
            analysis.posterior, from_days(dates), None, analysis.per, threshold
        )
        return forecasts.with_probability_above(answer, threshold)

    def findings(self) -> Iterator[Block]:
        """The last period, any peak that was clearly higher, and the forecast."""
        rows, said = self.frame[self.frame["bound"] == ""], []
        unit = self.analysis.unit
        if len(rows) > 1:
            peak, last = rows.iloc[rows["estimate"].argmax()], rows.iloc[-1]
            level = stated(last, unit)
            said.append(f"In the last {self.step}, {last[self.date]}, the prevalence was {level}.")
            if peak["lower"] > last["estimate"]:
                said.append(f"It was highest in {peak[self.date]}, at {stated(peak)}.")
        with suppress(InputError):
            row = self.forecast.iloc[0]
            said.append(f"The forecast for {level_label(row[self.date])} is {stated(row)}.")
            if (threshold := self.analysis.choices.threshold) is not None:
                chance = _percent(row["probability_above"])
                said.append(f"The probability that it passes {threshold:g} {unit} is {chance}.")
        yield Text(" ".join(said))

    def figure(self) -> Iterator[Block]:
        caption = (
            f"{self.analysis.quantity} among those sampled in each {self.step}, as in the table. "
            f"Dots are the direct estimates from each {self.step}'s own pools."
        )
        yield Figure("The plot of the series", partial(captioned_drawing, self._plot, caption))

    def table(self) -> Iterator[Block]:
        analysis, frame = self.analysis, self.frame
        columns = wide(analysis, frame, [self.date])
        if "minimum_infection_rate" in frame:
            columns["Minimum infection rate"] = frame["minimum_infection_rate"]
        caption = (
            f"{analysis.quantity} among those sampled in each {self.step}: "
            f"{limits(analysis.posterior.level)}. All rates are {analysis.unit}."
        )
        if self.step == "week":
            mmwr = self.period == "mmwr_week" or analysis.spec.settings.get("date_order") == "mmwr"
            by_cdc = mmwr and self.period != "iso_week"
            caption += " Weeks begin on " + ("Sunday (MMWR)." if by_cdc else "Monday (ISO).")
        shown = {self.date: self.step.capitalize()}
        yield Table.of(f"By {self.step}", columns, caption, shown=shown, last_rows=_LAST_ROWS)

    def forecast_table(self) -> Iterator[Block]:
        analysis, frame = self.analysis, self.forecast
        columns: dict[str, Any] = {analysis.axis: quantity(frame)}
        if (threshold := analysis.choices.threshold) is not None:
            columns[f"Probability above {threshold:g}"] = frame["probability_above"]
        caption = (
            "The forecast, for a catch like that of the last four weeks: "
            f"{limits(analysis.posterior.level)}."
        )
        labelled = with_labels(frame, [self.date], columns)
        yield Table.of("Forecast", labelled, caption, shown=shown_names(analysis))
        if not any(isinstance(term, Autoregressive) for term in analysis.spec.mean.terms):
            yield Text(
                f"The formula has no ar({self.date}), so these intervals may be too narrow.",
                "caution",
            )

    def _plot(self) -> "Axes":
        """Seasons with winters between them each have a panel."""
        analysis, frame = self.analysis, self.frame
        with suppress(InputError):
            days = as_numbers(self.forecast[self.date])
            frame = pd.concat([frame, self.forecast.assign(day=days, bound=_AHEAD)])
        dates = from_days(frame["day"].to_numpy())
        breaks = np.diff(frame["day"])[np.diff(dates.year) > 0]
        by_year = 0 < breaks.size < _MOST_SEASONS and bool(np.all(breaks > _OFF_SEASON))
        frame = frame.assign(
            x=dates.day_of_year - 1.0 if by_year else frame["day"], year=dates.year * by_year
        )
        seasons, legend = dict(list(frame.groupby("year"))), dict[str, Any]()
        axes = style.new_panels(list(seasons)) if by_year else [style.axes_or_new(None)]
        for ax, rows in zip(axes, seasons.values(), strict=True):
            legend |= self._draw(ax, rows)
        known, ahead = frame[frame["bound"] == ""], frame[frame["bound"] == _AHEAD]
        heights = pd.concat([(known if len(known) else frame)["upper"], ahead["estimate"]])
        top = max(heights.max(), analysis.choices.threshold or 0)
        axes[0].set_ylim(-0.02 * top, 1.05 * top)
        names = analysis.captions.axis(self.date + IN_DAYS), analysis.axis
        if not by_year:
            return style.finish(axes[0], *names, legend)
        style.without_years(style.finish_panels(axes, *names, legend))
        return axes[0]

    def _draw(self, ax: "Axes", rows: pd.DataFrame) -> dict[str, Any]:
        known = rows[rows["bound"] == ""].set_index("x")[["estimate", "lower", "upper"]]
        gaps = (rows["x"] + 1)[np.diff(rows["x"], append=-np.inf) > _BREAK]
        line, shade = known.reindex(np.union1d(rows["x"], gaps)), style.colour(0)
        legend: dict[str, Any] = {
            "Estimate": ax.plot(line.index, line["estimate"], color=shade, linewidth=2)[0],
            f"{100 * self.analysis.posterior.level:g}% interval": ax.fill_between(
                line.index, line["lower"], line["upper"], color=shade, alpha=0.3, linewidth=0
            ),
        }
        if "direct_mean" in rows:
            dots = ax.scatter(rows["x"], rows["direct_mean"], 9, style.DATA_COLOUR, zorder=3)
            legend["Direct estimate"] = dots
        if len(ahead := rows[rows["bound"] == _AHEAD]):
            spans = np.abs(ahead[["lower", "upper"]].to_numpy().T - ahead["estimate"].to_numpy())
            legend["Forecast"] = ax.errorbar(
                ahead["x"], ahead["estimate"], spans, fmt="s", color=style.colour(1), markersize=4
            )
        if (threshold := self.analysis.choices.threshold) is not None:
            legend["Action threshold"] = ax.axhline(threshold, color="firebrick", linestyle="--")
        return legend


def _percent(chance: float) -> str:
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def highest_places(analysis: Analysis) -> Iterator[Block]:
    """The highest levels of each variable that has too many for the table of the population."""
    spec, table = analysis.spec, analysis.spec.pools.table
    factors = [v for v in spec.mean.variables if len(v.levels or ()) > MOST_LEVELS]
    columns = dict.fromkeys(v.columns[0] for v in factors if len(v.columns) == 1)
    places = [c for c in columns if not spec.is_number(c) and c not in spec.design.columns]
    for number, column in enumerate(c for c in places if table[c].nunique() < spec.pools.n_pools):
        name = spec.shown_name(column)
        frame = analysis.table(TableOptions(by=name, statistics="mean", per=analysis.per))
        ranked = frame[(frame["bound"] == "") & (frame.get("n_positive", 1) != 0)]
        if len(highest := ranked.nlargest(_HIGHEST, "estimate")):
            caption = (
                f"The highest by {analysis.captions.in_sentence(name)}, among the {len(ranked):,} "
                f"of {len(frame):,} that had a positive pool: {limits(analysis.posterior.level)}. "
                "Rows are not adjusted, so a place that was sampled only at the height of the "
                "season ranks high."
            )
            sheet, shown = "Highest" + f" {number + 1}" * bool(number), shown_names(analysis)
            yield Table.of(sheet, wide(analysis, highest, [name]), caption, shown=shown)
