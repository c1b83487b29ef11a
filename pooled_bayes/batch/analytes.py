"""One formula and one table as a model for each of many analytes."""

import inspect
import io
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from pooled_bayes.api.model import Model
from pooled_bayes.data.files import load
from pooled_bayes.data.sums import ANALYTE
from pooled_bayes.data.table import ReadOptions
from pooled_bayes.errors import InputError, MissingColumnError, listing
from pooled_bayes.model.formulas.parsing import parse
from pooled_bayes.validation import several

_OWN_COLUMNS = ("below_limit", "above_limit", "detection_limit", "replicates")


def for_any_analyte(formula: str) -> bool:
    """Whether a formula leaves its response open."""
    response, tilde, _ = formula.partition("~")
    return bool(tilde) and (ANALYTE in response or not response.strip())


def formula_of(formula: str, *analytes: str) -> str:
    """That of one analyte, or of the sum of several.

    >>> formula_of("~ s(age)", "dde", "ddt"), formula_of("{}_lipid ~ age", "PCB 28")
    ('dde + ddt ~ s(age)', '`PCB 28_lipid` ~ age')
    """
    response, _, terms = formula.partition("~")
    columns = [(response.strip().strip("`") or ANALYTE).replace(ANALYTE, name) for name in analytes]
    return f"{' + '.join(map(_quoted, columns))} ~ {terms.strip()}"


def _quoted(column: str) -> str:
    if "`" in column:
        raise InputError(f"A formula cannot name the column {column!r}. Rename it without the `.")
    plain = column.isidentifier() and column.isascii() and column[0] != "_"
    return column if plain else f"`{column}`"


def arguments_by_analyte(given: Mapping[str, Any]) -> Callable[..., dict[str, Any]]:
    """A function that gives a reader's arguments for one analyte, or for the sum of several. A pipe
    is read only once."""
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

    def arguments(*analytes: str) -> dict[str, Any]:
        own: dict[str, Any] = {
            key: [column.replace(ANALYTE, name) for column in several(value) for name in analytes]
            for key, value in named.items()
        }
        if len(analytes) == 1:
            own |= {key: own[key][0] for key, value in named.items() if isinstance(value, str)}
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
    sums = _named_analytes(analytes)
    parse(formula_of(formula, "analyte"))
    of_fit = inspect.signature(Model.fit).parameters
    stated = {key: value for key, value in options.items() if key not in of_fit}
    if unknown := set(stated) - {
        *inspect.signature(Model).parameters,
        *ReadOptions.__annotations__,
    }:
        raise TypeError(f"fit_batch() got an unexpected keyword argument {min(unknown)!r}")
    arguments = arguments_by_analyte({**stated, "data": data})

    def state(*parts: str) -> Model:
        return Model(formula_of(formula, *parts), **arguments(*parts))

    fitting = {key: value for key, value in options.items() if key in of_fit}
    return {name: partial(column_or_sum, state, *parts) for name, parts in sums.items()}, fitting


def column_or_sum(state: Callable[..., Model], *parts: str) -> Model:
    """`state` of these analytes. A name such as "a + b" is a sum unless a column has it, as that of
    analytes which elute together may."""
    try:
        return state(*parts)
    except MissingColumnError:
        if len(parts) > 1 or "+" not in parts[0]:
            raise
    return state(*(part.strip() for part in parts[0].split("+")))


def _named_analytes(analytes: Any) -> dict[str, list[str]]:
    """The name of each fit, with the analytes that it sums."""

    def names(given: Any) -> list[str]:
        listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
        if not listed or not all(isinstance(name, str) and name for name in listed):
            raise InputError(
                'With a formula, `studies` must list the analytes, as in ["pcb153", "dde + ddt"], '
                f'or name their sums, as in {{"total": ["dde", "ddt"]}}; got {analytes!r:.80}.'
            )
        return list(map(str, listed))

    if not isinstance(analytes, Mapping):
        return {name: [name] for name in names(analytes)}
    given = {name: analytes[name] for name in names(analytes)}
    return {name: names([own] if isinstance(own, str) else own) for name, own in given.items()}
