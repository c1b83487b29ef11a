"""`plan_study`, and the plan that it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints, Seed
from pooled_bayes.api.model import Model
from pooled_bayes.api.result import Result
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.reading import read_study
from pooled_bayes.errors import InputError, format_number, listing, warn
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.formulas.building import specify
from pooled_bayes.model.formulas.parsing import column_kinds, parse
from pooled_bayes.model.specification import Specification
from pooled_bayes.planning.assignment import make_sheet
from pooled_bayes.planning.designs import Designs, Shares, check_sizes, describe_sizes
from pooled_bayes.planning.guess import assay_error, check_earlier
from pooled_bayes.planning.people import OWN_HEADINGS
from pooled_bayes.planning.plan import DESIGNS
from pooled_bayes.planning.question import Question
from pooled_bayes.planning.search import fewest_people
from pooled_bayes.planning.truth import guess_truth, main_number
from pooled_bayes.progress import progress_bar
from pooled_bayes.validation import check_choice, check_integer, check_positive, make_rng, several

# A search stops here, where one design takes some tens of seconds.
MOST_PEOPLE = 100_000
# A number with no more values than this, such as a dose or a survey's year, makes strata.
_FEW_VALUES = 10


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
    assay_sd: float | None = None,
    assay_cv: float | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    level: float = 0.95,
    seed: Seed = None,
    progress: bool | None = None,
) -> "StudyPlan":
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
        The question, as terms of `Result.coefficients`. By default, all but the intercept.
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
    check_choice("design", design, DESIGNS)
    costs = [
        check_positive("assay_cost", assay_cost, or_zero=True),
        check_positive("person_cost", person_cost, or_zero=True),
    ]
    earlier = None if earlier is None else _in_one_part(check_earlier(earlier))
    reading = _reading(
        earlier,
        assay_sd=assay_sd,
        assay_cv=assay_cv,
        sensitivity=sensitivity,
        specificity=specificity,
    )
    spec = _unmeasured(formula, people, _family(family, earlier))
    goals = {"width": width, "relative_error": relative_error, "power": power}
    question = Question.checked(spec.linear.names, coefficient, table, level, **goals)
    if question.goal is None and len(candidates) > 1:
        raise InputError(
            "To choose among several `sizes`, give a goal: `width`, `relative_error` or `power`. "
            "For pools of mixed sizes give their shares, as in {1: 0.1, 8: 0.9}."
        )
    if question.goal and n_people is not None:
        raise InputError(
            f"`{question.goal}` decides how many people it takes. Leave out `n_people`."
        )
    truth, assumed = guess_truth(spec, mean=mean, effects=effects, sigma=sigma, earlier=earlier)
    simulated = people.assign(**{spec.pools.names["response"]: truth.simulate(spec)})
    model = Model(formula, simulated, size=1, family=spec.family.name, **reading)
    x, stratum = _alike(spec, question, people, design, strata)
    designs = Designs(model, spec.pools, truth, question, x, stratum, design, entropy)

    if question.goal is None:
        count = (
            len(people)
            if n_people is None
            else check_integer("n_people", n_people, 1, 10 * MOST_PEOPLE)
        )
        counts: list[int | None] = [count]
    else:
        counts = _search(designs, candidates, progress)
    comparison = _compare(designs, candidates, counts, costs)
    best = int(comparison["planned"].argmax())
    who, pool = designs.assign(candidates[best], counts[best] or 0)
    assumed[0] += "".join(f"; {name} {np.ravel(v)[0]:.3g}" for name, v in reading.items())
    return StudyPlan(
        expected=question.answer(designs.bounded(candidates[best], who.size)),
        comparison=comparison,
        _people=people.iloc[who] if who.size <= len(people) else None,
        _pool=pool,
        _lines=[
            describe_sizes(candidates[best]).capitalize()
            + f"; {design}" * (max(candidates[best]) > 1),
            f"{formula}, {spec.family.name} family, {100 * level:g}% intervals",
            *assumed,
        ],
    )


def _in_one_part(earlier: Result) -> Result:
    """A fit of two parts is made again, with a family that a study can be planned for."""
    if not (family := earlier._posterior.spec.family).one_part:
        return earlier
    warn(
        f"A study cannot be planned for the {family.name} family. This plan is for the "
        f"{family.one_part} family, fitted to the earlier pools, so use it for means only."
    )
    return earlier.model._with_one_part().fit(0, "laplace", progress=False)


def _family(family: str | None, earlier: Result | None) -> str:
    theirs = None if earlier is None else check_earlier(earlier).options["model"]["family"]
    planned = [name for name, kind in FAMILIES.items() if not kind.one_part]
    if family is None and theirs is None:
        raise InputError(f"Give the `family` that will be fitted: {listing(planned, 10)}.")
    if theirs and family not in (None, theirs):
        raise InputError(
            f"The earlier fit has the {theirs} family. Leave out `family`, or fit that study again."
        )
    return check_choice("family", family or theirs, planned)


def _reading(earlier: Result | None, **given: float | None) -> dict[str, Any]:
    """How the pools will be read: as given, or else as in the earlier fit."""
    theirs: dict[str, Any] = {}
    if earlier is not None:
        theirs = check_earlier(earlier).options["model"].get("reading", {}) | assay_error(earlier)
    found = {name: theirs.get(name) if value is None else value for name, value in given.items()}
    return {name: value for name, value in found.items() if value is not None}


def _unmeasured(formula: str, people: pd.DataFrame, family: str) -> Specification:
    """The formula's terms for these people, each alone and with a placeholder for a value."""
    if not isinstance(people, pd.DataFrame):
        raise InputError(
            f"`people` must be a DataFrame with a row for each person; got {type(people).__name__}."
        )
    parsed = parse(formula)
    response = str(parsed.response)
    pools = read_study(
        people.assign(**{response: 1.0}),
        response=response,
        columns=parsed.columns,
        kinds=column_kinds(parsed),
        size=1,
    )
    return specify(pools, parsed, FAMILIES[family], FAMILIES[family].priors)[0]


