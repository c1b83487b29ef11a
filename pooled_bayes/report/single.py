"""The report of one fit: its sections, in order."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from pooled_bayes.errors import InputError
from pooled_bayes.model.statements import in_words
from pooled_bayes.posterior.base import Posterior
from pooled_bayes.posterior.check import Check
from pooled_bayes.posterior.exposure.result import ExposureResult
from pooled_bayes.posterior.result import Result
from pooled_bayes.report import estimates, exposure
from pooled_bayes.report.document import Block, Document, Facts, Section, Text, attempt
from pooled_bayes.report.figures import term_figures
from pooled_bayes.report.methods import methods
from pooled_bayes.report.reproduction import is_own, reproduction
from pooled_bayes.report.study import study

# The share of pools below the limit at which a caution is given. Means of pools are less often low
# than individuals are, so by then about half of the individuals may lie below it.
_CENSORED = 0.3


def compose(
    fit: Posterior, *, title: str | None, log: bool | None, table: Mapping[str, Any]
) -> Document:
    own_title, subtitle = fit._describe()[0], fit._caption()
    if isinstance(fit, Result):
        model = fit.options["model"].get("formula", own_title)
        own_title, subtitle = f"{fit._names['response']} from pooled measurements", model
        if isinstance(fit, ExposureResult):
            own_title = f"{fit._names['response']} and {fit._along}, measured in pools"
        elif not fit._spec.observation.reads_mean:
            own_title = "Prevalence from pooled tests"
    return Document(title or own_title, subtitle, sections(fit, fit.check(), log, table))


def sections(
    fit: Posterior, check: Check, log: bool | None, table: Mapping[str, Any]
) -> list[Section]:
    if isinstance(fit, ExposureResult):
        return exposure.sections(fit, check, list(verdict(fit, check)), log, table)
    plan: dict[str, list[Block]] = {
        "Check": list(verdict(fit, check)),
        "Data and design": list(study(fit)),
        "Plots": attempt("The plot of each term", partial(term_figures, fit, log)),
        "Coefficients": _coefficients(fit),
        "Table": _table(fit, table),
        "Fit of the family": attempt("This section", partial(estimates.family_fit, fit)),
        "Methods": attempt("The methods paragraph", partial(methods, fit, check)),
        "To reproduce it": attempt("The call", partial(reproduction, fit)),
    }
    return [Section(title, blocks) for title, blocks in plan.items()]


def verdict(fit: Posterior, check: Check) -> Iterator[Block]:
    parts = check.parts
    if check.passed:
        yield Text(
            "The fit passed every check that applies to it. None found a fault in the computation, "
            "or a conflict between the model and the pools.",
            "passed",
        )
    else:
        failed = in_words([part.name.lower() for part in parts if part.passed is False])
        yield Text(
            f"The fit FAILED its check ({failed}). The numbers below may be wrong: do not quote "
            "them until the cause is understood.",
            "failed",
        )
    yield Facts({f"{part.name}: {part.verdict}": part.text for part in parts})
    if isinstance(fit, Result) and (share := fit._spec.pools.pool_below_limit.mean()) > _CENSORED:
        yield Text(
            f"{share:.0%} of the pools are below the detection limit. What lies there follows from "
            "the family's assumed shape, and so do medians, geometric means and low groups' means.",
            "caution",
        )
    for found in fit._exact_limits.shifts if isinstance(fit, Result) else ():
        yield Text(f"{found.describe()}.", "note")
    if "note" in fit.options:
        yield Text(fit.options["note"], "note")
    for warning in fit.options.get("batch", {}).get("warnings", []):
        yield Text(warning, "caution")


def _coefficients(fit: Posterior) -> list[Block]:
    if not isinstance(fit, Result):
        return [Text("This section is left out. This kind of fit has no coefficients.", "note")]
    found = attempt("The table of coefficients", partial(estimates.coefficients, fit))
    return found + list(estimates.parameters(fit))


def _table(fit: Posterior, asked: Mapping[str, Any]) -> list[Block]:
    """A table that was asked for and cannot be made is an error, and is not left out."""
    chosen = any(value is not None for value in asked.values())
    if isinstance(fit, Result) and not is_own(fit):
        return attempt("The table", lambda: [estimates.population(fit, asked)], required=chosen)
    if chosen:
        raise InputError(
            "This kind of fit has no table by cell. Leave out `by`, `bins` and `statistics`."
        )
    return list(estimates.bands_table(fit))
