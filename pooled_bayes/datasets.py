"""Real data from the US National Health and Nutrition Examination Survey (NHANES).

The National Center for Health Statistics, CDC, publishes the files. Its data user agreement allows
statistical use and forbids trying to identify anyone.
"""

import os

import pandas as pd

from pooled_bayes.data import nhanes
from pooled_bayes.validation import check_choice

__all__ = ["nhanes_pfas", "nhanes_pooled"]


def nhanes_pooled(
    cycle: str | int = "2015-2016",
    analyte: str | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    cache: str | os.PathLike[str] | None = None,
    url: str = nhanes.CDC,
) -> pd.DataFrame:
    """Serum pools that the CDC mixed, with one row for each person, ready for `read_pools`.

    Parameters
    ----------
    cycle : str or int
        From "2005-2006" to "2015-2016". The first year will do.
    analyte : {"pcb153", "pbde47", "dde"}, optional
        All three by default.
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
        `pool`, `seqn`, `age`, `sex`, `race`, `pool_size`, `survey_weight` and `volume_share`, which
        is the person's part of the pool's survey weight. For each analyte, the pool's value in pg/g
        of serum, ``..._lipid`` in ng/g of lipid, and ``..._below_lod``. A flagged value is the
        CDC's stand-in, the detection limit over the square root of 2.
    """
    analytes = list(nhanes.ANALYTES)
    if analyte is not None:
        analytes = [check_choice("analyte", str(analyte).removesuffix("_lipid"), analytes)]
    return nhanes.join_pooled(
        nhanes.Archive(folder, cache, url), nhanes.find_cycle(cycle), analytes
    )


def nhanes_pfas(
    *,
    folder: str | os.PathLike[str] | None = None,
    cache: str | os.PathLike[str] | None = None,
    url: str = nhanes.CDC,
) -> pd.DataFrame:
    """Serum PFAS of 2011-2012, measured person by person: pool them, and compare with the truth.

    Parameters
    ----------
    folder, cache, url
        As in `nhanes_pooled`.

    Returns
    -------
    DataFrame
        `seqn`, `age`, `sex`, `race`, `survey_weight`, and `pfhxs`, `pfos` and `pfoa` in ng/mL. A
        value below the detection limit is that limit over the square root of 2.
    """
    return nhanes.join_pfas(nhanes.Archive(folder, cache, url))
