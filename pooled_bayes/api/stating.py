"""From the arguments of `Model` to a specification: read the study, and choose the family."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.answers.one_sided import OneSided
from pooled_bayes.api.references import with_informative_references
from pooled_bayes.data.captions import Captions
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.reading import read_study
from pooled_bayes.data.sources import Source
from pooled_bayes.data.table import ReadOptions, Table
from pooled_bayes.errors import InputError, listing
from pooled_bayes.estimators.latent.survey import warn_of_weights_within
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.families.registry import FAMILIES, choose_family
from pooled_bayes.model.formulas.building import warn_of_shared_labels
from pooled_bayes.model.formulas.completion import with_design
from pooled_bayes.model.formulas.parsing import Formula, column_kinds, parse, response_columns
from pooled_bayes.model.priors import Priors, check_priors
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings
from pooled_bayes.model.survey_design import SurveyDesign
from pooled_bayes.model.suspicions import warn_of_gaps_in, warn_of_strays_in
from pooled_bayes.validation import check_choice, several

_SUNDAY = 6


@dataclass(frozen=True, kw_only=True)
class StudyTables:
    """Where the study is. `layout` names its columns, under the arguments of `read_study`."""

    data: Source
    assays: Source | None
    layout: Mapping[str, Any]
    options: ReadOptions
    captions: Captions = field(default_factory=Captions)


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The model of a pooled variable. `observation` has the options of its observation model."""

    formula: str
    family: str
    link: str | None
    dispersion: str | None
    priors: Priors | None
    observation: Mapping[str, Any]
    design: SurveyDesign = SurveyDesign()  # noqa: RUF009


@dataclass(frozen=True)
class FurtherColumns:
    """Those of another `formula`. A member may lack those that have `readers`."""

    formula: Formula | None = None
    readers: Callable[[Sequence[str]], dict[str, Callable[[Table], Any]]] = field(
        default=lambda needed: {}
    )


def state(
    tables: StudyTables, assumed: Assumptions, further: FurtherColumns | None = None
) -> Specification:
    """The model of the pools. Refuses one that cannot be fitted, and warns of a doubtful one."""
    check_choice("family", assumed.family, ["auto", *FAMILIES])
    pools = _read(tables, assumed, further or FurtherColumns())
    takes_hurdle = further is None and assumed.observation["assay_sd"] is None
    argument = "family" if further is None else "exposure_family"
    family = choose_family(assumed.family, pools, takes_hurdle=takes_hurdle, argument=argument)
    family.require_suited(pools)
    settings = {
        "formula": assumed.formula,
        "dispersion": assumed.dispersion,
        "family": family.name,
        "family_asked": assumed.family,
        "priors": asdict(check_priors(assumed.priors, family.priors)),
        "reading": _observation_options(family, assumed.observation),
        "link": assumed.link,
        "design": asdict(assumed.design),
        "layout": {name: _as_json(value) for name, value in tables.layout.items()},
        "date_order": _date_order(tables.options.get("date_order"), pools.table),
    }
    assumed.design.require_several(pools.table)
    spec = with_informative_references(from_settings(pools, settings))
    spec.validate()
    warn_of_shared_labels(spec, several(tables.layout["pool"]))
    warn_of_gaps_in(spec)
    warn_of_strays_in(spec)
    warn_of_weights_within(pools)
    for cells in OneSided.found_in(spec):
        cells.warn()
    return spec


def _read(tables: StudyTables, assumed: Assumptions, further: FurtherColumns) -> Pools:
    mean = with_design(parse(assumed.formula), assumed.design)
    dispersion = None if assumed.dispersion is None else parse(assumed.dispersion, response=False)
    columns = [*mean.columns, *(dispersion.columns if dispersion else ())]
    responses = response_columns(assumed.formula)
    if both := [name for name in responses if name in columns]:
        raise InputError(f"{both[0]!r} is the response, so it cannot be a term too. Leave it out.")
    pools = read_study(
        tables.data,
        response=responses,
        columns=columns,
        incomplete=further.readers(columns),
        kinds=column_kinds(mean, dispersion, further.formula),
        assays=tables.assays,
        binary=assumed.family != "auto" and FAMILIES[assumed.family].reads_words,
        **tables.layout,
        **tables.options,
    )
    captions = (pools.captions | tables.captions).with_sum(pools.names["response"], responses)
    return replace(pools, captions=captions | tables.captions)


def _observation_options(family: Family, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were given, all of which the family must take."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in (name for name in given if name not in family.options):
        others = [other.name for other in FAMILIES.values() if name in other.options]
        raise InputError(
            f"The {family.name} family takes no `{name}`. Leave it out, or choose a `family` that "
            f"does: {listing(others)}."
        )
    return given


def _as_json(value: Any) -> Any:
    return value if isinstance(value, str | int | float | None) else list(value)


def _date_order(given: str | None, table: pd.DataFrame) -> str | None:
    """As it was used. Weeks that ISO 8601 lacks were read as the CDC's, which begin on Sundays."""
    dates = [column for _, column in table.items() if column.dtype.kind == "M"]
    on_sundays = any(np.all(column.dt.day_of_week == _SUNDAY) for column in dates)
    return "mmwr" if given == "yw" and on_sundays else given
