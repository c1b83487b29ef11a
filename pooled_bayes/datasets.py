"""Real data from the US National Health and Nutrition Examination Survey (NHANES).

The National Center for Health Statistics, CDC, publishes the files. Its data user agreement allows
statistical use and forbids trying to identify anyone.
"""

import os
from collections.abc import Iterable

import pandas as pd

from pooled_bayes.data.nhanes import captions, tables
from pooled_bayes.data.nhanes.analytes import DEFAULT, find_analytes
from pooled_bayes.data.nhanes.archive import CDC, Archive
from pooled_bayes.data.nhanes.cycles import find_cycle, find_stack
from pooled_bayes.errors import InputError

__all__ = ["nhanes_analytes", "nhanes_pfas", "nhanes_pooled"]


def nhanes_pooled(
    cycle: str | int | Iterable[str | int] = "2015-2016",
    analyte: str | Iterable[str] | None = None,
    *,
    analytes: str | Iterable[str] | None = None,
    folder: str | os.PathLike[str] | None = None,
    cache: str | os.PathLike[str] | None = None,
    url: str = CDC,
) -> pd.DataFrame:
    """Serum pools that the CDC mixed, with one row for each person.

    PCB-153, PBDE-47 and DDE come with the package. Other analytes are downloaded once.

    Parameters
    ----------
    cycle : str, int or list
        From "2005-2006" to "2015-2016". The first year will do. A list, or "all", stacks cycles.
    analyte, analytes : str or list, optional
        Two spellings of one option. Names such as "pcb118", the CDC's codes such as "LBC118", a
        whole file ("PCBPOL", "BFRPOL", "PSTPOL" or "DOXPOL"), or "all". `nhanes_analytes` lists
        them. By default "pcb153", "pbde47" and "dde".
    folder : path, optional
        A folder of the transport files, gzipped or not, to read instead of downloading. By default
        the environment variable POOLED_BAYES_NHANES, if it is set. A table saved there earlier, as
        ``nhanes_pooled_2015_2016.csv`` or ``nhanes_pfas_2011_2012.csv``, is read in their place.
    cache : path, optional
        Where downloads are kept. By default POOLED_BAYES_CACHE, or else the user's cache folder.
    url : str
        The server, or a mirror that is laid out as ``url/2015/DataFiles/DEMO_I.xpt``.

    Returns
    -------
    DataFrame
        `pool`, `seqn`, `age` (top-coded at 80, and at 85 in 2005-2006), `sex`, `race`, `pool_size`,
        `survey_weight` and `volume_share`, which is the person's part of the pool's survey weight.
        `stratum` and `psu` are the survey's masked strata, and its clusters within each.

        For each analyte, under the name or code that was given: the pool's value in pg/g of serum,
        ``..._lipid`` in ng/g of lipid (fg/g and pg/g for DOXPOL), and ``..._below_lod``. A flagged
        value is the detection limit over the square root of 2; the limits themselves are in
        ``..._lod`` and ``..._lipid_lod``. Those two are left out when one cycle is asked for with
        the default analytes, or with one of their names outside a list.

        Stacked cycles also have `year`, the cycle's first. `pool` is then 1000 `year` plus the
        CDC's number, `race` has the groups that all the cycles share, and `race_in_cycle` those
        within which the pools were formed.

        Its `attrs` hold the columns' labels and units, which plots and reports take up.

    Examples
    --------
    >>> people = nhanes_pooled("2015-2016")
    >>> len(people), people["pool"].nunique()
    (1989, 265)
    """
    if analyte is not None and analytes is not None:
        raise InputError("`analyte` and `analytes` are the same option. Give only one of them.")
    asked = analytes if analyte is None else analyte
    archive, stack = Archive(folder, cache, url), find_stack(cycle)
    cycles, wanted = (
        stack or [find_cycle(cycle)],
        find_analytes(DEFAULT if asked is None else asked),
    )
    default = asked is None or (isinstance(asked, str) and asked.removesuffix("_lipid") in DEFAULT)
    if default and stack is None:
        table = tables.join_default(archive, cycles[0], wanted)
    else:
        table = tables.join_pooled(archive, cycles, wanted, stacked=stack is not None)
    return captions.of_pooled(wanted).attached(table)


def nhanes_analytes(
    cycle: str | int | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    cache: str | os.PathLike[str] | None = None,
    url: str = CDC,
) -> pd.DataFrame:
    """The analytes that `nhanes_pooled` knows, one to a row.

    Parameters
    ----------
    cycle : str or int, optional
        List only those in this cycle's files, which are then read. Without it no file is needed.
    folder, cache, url
        As in `nhanes_pooled`.

    Returns
    -------
    DataFrame
        `name`, the CDC's `code` and `file`, `description`, and the `unit` and `lipid_unit` that
        `nhanes_pooled` gives. For a cycle, also `n_pools` measured and `n_below_lod` among them.

    Examples
    --------
    >>> nhanes_analytes().set_index("name").loc["pbde47", ["code", "file", "unit"]].tolist()
    ['LBCBR3', 'BFRPOL', 'pg/g']
    """
    archive = Archive(folder, cache, url)
    return tables.list_analytes(archive, None if cycle is None else find_cycle(cycle))


def nhanes_pfas(
    *,
    folder: str | os.PathLike[str] | None = None,
    cache: str | os.PathLike[str] | None = None,
    url: str = CDC,
) -> pd.DataFrame:
    """Serum PFAS of 2011-2012, measured person by person: pool them, and compare with the truth.

    Parameters
    ----------
    folder, cache, url
        As in `nhanes_pooled`.

    Returns
    -------
    DataFrame
        `seqn`, `age` (top-coded at 80), `sex`, `race`, `survey_weight`, and `pfhxs`, `pfos` and
        `pfoa` in ng/mL. A value below the detection limit is that limit over √2.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:  # a saved table stands in for the download
    ...     _ = Path(folder, "nhanes_pfas_2011_2012.csv").write_text("seqn,age,pfos\\n1,40,6.5")
    ...     nhanes_pfas(folder=folder)["pfos"].tolist()
    [6.5]
    """
    return captions.PFAS.attached(tables.join_pfas(Archive(folder, cache, url)))
