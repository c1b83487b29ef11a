"""Join the files to tables with one row for each person."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pooled_bayes.data.nhanes.analytes import ANALYTES, DEFAULT, UNITS, Analyte
from pooled_bayes.data.nhanes.archive import Archive
from pooled_bayes.data.nhanes.cycles import CYCLES, RACES, SEXES, Cycle, shared_races
from pooled_bayes.data.nhanes.extract import bundled
from pooled_bayes.data.nhanes.matching import describe_pools, numbered_as_members, person_race
from pooled_bayes.data.nhanes.units import conversion
from pooled_bayes.errors import InputError, listing, warn

_DESIGN = {"stratum": "SDMVSTRA", "psu": "SDMVPSU"}
_PEOPLE = ["pool", "seqn", "age", "sex", "race", "pool_size", "survey_weight", "volume_share"]
_PEOPLE += _DESIGN
_PFAS = {"LBXPFHS": "pfhxs", "LBXPFOS": "pfos", "LBXPFOA": "pfoa"}
# No other file counts the people of PFC_G, so only this number shows that it was cut short.
_PFAS_ROWS = 2177


def join_default(archive: Archive, cycle: Cycle, analytes: Sequence[Analyte]) -> pd.DataFrame:
    """One cycle's table for the three default analytes, or for one, without columns of limits."""
    names, kept = [analyte.name for analyte in analytes], _saved(archive, cycle)
    if kept is not None and any(column.startswith(tuple(names)) for column in kept.columns):
        others = tuple(set(DEFAULT) - set(names))
        return kept[[column for column in kept.columns if not column.startswith(others)]]
    table = join_pooled(archive, [cycle], analytes, stacked=False)
    return table.drop(columns=[f"{name}{part}_lod" for name in names for part in ("", "_lipid")])


def join_pooled(
    archive: Archive, cycles: Sequence[Cycle], analytes: Sequence[Analyte], *, stacked: bool
) -> pd.DataFrame:
    """One row for each pooled person, with the pool's measurements and their limits."""
    tables = {c: _join_cycle(archive, c, _in_folder(archive, c, cycles, analytes)) for c in cycles}
    found = _check_measured(tables, analytes)
    # A dictionary, because a code and its lipid-adjusted code share three of their columns.
    columns = list({_columns(a)[part]: None for part in range(5) for a in found})
    if not stacked:
        return tables[cycles[0]][_PEOPLE + columns]
    table = pd.concat(
        [part.assign(year=cycle.year) for cycle, part in tables.items()], ignore_index=True
    )
    race = table["race"]
    table = table.assign(
        pool=1000 * table["year"] + table["pool"],  # no cycle has more than 303 pools
        race=race.where(race.isin(shared_races(cycles)) | race.isna(), "Other"),
        race_in_cycle=race,
    )
    return table[["year", *_PEOPLE, "race_in_cycle", *columns]]


def list_analytes(archive: Archive, cycle: Cycle | None) -> pd.DataFrame:
    """Every known analyte, or those of one cycle with their counts of pools."""
    rows = [(a.name, a.code, a.file, a.description, *UNITS[a.file]) for a in ANALYTES]
    table = pd.DataFrame(
        rows, columns=["name", "code", "file", "description", "unit", "lipid_unit"]
    )
    if cycle is None:
        return table
    files = {file: archive.table(file, cycle, []) for file in _at_hand(archive, cycle, ANALYTES)}
    counts = [
        (a.name, files[a.file][a.code].count(), int(files[a.file][a.variables[2]].eq(1).sum()))
        for a in ANALYTES
        if a.file in files and set(a.variables) <= set(files[a.file])
    ]
    return table.merge(pd.DataFrame(counts, columns=["name", "n_pools", "n_below_lod"]))


