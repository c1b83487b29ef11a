"""Write the package's extract from the transport files: see `extract`."""

import sys
from pathlib import Path

import pandas as pd

from pooled_bayes.data.nhanes import extract, tables
from pooled_bayes.data.nhanes.analytes import DEFAULT, find_analytes
from pooled_bayes.data.nhanes.archive import CDC, Archive
from pooled_bayes.data.nhanes.cycles import CYCLES


def make_extract(folder: str | Path | None) -> pd.DataFrame:
    """All cycles, without the shares and the limits, which follow from the other columns."""
    archive, analytes = Archive(folder, None, CDC), find_analytes(DEFAULT)
    cycles = {year: tables.join_files(archive, cycle, analytes) for year, cycle in CYCLES.items()}
    table = pd.concat(cycles, names=["year"]).reset_index("year")
    people = [name for name in table.columns if not name.startswith((*DEFAULT, "volume_share"))]
    measured = [name + part for part in ("", "_lipid", "_below_lod") for name in DEFAULT]
    return table[people + measured].reset_index(drop=True)


if __name__ == "__main__":
    made = make_extract(sys.argv[1] if len(sys.argv) > 1 else None)
    # With no time in it, the same data give the same bytes.
    packing = {"method": "gzip", "mtime": 0}
    made.to_csv(Path(__file__).with_name(extract.FILE), index=False, compression=packing)  # type: ignore[call-overload]