def _alike(
    spec: Specification, question: Question, people: pd.DataFrame, design: str, strata: Any
) -> tuple[Floats, Ints]:
    """The number along which people are pooled, and their strata.

    A pool that mixes a variable's values says less of its effect, so a coefficient's own number
    comes before the smooth's.
    """
    table = spec.pools.table
    numbers = [n for n in table if table[n].dtype.kind in "fM" and table[n].nunique() > _FEW_VALUES]
    products = [p for p in spec.linear.products if set(p.names) & set(question.coefficients)]
    asked = [name for p in products for variable in p.variables for name in variable.columns]
    along = next((name for name in (*asked, main_number(spec), *numbers) if name in numbers), None)
    x = np.zeros(len(table)) if along is None else as_numbers(table[along])
    if strata is None:
        keys = table.drop(columns=numbers if design == "homogeneous" else list(table))
    else:
        keys = people[[check_choice("strata", name, people.columns) for name in several(strata)]]
    if keys.isna().any(axis=None):
        raise InputError("`strata` has missing values. Fill them in, or leave those people out.")
    if keys.columns.empty:
        return x, np.zeros(len(table), np.intp)
    return x, np.asarray(keys.groupby(list(keys), observed=True).ngroup(), np.intp)


def _search(designs: Designs, candidates: list[Shares], progress: bool | None) -> list[int | None]:
    """The fewest people for each design, or None where it cannot reach the goal."""
    start, question = designs.x.size, designs.question
    first = designs.own({1: 1.0}, start)
    if question.goal == "power" and (nil := first["estimate"].abs() < 0.02 * first["sd"]).any():
        raise InputError(
            f"The effect of {listing(first['term'][nil])} is taken to be zero, or nearly. Guess it "
            "in `effects`, or name another `coefficient`."
        )
    counts, most = [], max(MOST_PEOPLE, start)
    with progress_bar("Comparing designs", len(candidates), progress) as advance:
        for shares in candidates:
            counts.append(fewest_people(partial(designs.shortfall, shares), start, most))
            start = counts[-1] or start
            advance(1)
    if not any(counts):
        raise InputError(
            f"No design reaches {question} with up to {most:,} people. Ask for less. A percentile "
            "may need smaller pools or people measured alone, as in sizes={1: 0.2, 8: 0.8}, and a "
            "trait of a random effect's groups needs more groups."
        )
    return counts


def _compare(
    designs: Designs, candidates: list[Shares], counts: list[int | None], costs: list[float]
) -> pd.DataFrame:
    rows = []
    for shares, n in zip(candidates, counts, strict=True):
        assays = n and int(designs.assign(shares, n)[1].max()) + 1
        cost = np.nan if n is None else float(np.dot(costs, [assays or 0, n]))
        rows.append((describe_sizes(shares), n, assays, cost))
    table = pd.DataFrame(rows, columns=["sizes", "n_people", "n_assays", "cost"])
    table = table.astype({"n_people": "Int64", "n_assays": "Int64"})
    return table.assign(planned=table.index == table["cost"].idxmin())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudyPlan:
    """A design, and the answer to expect from it.

    Attributes
    ----------
    expected : DataFrame
        A row for each quantity of the question, with its `estimate`, `sd` and interval's `width`.
        A coefficient has its `power`, and a table's cell its `relative_error`.
    n_people, n_assays : int
    cost : float
    comparison : DataFrame
        `n_people`, `n_assays` and `cost` for each of `sizes`, blank where it cannot reach the
        goal. `planned` marks the cheapest.
    sheet : DataFrame
        The people who take part, pool by pool. The pools are numbered in a random order, in which
        they should be assayed.
    """

    expected: pd.DataFrame
    comparison: pd.DataFrame
    _people: pd.DataFrame | None
    _pool: Ints
    _lines: list[str]

    @property
    def n_people(self) -> int:
        return int(self._pool.size)

    @property
    def n_assays(self) -> int:
        return int(self._pool.max()) + 1

    @property
    def cost(self) -> float:
        return float(self.comparison["cost"].min())

    @property
    def sheet(self) -> pd.DataFrame:
        if self._people is None:
            raise InputError(
                f"The plan takes {self.n_people:,} people, and `people` lists fewer. Once they are "
                "recruited, plan again with their table to have the sheet."
            )
        if twice := [name for name in OWN_HEADINGS if name in self._people]:
            raise InputError(
                f"The sheet would have two columns called {listing(twice)}. Rename yours."
            )
        return make_sheet(self._people, self._pool)

    def __repr__(self) -> str:
        title = (
            f"Plan: {self.n_people:,} people and {self.n_assays:,} assays, at a cost of "
            f"{self.cost:,.6g}"
        )
        tables = [self.expected.to_string(index=False, float_format=format_number)]
        if len(self.comparison) > 1:
            shown = self.comparison.drop(columns="planned").astype(
                dict.fromkeys(["n_people", "n_assays"], float)
            )
            tables.append(shown.to_string(index=False, float_format="{:,.6g}".format, na_rep="-"))
            if shown["cost"].isna().any():
                tables.append("A design with dashes cannot reach the goal.")
        return "\n\n".join(["\n".join([title, *(f"  {line}" for line in self._lines)]), *tables])