def join_pfas(archive: Archive) -> pd.DataFrame:
    """One row for each person of 2011-2012 whose serum was measured."""
    cycle = CYCLES[2011]
    if (kept := archive.joined("pfas", cycle)) is not None:
        return kept
    people = archive.table("PFC", cycle, ["SEQN", "WTSA2YR", *_PFAS])
    if len(people) < _PFAS_ROWS:
        archive.refuse(["PFC"], cycle, f"it has {len(people):,} of {_PFAS_ROWS:,} rows")
    people = people.dropna(subset=list(_PFAS), how="all")
    people = _with_traits(archive, cycle, people, ["RIDAGEYR", "RIAGENDR", cycle.race])
    people = people.sort_values("SEQN", ignore_index=True)
    common = {
        "seqn": people["SEQN"].astype(int),
        "age": people["RIDAGEYR"].astype(int),
        "sex": people["RIAGENDR"].map(SEXES),
        "race": people[cycle.race].map(RACES[cycle.race]),
        "survey_weight": people["WTSA2YR"],
    }
    return pd.DataFrame(common | {ours: people[theirs] for theirs, ours in _PFAS.items()})


def _in_folder(
    archive: Archive, cycle: Cycle, cycles: Sequence[Cycle], analytes: Sequence[Analyte]
) -> list[Analyte]:
    """Without those whose file the folder has for other cycles only, which are reported as gaps."""
    gaps = {
        file
        for file in {analyte.file for analyte in analytes}
        if archive.lacks(file, cycle)
        and not archive.lacks("POOLTF", cycle)
        and not all(archive.lacks(file, other) for other in cycles)
    }
    return [analyte for analyte in analytes if analyte.file not in gaps]


def _join_cycle(archive: Archive, cycle: Cycle, analytes: Sequence[Analyte]) -> pd.DataFrame:
    """One cycle's people, and the columns of those of `analytes` that it measured."""
    saved = _from_saved(_saved(archive, cycle), analytes)
    return join_files(archive, cycle, analytes) if saved is None else saved


def _saved(archive: Archive, cycle: Cycle) -> pd.DataFrame | None:
    """The table in the user's folder, or without a folder the package's own."""
    if not archive.has_folder:
        table = bundled(cycle)
        table.insert(list(table).index("survey_weight") + 1, "volume_share", _shares(table))
        return table
    kept = archive.joined("pooled", cycle)
    if kept is None or "seqn" not in kept or set(_DESIGN) & set(kept):
        return kept
    joined = kept.merge(bundled(cycle)[["seqn", *_DESIGN]], how="left")
    return joined[list(dict.fromkeys([*(c for c in _PEOPLE if c in joined), *joined]))]


def _shares(people: pd.DataFrame) -> pd.Series:
    return people["survey_weight"] / people.groupby("pool")["survey_weight"].transform("sum")


def join_files(archive: Archive, cycle: Cycle, analytes: Sequence[Analyte]) -> pd.DataFrame:
    """One cycle's table, from the transport files."""
    members = archive.table("POOLTF", cycle, ["SEQN", "SAMPLEID", cycle.weight])
    members = members.dropna(subset="SAMPLEID")  # chosen for the subsample, but never pooled
    traits = ["RIDAGEYR", "RIAGENDR", person_race(cycle), *_DESIGN.values()]
    people = _with_traits(archive, cycle, members, traits)
    people = people.sort_values(["SAMPLEID", "SEQN"], ignore_index=True)
    described = describe_pools(people, cycle)
    measured, doubtful = dict[str, pd.Series](), []
    for file in _at_hand(archive, cycle, analytes):
        pools = archive.table(
            file, cycle, ["SAMPLEID", "RIAGENDR", "RIDAGGRP", "RIANSMP", cycle.race]
        )
        numbered = numbered_as_members(archive, cycle, file, pools, described)
        rows = numbered.reindex(people["SAMPLEID"]).reset_index(drop=True)
        for analyte in analytes:
            if analyte.file == file and set(analyte.variables) <= set(pools):
                to_serum, to_lipid, vouched = conversion(pools, analyte)
                serum, lipid, flag = (rows[variable] for variable in analyte.variables)
                measured |= _measured(analyte, serum * to_serum, lipid * to_lipid, flag)
                doubtful += [] if vouched else [analyte.column]
    if doubtful:
        warn(
            f"Cannot vouch for the units of {listing(doubtful)} in {cycle}: the file's labels "
            "state none, or do not fit its values. Check them in the CDC's codebook before you "
            "compare cycles."
        )
    own = described.loc[people["SAMPLEID"]].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "pool": people["SAMPLEID"].astype(int),
            "seqn": people["SEQN"].astype(int),
            "age": people["RIDAGEYR"].astype(int),
            "sex": own["RIAGENDR"].map(SEXES),
            "race": own["race"].map(RACES[cycle.race]),
            "pool_size": own["RIANSMP"].astype(int),
            "survey_weight": people[cycle.weight],
        }
    )
    design = {ours: people[theirs].astype(int) for ours, theirs in _DESIGN.items()}
    return pd.concat([table.assign(volume_share=_shares, **design), pd.DataFrame(measured)], axis=1)


