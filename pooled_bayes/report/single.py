"""The report of one fit: its sections, in order."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from pooled_bayes.collecting import collected_warnings
from pooled_bayes.errors import InputError
from pooled_bayes.report import estimates, exposure, figures, findings, tables, verdict
from pooled_bayes.report.analysis import Analysis
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.document import Block, Document, Figure, Section, Text, attempt
from pooled_bayes.report.methods import methods
from pooled_bayes.report.reproduction import reproduction
from pooled_bayes.report.study import study
from pooled_bayes.report.subject import Subject
from pooled_bayes.report.surveillance import Series, highest_places

_Plan = dict[str, list[Block]]


def compose(fit: Subject, choices: Choices) -> Document:
    title, subtitle = fit.printout.title, fit.printout.caption
    if posterior := fit.posterior:
        spec, names = posterior.spec, posterior.curve.names
        title, subtitle = spec.observation.wording.title, spec.settings.get("formula", title)
        title = "{response} and {x}, measured in pools" if posterior.joint else title
        title = title.format(**{key: spec.pools.captions.label(n) for key, n in names.items()})
    return Document(choices.title or title, subtitle, sections(fit, choices))


def sections(fit: Subject, choices: Choices, analysis: Analysis | None = None) -> list[Section]:
    """One with nothing in it is left out."""
    if fit.posterior is None or fit.bands is not None:
        plan = _of_bands(fit, choices)
    else:
        analysis = analysis or Analysis(fit.posterior, choices)
        plan = _of_exposure(fit, analysis) if fit.posterior.joint else _of_response(fit, analysis)
    if fit.posterior and not choices.brief:
        build = partial(estimates.family_fit, fit.posterior, fit.check)
        plan["The pools against the model"] = attempt("This section", build)
    plan["The check"] = list(verdict.in_full(fit))
    plan["Methods"] = attempt("The methods paragraph", partial(methods, fit))
    plan["To reproduce it"] = attempt("The call", partial(reproduction, fit))
    return [Section(title, blocks) for title, blocks in plan.items() if blocks]


def _of_response(fit: Subject, analysis: Analysis) -> _Plan:
    choices = analysis.choices
    # These come first, so that any warning stands beside the table that it is about.
    population, comparisons = _population(analysis), _comparisons(analysis)
    series = Series(analysis, analysis.date) if analysis.date and analysis.per else None
    if choices.threshold is not None and series is None:
        raise InputError("`threshold` is for the forecast of yes/no pools by date. Leave it out.")
    over_time: list[Block] = []
    said: list[Callable[[], Iterable[Block]]] = [partial(findings.of_population, analysis)]
    if series:
        over_time = attempt("The series", series.table)
        asked = choices.threshold is not None
        over_time += attempt("The forecast", series.forecast_table, required=asked)
        said.append(series.findings)
    drawn: list[Block] = []
    if not choices.brief:
        if series or figures.has_population_curve(analysis):
            drawn += series.figure() if series else figures.population_curve(analysis)
        drawn += _quietly(partial(tables.margins_figure, analysis))
        if choices.population.is_given and not series:  # the curve is not standardised
            drawn.reverse()
        comparisons += figures.adjusted_terms(analysis, analysis.date if series else None)
    places = attempt("This table", partial(highest_places, analysis)) if analysis.per else []
    opening = _quietly(*said, partial(findings.adjusted, analysis))
    return {
        "Findings": [*opening, *verdict.in_brief(fit), *drawn[:1]],
        "Over time": over_time,
        "Places": [*places, *figures.adjusted_terms(analysis, maps=True)],
        "The population": [*drawn[1:], *population],
        "Adjusted estimates": comparisons,
        "Coefficients": _coefficients(analysis),
        "Data and design": list(study(fit)),
    }


def _of_exposure(fit: Subject, analysis: Analysis) -> _Plan:
    posterior = analysis.posterior
    assert posterior.joint is not None
    drawn = [] if analysis.choices.brief else exposure.figure(analysis, posterior.joint)
    return {
        "Findings": [*exposure.findings(analysis, posterior.joint), *verdict.in_brief(fit), *drawn],
        "The effect": attempt("The table", partial(exposure.tables, analysis, posterior.joint)),
        "The population": _population(exposure.with_cells(analysis)),
        "Adjusted estimates": [*_comparisons(analysis), *figures.adjusted_terms(analysis)],
        "Coefficients": _coefficients(analysis),
        "Data and design": list(exposure.study(posterior.joint)),
    }


def _of_bands(fit: Subject, choices: Choices) -> _Plan:
    """For a fit that has no table by cell."""
    if choices.name_a_table or choices.contrasts or choices.threshold or fit.bands is None:
        raise InputError(
            "This kind of fit has no table by cell. Leave out every argument but `title` and `log`."
        )
    drawn: list[Block] = []
    if fit.plot is not None:
        draw = partial(figures.captioned_drawing, fit.plot, f"{fit.printout.title}.")
        drawn.append(Figure("The plot", draw))
    elif fit.posterior:
        drawn.append(estimates.curve_figure(fit.posterior, choices))
    return {
        "Findings": [Text(f"{fit.printout.title}."), *verdict.in_brief(fit), *drawn],
        "Estimates": [
            *estimates.bands_table(fit.bands),
            *(_coefficients(Analysis(fit.posterior, choices)) if fit.posterior else ()),
        ],
        "Data and design": list(study(fit)),
    }


def _population(analysis: Analysis) -> list[Block]:
    """A table that was asked for and cannot be made is an error, and is not left out."""
    build = partial(tables.population, analysis)
    return attempt("The table", build, required=analysis.choices.name_a_table)


def _comparisons(analysis: Analysis) -> list[Block]:
    asked = analysis.choices.contrasts is not None
    return attempt("The comparison", partial(tables.comparisons, analysis), required=asked)


def _coefficients(analysis: Analysis) -> list[Block]:
    posterior = analysis.posterior
    table = attempt("The table of coefficients", partial(estimates.coefficients, posterior))
    return table + list(estimates.parameters(posterior))


def _quietly(*builders: Callable[[], Iterable[Block]]) -> list[Block]:
    """What restates a table. That table's section gives any warning, or why it is left out."""
    blocks: list[Block] = []
    for build in builders:
        with collected_warnings(), suppress(InputError):
            blocks += build()
    return blocks
