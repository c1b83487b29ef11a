"""A specification from its study and its settings, which are plain JSON and can be stored."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.exposure import people_of
from pooled_bayes.model.expressions import quote_column
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.formulas.building import completed, specify, term_settings
from pooled_bayes.model.formulas.completion import with_design
from pooled_bayes.model.formulas.parsing import Formula, parse, response_of
from pooled_bayes.model.matched_sets import INTERCEPT_SD
from pooled_bayes.model.priors import stored_priors
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.survey_design import SurveyDesign


def from_settings(pools: Pools, settings: Mapping[str, Any]) -> Specification:
    """The model that `settings` state. Its own `settings` are complete, and rebuild the same."""
    formula, dispersion = _formulas(settings)
    exposure = None
    if "exposure" in settings:
        exposure = from_settings(pools, settings["exposure"])
        pools = people_of(pools, str(formula.response))
    formula = completed(formula, pools.table)
    spec, dispersion = specify(
        pools,
        formula,
        _family(settings),
        stored_priors(settings["priors"]),
        dispersion,
        settings.get("terms"),
        merge_rows=exposure is None,
        **settings["reading"],
    )
    expanded = {"mean": formula.codes, **({"dispersion": dispersion.codes} if dispersion else {})}
    spec.exposure, spec.design = exposure, SurveyDesign.of(settings)
    if exposure:
        exposure.is_exposure = True
    spec.design.set_priors(spec.random_terms)
    if settings.get("matched"):
        spec.linear.narrow_intercept(INTERCEPT_SD)
        spec.set_units(spec.units)
    spec.settings = {
        **settings,
        "dispersion": dispersion and dispersion.text,
        "expanded": expanded,
        "terms": term_settings(spec),
    }
    return spec


def with_random_effect(spec: Specification, column: str, values: Any) -> Specification:
    """The same model with a further column, whose levels have random effects on the mean."""
    pools = replace(spec.pools, table=spec.pools.table.assign(**{column: pd.Categorical(values)}))
    expanded = spec.settings["expanded"]
    longer = {**expanded, "mean": [*expanded["mean"], f"(1 | {quote_column(column)})"]}
    return from_settings(pools, {**spec.settings, "expanded": longer})


def _family(settings: Mapping[str, Any]) -> Family:
    name, link = settings["family"], settings.get("link")
    if name not in FAMILIES:
        raise InputError(
            f"This fit has the family {name!r}, which is not registered here. Open it in Python "
            "after importing the module that defines it, or upgrade pooled_bayes."
        )
    return FAMILIES[name] if link is None else FAMILIES[name].with_link(link)


def _formulas(settings: Mapping[str, Any]) -> tuple[Formula, Formula | None]:
    """Those of the mean and the dispersion. Once a model is stated, its list of terms stands for
    their text, so that a saved fit never depends on how a later release reads that."""
    text, dispersion = settings["formula"], settings["dispersion"]
    if (expanded := settings.get("expanded")) is None:
        mean = with_design(parse(text), SurveyDesign.of(settings))
        return mean, None if dispersion is None else parse(dispersion, response=False)
    mean = Formula.from_codes(text, response_of(text), expanded["mean"])
    if dispersion is None:
        return mean, None
    return mean, Formula.from_codes(dispersion, None, expanded["dispersion"])
