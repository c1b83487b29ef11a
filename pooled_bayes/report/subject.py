"""What a printed summary or a report is made from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from pooled_bayes.checks.parts import Check
from pooled_bayes.posterior.core import Posterior

_HOW = {
    "closed-form": "draws from the closed form",
    "laplace": "draws by Laplace approximation",
    "nuts": "draws by NUTS",
    "pymc": "draws from a PyMC trace",
}


@dataclass(frozen=True, eq=False)
class Printout:
    """A fit in a few `lines` under a `title`, a `caption` on its draws, and a `table`."""

    title: str
    lines: list[str]
    caption: str
    table: pd.DataFrame

    def text(self) -> str:
        table = self.table.to_string(index=False, float_format=_figure, na_rep="", col_space=9)
        lines = [f"  {line}" for line in [*self.lines, self.caption]]
        return "\n".join([self.title, *lines, "", table])

    def html(self) -> str:
        text = "<br>".join(escape(line) for line in [*self.lines, self.caption])
        table = self.table.to_html(index=False, float_format=_figure, na_rep="", border=0)
        return f"<div><p><b>{escape(self.title)}</b><br>{text}</p>{table}</div>"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e9 else f"{value:#.4g}"


def caption_of(options: Mapping[str, Any], chains: int, draws: int) -> str:
    seed = "" if options["seed"] is None else f", seed {options['seed']}"
    corrected = " and Hamiltonian Monte Carlo" * ("chain_draws" in options.get("laplace", {}))
    how = f"{chains} x {draws:,} {_HOW[options['inference']]}{corrected}{seed}"
    return f"{how}; {100 * options['level']:g}% limits"


@dataclass(frozen=True, kw_only=True, eq=False)
class Subject:
    """A fit as a report takes it.

    Attributes
    ----------
    study : Dataset
        Its data as they are stored.
    call : str or None
        Python that fits it again.
    posterior : Posterior or None
        A fit without one gives its `plot` instead.
    bands : Dataset or None
        What stands in place of a table by cell, for a fit that has none.
    """

    printout: Printout
    check: Check
    options: Mapping[str, Any]
    versions: Mapping[str, str]
    study: xr.Dataset
    call: str | None = None
    posterior: Posterior | None = None
    plot: Callable[[], Any] | None = None
    bands: xr.Dataset | None = None
