"""One formula and one table as a model for each of many analytes."""

import inspect
import io
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from pooled_bayes.api.model import Model
from pooled_bayes.data.files import load
from pooled_bayes.data.table import ReadOptions
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.formulas.parsing import parse

# In the name of a column that each analyte has one of, this stands for the analyte.
ANALYTE = "{}"
_OWN_COLUMNS = ("below_limit", "above_limit", "detection_limit", "replicates")


def for_any_analyte(formula: str) -> bool:
    """Whether a formula leaves its response open."""
    response, tilde, _ = formula.partition("~")
    return bool(tilde) and (ANALYTE in response or not response.strip())


def formula_of(formula: str, analyte: str) -> str:
    """
    >>> formula_of("~ s(age)", "pcb153"), formula_of("{}_lipid ~ age", "PCB 28")
    ('pcb153 ~ s(age)', '`PCB 28_lipid` ~ age')
    """
    response, _, terms = formula.partition("~")
    column = (response.strip().strip("`") or ANALYTE).replace(ANALYTE, analyte)
    if "`" in column:
        raise InputError(f"A formula cannot name the column {column!r}. Rename it without the `.")
    plain = column.isidentifier() and column.isascii() and column[0] != "_"
    return f"{column if plain else f'`{column}`'} ~ {terms.strip()}"


def arguments_by_analyte(given: Mapping[str, Any]) -> Callable[[str], dict[str, Any]]:
    """A function that gives a reader's arguments for one analyte. A pipe is read only once."""
    named = {
        key: given[key] for key in _OWN_COLUMNS if isinstance(given.get(key), str | list | tuple)
    }
    columns = [
        c for value in named.values() for c in ([value] if isinstance(value, str) else value)
    ]
    if shared := [name for name in columns if ANALYTE not in str(name)]:
        raise InputError(
            f"The column {listing(shared)} cannot serve several analytes. Write {ANALYTE} for the "
            f'analyte in its name, as in below_limit="{ANALYTE}_flag".'
        )
    once = {
        key: load(source)[0]
        for key in ("source", "data", "assays")
        if (isinstance(source := given.get(key), str) and source == "-")
        or isinstance(source, io.IOBase)
    }

    def arguments(analyte: str) -> dict[str, Any]:
        own = {
            key: value.replace(ANALYTE, analyte)
            if isinstance(value, str)
            else [column.replace(ANALYTE, analyte) for column in value]
            for key, value in named.items()
        }
        return {**given, **own, **{key: io.BytesIO(content) for key, content in once.items()}}

    return arguments


def stated_models(
    analytes: Any, formula: Any, data: Any, options: Mapping[str, Any]
) -> tuple[dict[str, Callable[[], Model]], dict[str, Any]]:
    """A function for each analyte that states its model, and the options that are for the fit."""
    if not isinstance(formula, str) or data is None or not for_any_analyte(formula):
        raise InputError(
            'A batch needs both `data` and a `formula` that leaves the response open, such as "~ '
            f's(age) + sex" or "{ANALYTE}_lipid ~ s(age)"; got the formula {formula!r:.80}.'
        )
    listed = isinstance(analytes, Iterable) and not isinstance(analytes, str | Mapping)
    names = list(analytes) if listed else []
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(
            'With a formula, `studies` must list the analytes, as in ["pcb153", "pcb180"]; got '
            f"{analytes!r:.80}."
        )
    parse(formula_of(formula, "analyte"))
    of_fit = inspect.signature(Model.fit).parameters
    stated = {key: value for key, value in options.items() if key not in of_fit}
    if unknown := set(stated) - {
        *inspect.signature(Model).parameters,
        *ReadOptions.__annotations__,
    }:
        raise TypeError(f"fit_batch() got an unexpected keyword argument {min(unknown)!r}")
    arguments = arguments_by_analyte({**stated, "data": data})

    def state(name: str) -> Model:
        return Model(formula_of(formula, name), **arguments(name))

    fitting = {key: value for key, value in options.items() if key in of_fit}
    return {str(name): partial(state, name) for name in names}, fitting
