"""The folder that a command writes to."""

import csv
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pooled_bayes.cli.options import Destination
from pooled_bayes.cli.staging import Staging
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
REPORT, POSTERIOR, STALE = "report.html", "posterior.nc", ".stale"
# The files that a command writes with some options and not with others.
_RESULTS = (
    *(POSTERIOR, "posterior.png", "bands.csv", "curve.png", "people.csv", "regions.png"),
    *("coefficients.csv", "prevalence.csv", "quantiles.csv", "quantiles.png", REPORT),
)


class Output:
    """A folder in which the files `names` can be written. Make it before any long work.

    Raises `InputError` if it cannot be written, or holds one of them and `overwrite` is off.
    `beside` names the files that the same run publishes in another step.
    """

    def __init__(self, destination: Destination, *names: str, beside: Sequence[str] = ()) -> None:
        self.folder, self.names = destination.out.expanduser(), names
        self._of_this_run = {*names, *beside}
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
        if taken and not destination.overwrite:
            raise InputError(
                f"{shown} already holds {listing(taken)}. "
                "Add --overwrite to replace the earlier results, or choose another --out."
            )
        self._overwrite, self._staging = destination.overwrite, Staging(self.folder)
        _UNPUBLISHED.append(self)

    def path(self, name: str) -> Path:
        """Where the file `name` goes."""
        return self.folder / name

    def staged(self, name: str) -> Path:
        """Where to write it. It stays there until `publish`."""
        return self._staging.path(name)

    def save(self, name: str, result: Any) -> None:
        """Write a result through its own `save`."""
        result.save(self.staged(name))

    def table(self, name: str, table: "pd.DataFrame | xr.Dataset") -> None:
        """Write a CSV file. A Dataset gets one row for each combination of its coordinates."""
        import numpy as np
        import pandas as pd

        frame = table.copy() if isinstance(table, pd.DataFrame) else tabulate(table)
        text = frame.select_dtypes(exclude=["number", "bool", "datetime"]).columns
        for column in text:
            frame[column] = frame[column].map(_inert)
        with atomic_write(self.staged(name)) as file:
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
                atomic_write(self.staged(name)) as file,
            ):
                figure.savefig(file, format="png", dpi=160)
        finally:
            plt.close(figure)
        for message in (str(each.message) for each in caught):
            if "missing from font" in message:
                message = "the font lacks some letters. Set `font.family` in your matplotlibrc."
            warn(f"In {name}: {message}")

    def publish(self) -> None:
        """Move all the files into the folder at once."""
        with self._staging.alone():
            taken = [name for name in self.names if self.path(name).exists()]
            if taken and not self._overwrite:
                raise InputError(
                    f"Another run has written {listing(taken)} to {str(self.folder)!r} meanwhile. "
                    "Give each run its own --out."
                )
            others = [n for n in _RESULTS if n not in self._of_this_run and self.path(n).is_file()]
            # A new fit outdates whatever was made from the earlier one.
            outdated = others if POSTERIOR in taken else []
            for name in outdated:
                self.path(name).replace(self.path(name + STALE))
            self._staging.publish(self.names)
        _UNPUBLISHED.remove(self)
        if taken and others:
            fate = f"Each now ends in {STALE}." if outdated else "This one did not replace that."
            warn(
                f"{str(self.folder)!r} also holds {listing(others, len(others))} from an earlier "
                f"run. {fate}"
            )

    def report(self) -> None:
        """Publish the files, and say so."""
        self.publish()
        say(f"\nWrote {', '.join(str(self.path(name)) for name in self.names)}")

    def abandon(self) -> None:
        """Leave the folder as it was. A posterior took long to make, so that is kept elsewhere."""
        if self._staging.holds(POSTERIOR):
            kept = self._staging.keep() / POSTERIOR
            say(f"The run did not finish. Its fit was kept as {kept}", err=True)
        self._staging.discard()


_UNPUBLISHED: list[Output] = []


@contextmanager
def abandoning_unpublished() -> Iterator[None]:
    """A block around a command, which may fail or be interrupted before it publishes."""
    try:
        yield
    finally:
        while _UNPUBLISHED:
            _UNPUBLISHED.pop().abandon()


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if not isinstance(cell, str):
        return cell
    return "'" * bool(_FORMULA.match(cell)) + _NEW_CELL.sub("'", cell)