def _from_saved(saved: pd.DataFrame | None, analytes: Sequence[Analyte]) -> pd.DataFrame | None:
    """The same from a saved table, if it has every analyte under its name or its code."""
    if saved is None or not set(_PEOPLE) <= set(saved):
        return None
    table = {name: saved[name] for name in _PEOPLE}
    for analyte in analytes:
        spellings = ([s, f"{s}_lipid", f"{s}_below_lod"] for s in (analyte.name, analyte.code))
        if (columns := next((c for c in spellings if set(c) <= set(saved)), None)) is None:
            return None
        table |= _measured(analyte, *(saved[column] for column in columns))
    return pd.DataFrame(table)


def _columns(analyte: Analyte) -> tuple[str, ...]:
    serum, lipid = analyte.column, analyte.lipid_column
    return serum, lipid, f"{serum}_below_lod", f"{serum}_lod", f"{lipid}_lod"


def _measured(
    analyte: Analyte, serum: pd.Series, lipid: pd.Series, flag: pd.Series
) -> dict[str, pd.Series]:
    flag = flag.where(serum.notna())
    # The CDC publishes a limit over √2 to four digits at most, so three undo its rounding.
    limits = (
        (np.sqrt(2) * values.where(flag == 1)).map(lambda limit: float(f"{limit:.3g}"))
        for values in (serum, lipid)
    )
    return dict(zip(_columns(analyte), (serum, lipid, flag, *limits), strict=True))


def _at_hand(archive: Archive, cycle: Cycle, analytes: Sequence[Analyte]) -> list[str]:
    """The files to read. Of all four, those that a local folder lacks are left out."""
    files = list(dict.fromkeys(analyte.file for analyte in analytes))
    absent = [file for file in files if archive.lacks(file, cycle)]
    if absent and len(absent) < len(files) == len(UNITS):
        warn(f"The folder has no {listing(absent)} for {cycle}, so those analytes are left out.")
        return [file for file in files if file not in absent]
    return files


def _with_traits(
    archive: Archive, cycle: Cycle, people: pd.DataFrame, traits: Sequence[str]
) -> pd.DataFrame:
    everyone = archive.table("DEMO", cycle, ["SEQN", *traits])
    joined = people.merge(everyone[["SEQN", *traits]], on="SEQN", validate="1:1")
    if lost := len(people) - len(joined):
        archive.refuse(["DEMO"], cycle, f"it lacks {lost:,} of the {len(people):,} people")
    return joined


def _check_measured(
    tables: dict[Cycle, pd.DataFrame], analytes: Sequence[Analyte]
) -> list[Analyte]:
    """Those of `analytes` that some cycle measured."""
    found = [a for a in analytes if any(a.column in table for table in tables.values())]
    if absent := [a.column for a in analytes if a not in found and (a.named or not found)]:
        raise InputError(
            f"The files of {', '.join(map(str, tables))} do not hold {listing(absent)}. "
            "`pb.datasets.nhanes_analytes(cycle)` lists what a cycle measured."
        )
    for cycle, table in tables.items():
        if gaps := [a.column for a in found if a.column not in table]:
            warn(f"The files of {cycle} do not hold {listing(gaps)}, so those cells are empty.")
    return found
