"""What the command prints. Text goes out as it is, never as markup."""

import json
import re
import shlex
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import typer

from pooled_bayes.errors import PooledBayesWarning, format_number

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_ARGUMENT = re.compile(r'`(\w+)`|(?<= )(\w+)=(?=["\d])')
# Arguments that are lists or dicts in Python, and a repeated flag in the command.
_SEVERAL = re.compile(r'(?<= )(\w+)=(\[".*?"\]|\{".*?"\})')
_TABLE_ROWS = 7


def say(text: object = "", **style: Any) -> None:
    """Print `text`, spelling out control characters and letters that the terminal lacks."""
    shown = _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    typer.secho(shown.encode(encoding, "backslashreplace").decode(encoding), **style)


def complain(kind: str, message: object, flags: Mapping[str, str]) -> None:
    """Print an error or a warning on one line of the standard error.

    The library names its arguments as Python does. Those in `flags` are shown as the flags.
    """

    def as_flag(found: re.Match[str]) -> str:
        flag = flags.get(found[1] or found[2])
        return found[0] if flag is None else flag + " " * bool(found[2])

    def as_repeated(found: re.Match[str]) -> str:
        try:
            flag, given = flags[found[1]], json.loads(found[2])
        except (KeyError, ValueError):
            return found[0]
        if isinstance(given, dict):
            return " ".join(f"{flag} {shlex.quote(word)}={it}" for word, it in given.items())
        return " ".join(f"{flag} {shlex.quote(str(word))}" for word in given)

    text = _SEVERAL.sub(as_repeated, " ".join(str(message).splitlines()))
    text = _ARGUMENT.sub(as_flag, text)
    say(f"{kind}: {text}", err=True)


def plain_warnings(flags: Mapping[str, str]) -> None:
    """From now on show each of the package's warnings once, without file and line."""
    usual, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, PooledBayesWarning):
            usual(message, category, *args, **kwargs)
        elif str(message) not in seen:
            seen.add(str(message))
            complain("Warning", message, flags)

    warnings.simplefilter("always", PooledBayesWarning)
    warnings.showwarning = show


def tabulate(dataset: "xr.Dataset") -> "pd.DataFrame":
    """One row for each combination of coordinates, with a `date` beside an x that counts days."""
    from pooled_bayes.data.dates import IN_DAYS, from_days

    table = dataset.to_dataframe().reset_index(drop=not dataset.dims)
    if "x" in table and str(dataset.attrs.get("x_name")).endswith(IN_DAYS):
        table.insert(list(table).index("x") + 1, "date", from_days(table["x"]))
    return table


def few_points(dataset: "xr.Dataset") -> "xr.Dataset":
    """The dataset at as many points along `x` as suit a printed table."""
    import numpy as np

    if (count := dataset.sizes.get("x", 0)) <= 2 * _TABLE_ROWS:
        return dataset
    return dataset.isel(x=np.linspace(0, count - 1, _TABLE_ROWS).round().astype(int))


def say_bands(bands: "xr.Dataset") -> None:
    """Print a short table of bands: a few points along `x`, and all of any other dimension."""
    from pooled_bayes.data.dates import IN_DAYS, format_column

    bands = few_points(bands)
    table = tabulate(bands.drop_vars([v for v in bands if str(v).startswith("simultaneous")]))
    if "x" in bands.coords:
        name = str(bands.attrs.get("x_name", "x"))
        table["x"] = format_column(table["x"].to_numpy(), name)
        table = table.drop(columns="date", errors="ignore")
        table = table.rename(columns={"x": name.removesuffix(IN_DAYS)})
    say(table.to_string(index=False, float_format=format_number))


def say_check(report: Any) -> None:
    """Print a check's report, and make a failure hard to miss."""
    say(f"\n{report}")
    if not report.passed:
        say(
            "\n*** THE CHECK FAILED. Read its report before you use these results. ***",
            err=True,
            fg="red",
            bold=True,
        )
