"""The folder that a command writes to."""

import csv
import re
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pooled_bayes.cli.options import Destination
from pooled_bayes.cli.terminal import say, tabulate
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.results.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# How a spreadsheet tells a formula. A plain signed number is not one.
_FORMULA = re.compile(r"\s*[=@]|\s*[+-](?![\d.]+$)|[\t\r]")
# Where cells are split at semicolons or tabs, quotes within a line are no protection, and a new
# cell starts after each of these.
_NEW_CELL = re.compile(r'(?<=[;\t\r\n])(?=[\s"]*[=@+-])')
REPORT = "report.html"
# The files that a command writes with some options and not with others.
_RESULTS = (
    *("posterior.nc", "posterior.png", "bands.csv", "curve.png", "people.csv", "regions.png"),
    *("coefficients.csv", "prevalence.csv", "quantiles.csv", "quantiles.png", REPORT),
)


class Output:
    """A folder in which the files `names` can be written. Make it before any long work.

    Raises `InputError` if it cannot be written, or holds one of them and `overwrite` is off.
    """

    def __init__(self, destination: Destination, *names: str) -> None:
        self.folder, self.names = destination.out.expanduser(), names
        shown = repr(str(destination.out))
        try:
            taken = [name for name in names if self.path(name).exists()]
            # Try the nearest folder that exists, so that a run that fails leaves nothing behind.
            nearest = next(p for p in (self.folder, *self.folder.parents) if p.exists())
            with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
                probe.write(bytes(4096))
        except OSError as error:
            raise InputError(
                f"Cannot write to {shown}: {error.strerror}. Choose another folder for --out."
            ) from None
        if blocked := [name for name in taken if not self.path(name).is_file()]:
            raise InputError(f"In {shown}, {listing(blocked)} is not a file. Choose another --out.")
        self._replaces = bool(taken)
        if taken and not destination.overwrite:
            raise InputError(
                f"{shown} already holds {listing(taken)}. "
                "Add --overwrite to replace the earlier results, or choose another --out."
            )

    def path(self, name: str) -> Path:
        """Where the file `name` goes."""
        return self.folder / name

    def save(self, name: str, result: Any) -> None:
        """Write a result through its own `save`."""
        result.save(self._ready(name))

    def table(self, name: str, table: "pd.DataFrame | xr.Dataset") -> None:
        """Write a CSV file. A Dataset gets one row for each combination of its coordinates."""
        import numpy as np
        import pandas as pd

        frame = table.copy() if isinstance(table, pd.DataFrame) else tabulate(table)
        text = frame.select_dtypes(exclude=["number", "bool", "datetime"]).columns
        for column in text:
            frame[column] = frame[column].map(_inert)
        with atomic_write(self._ready(name)) as file:
            frame = frame.rename(columns=_inert)
            labels = [*frame.columns, *(pd.unique(frame[_inert(name)]) for name in text)]
            split = any(
                re.search("[;\t]", str(cell)) for cells in labels for cell in np.ravel(cells)
            )
            quoting: Any = csv.QUOTE_NONNUMERIC if split else csv.QUOTE_MINIMAL
            frame.to_csv(file, index=False, quoting=quoting)

    def plot(self, name: str, draw: Any) -> None:
        """Write a PNG file of what `draw()` returns: Axes, an array of them, or a Figure."""
        import matplotlib

        matplotlib.use("Agg")  # no window, and no need of a display
        import matplotlib.pyplot as plt
        import numpy as np

        figure = np.ravel(draw())[0].figure
        try:
            with (
                warnings.catch_warnings(record=True) as caught,
                atomic_write(self._ready(name)) as file,
            ):
                figure.savefig(file, format="png", dpi=160)
        finally:
            plt.close(figure)
        for message in (str(each.message) for each in caught):
            if "missing from font" in message:
                message = "the font lacks some letters. Set `font.family` in your matplotlibrc."
            warn(f"In {name}: {message}")

    def report(self) -> None:
        """Say what was written, and which results of an earlier run still stand beside it."""
        others = [name for name in _RESULTS if name not in self.names and self.path(name).exists()]
        if others and self._replaces:
            warn(
                f"{str(self.folder)!r} also holds {listing(others, len(others))} from an earlier "
                "run. This one did not replace that."
            )
        say(f"\nWrote {', '.join(str(self.path(name)) for name in self.names)}")

    def _ready(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.path(name)


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if not isinstance(cell, str):
        return cell
    return "'" * bool(_FORMULA.match(cell)) + _NEW_CELL.sub("'", cell)
