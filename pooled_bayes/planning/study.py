"""`plan_study`: the design for a question."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pooled_bayes._types import Seed
from pooled_bayes.api.result import Result
from pooled_bayes.errors import InputError
from pooled_bayes.planning.cheapest import MOST_PEOPLE, StudyPlan, compare, people_needed
from pooled_bayes.planning.designs import (
    Designs,
    ResponseDesigns,
    Shares,
    check_sizes,
    describe_sizes,
)
from pooled_bayes.planning.odds_ratio import OddsRatioDesigns, OutcomeGuesses
from pooled_bayes.planning.plan import DESIGNS
from pooled_bayes.planning.question import Question
from pooled_bayes.planning.stating import Guesses, Pooling, in_one_part
from pooled_bayes.validation import check_choice, check_integer, check_positive, make_rng


def plan_study(
    formula: str,
    people: pd.DataFrame,
    *,
    sizes: int | Mapping[int, float] | Sequence[int | Mapping[int, float]],
    coefficient: str | Sequence[str] | None = None,
    table: Mapping[str, Any] | None = None,
    family: str | None = None,
    mean: float | Mapping[float, float] | Callable[[pd.DataFrame], ArrayLike] | None = None,
    effects: Mapping[str, float] | None = None,
    sigma: float | None = None,
    earlier: Result | None = None,
    n_people: int | None = None,
    width: float | None = None,
    relative_error: float | None = None,
    power: float | None = None,
    assay_cost: float = 1.0,
    person_cost: float = 0.0,
    design: str = "homogeneous",
    strata: str | Sequence[str] | None = None,
    weight: str | None = None,
    exposure: str | None = None,
    exposure_family: str = "auto",
    exposure_effects: Mapping[str, float] | None = None,
    prevalence: float | str | None = None,
    assay_sd: float | None = None,
    assay_cv: float | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    level: float = 0.95,
    seed: Seed = None,
    progress: bool | None = None,
) -> StudyPlan:
    """Say how precisely a pooled study will answer a question, or find the cheapest that does.

    Parameters
    ----------
    formula : str
        The `Model` that will be fitted.
    people : DataFrame
        A row for each person, with the formula's variables. Rows are sampled evenly if the study
        takes fewer, and repeated if it takes more.
    sizes : int, dict or list
        The pools' size, or the share of people by size: ``{1: 0.1, 8: 0.9}`` measures a tenth
        alone. With a goal, a list of such designs to choose from.
    coefficient : str or list of str, optional
        The question, as terms of `Result.coefficients`. By default, all but the intercept, or
        those of a pooled exposure.
    table : dict, optional
        Or the question as arguments of `Result.table`: ``{"by": "sex", "statistics": "p95"}``.
    family : str, optional
        As in `Model`. By default that of `earlier`.
    mean : float, dict or callable, optional
        A guess of the average person's mean or prevalence: a number, a few values along the first
        smooth, such as ``{20: 1.5, 60: 4}``, or a function of a table of the formula's variables.
    effects : dict, optional
        Guesses on the link scale of coefficients, which are otherwise zero, and of the sd of each
        random effect: ``{"sex[male]": 0.2, "(1 | site)": 0.3}``.
    sigma : float, optional
        A guess of the sd of people who are otherwise alike; for a positive family, of its
        logarithm.
    earlier : Result, optional
        A fit of a similar study, which supplies the guesses that are not given.
    n_people : int, optional
        Without a goal, how many take part: by default, everybody in `people`.
    width, relative_error, power : float, optional
        The goal, for every quantity of the question: the interval's width, half of that over the
        estimate, or the probability that a coefficient's interval excludes zero.
    assay_cost, person_cost : float
        The cost of one assay, and of recruiting and sampling one person.
    design : {"homogeneous", "random"}
        Whether people who are alike share a pool, or are pooled by chance within `strata`.
    strata : str or list of str, optional
        Columns that no pool mixes. For homogeneous pools, the formula's factors by default.
    weight : str, optional
        The column of the people's survey weights.
    exposure, exposure_family, prevalence
        As in `Model`, to plan for an odds ratio. `people` then has the outcome, and homogeneous
        pools lie within it. `effects` are log odds ratios, and `mean`, `sigma` and `earlier`
        describe the exposure.
    exposure_effects : dict, optional
        The `effects` of the exposure's own formula.
    assay_sd, assay_cv, sensitivity, specificity, level, seed, progress
        As in `Model` and its `fit`. The seed chooses the people and their pools.

    Examples
    --------
    >>> people = pd.DataFrame({"smoker": [0, 1] * 200})
    >>> guesses = {"family": "normal", "mean": 10, "sigma": 2, "effects": {"smoker": 0.6}}
    >>> plan = plan_study("y ~ smoker", people, sizes=4, seed=1, **guesses)
    >>> plan.n_assays, plan.expected[["width", "power"]].round(1).to_dict("records")
    (100, [{'width': 0.8, 'power': 0.8}])
    """
    candidates, entropy = check_sizes(sizes), int(make_rng(seed).integers(2**63))
    if not isinstance(people, pd.DataFrame):
        raise InputError(
            f"`people` must be a DataFrame with a row for each person; got {type(people).__name__}."
        )
    costs = [
        check_positive("assay_cost", assay_cost, or_zero=True),
        check_positive("person_cost", person_cost, or_zero=True),
    ]
    design = check_choice("design", design, DESIGNS)
    pooling = Pooling(people=people, design=design, strata=strata, weight=weight, entropy=entropy)
    goals: dict[str, Any] = {"width": width, "relative_error": relative_error, "power": power}
    asked = partial(Question.checked, coefficient=coefficient, table=table, level=level, **goals)
    guesses = Guesses(
        formula=formula,
        family=family,
        mean=mean,
        effects=effects,
        sigma=sigma,
        earlier=None if earlier is None else in_one_part(earlier),
        given_reading={
            "assay_sd": assay_sd,
            "assay_cv": assay_cv,
            "sensitivity": sensitivity,
            "specificity": specificity,
        },
    )
    designs: Designs
    if exposure is not None:
        check_choice("family", family or "binary", ["binary"])
        outcome = OutcomeGuesses(
            formula=formula, exposure_family=exposure_family, prevalence=prevalence, effects=effects
        )
        # An exposure whose shape the fit will learn is taken to be lognormal.
        true_family = {"auto": None if earlier else "lognormal"}.get(
            exposure_family, exposure_family
        )
        own = replace(guesses, formula=exposure, family=true_family, effects=exposure_effects)
        designs = OddsRatioDesigns(outcome, own, pooling, asked)
    elif exposure_family == "auto" and prevalence is None and exposure_effects is None:
        designs = ResponseDesigns(guesses, pooling, asked)
    else:
        raise InputError(
            "`exposure_family`, `exposure_effects` and `prevalence` belong to `exposure`. Give "
            "that too."
        )
    counts = _counts(designs, candidates, n_people, progress)
    return _plan(designs, candidates, counts, costs)


def _counts(
    designs: Designs, candidates: list[Shares], n_people: int | None, progress: bool | None
) -> list[int | None]:
    """The number of people in each design."""
    if goal := designs.question.goal:
        if n_people is not None:
            raise InputError(f"`{goal}` decides how many people it takes. Leave out `n_people`.")
        return people_needed(designs, candidates, progress)
    if len(candidates) > 1:
        raise InputError(
            "To choose among several `sizes`, give a goal: `width`, `relative_error` or `power`. "
            "For pools of mixed sizes give their shares, as in {1: 0.1, 8: 0.9}."
        )
    if n_people is None:
        return [designs.x.size]
    return [check_integer("n_people", n_people, 1, 10 * MOST_PEOPLE)]


def _plan(
    designs: Designs, candidates: list[Shares], counts: list[int | None], costs: list[float]
) -> StudyPlan:
    comparison, people = compare(designs, candidates, counts, costs), designs.pooling.people
    best = int(comparison["planned"].argmax())
    shares, (fitted, *assumed) = candidates[best], designs.lines
    who, pool = designs.assign(shares, counts[best] or 0)
    return StudyPlan(
        expected=designs.question.answer(designs.expected(shares, who.size)),
        comparison=comparison,
        _people=people.iloc[who] if who.size <= len(people) else None,
        _pool=pool,
        _lines=[
            describe_sizes(shares).capitalize() + f"; {designs.pooling.design}" * (max(shares) > 1),
            f"{fitted}, {100 * designs.question.level:g}% intervals",
            *assumed,
        ],
    )
