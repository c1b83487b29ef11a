"""The report of one fit: its sections, in order."""

from collections.abc import Iterator
from functools import partial

from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.errors import InputError
from pooled_bayes.model.statements import in_words
from pooled_bayes.report import estimates, exposure
from pooled_bayes.report.document import Block, Document, Facts, Section, Text, attempt
from pooled_bayes.report.figures import term_figures
from pooled_bayes.report.methods import methods
from pooled_bayes.report.printing import notes
from pooled_bayes.report.reproduction import reproduction
from pooled_bayes.report.study import study
from pooled_bayes.report.subject import Choices, Subject

# The share of pools below the limit at which a caution is given. Means of pools are less often low
# than individuals are, so by then about half of the individuals may lie below it.
_CENSORED = 0.3


def compose(fit: Subject, choices: Choices) -> Document:
    title, subtitle = fit.printout.title, fit.printout.caption
    if posterior := fit.posterior:
        spec, names = posterior.spec, posterior.curve.names
        title, subtitle = spec.observation.wording.title, spec.settings.get("formula", title)
        title = "{response} and {x}, measured in pools" if posterior.joint else title
        title = title.format(**names)
    return Document(choices.title or title, subtitle, sections(fit, choices))


def sections(fit: Subject, choices: Choices) -> list[Section]:
    if fit.posterior and fit.posterior.joint:
        return exposure.sections(fit, list(verdict(fit)), choices)
    plan: dict[str, list[Block]] = {
        "Check": list(verdict(fit)),
        "Data and design": list(study(fit)),
        "Plots": attempt("The plot of each term", partial(term_figures, fit, choices.log)),
        "Coefficients": _coefficients(fit),
        "Table": _table(fit, choices),
        "Fit of the family": attempt("This section", partial(estimates.family_fit, fit.posterior)),
        "Methods": attempt("The methods paragraph", partial(methods, fit)),
        "To reproduce it": attempt("The call", partial(reproduction, fit)),
    }
    return [Section(title, blocks) for title, blocks in plan.items()]


def verdict(fit: Subject) -> Iterator[Block]:
    parts = fit.check.parts
    if fit.check.passed:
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
    if fit.posterior and (share := fit.posterior.spec.pools.pool_below_limit.mean()) > _CENSORED:
        yield Text(
            f"{share:.0%} of the pools are below the detection limit. What lies there follows from "
            "the family's assumed shape, and so do medians, geometric means and low groups' means.",
            "caution",
        )
    for cells in exact_limits(fit.posterior).shifts if fit.posterior else ():
        yield Text(f"{cells.describe()}.", "note")
    yield from (Text(note, "note") for note in notes(fit.options))
    yield from (Text(text, "caution") for text in fit.options.get("batch", {}).get("warnings", []))


def _coefficients(fit: Subject) -> list[Block]:
    if fit.posterior is None:
        return [Text("This section is left out. This kind of fit has no coefficients.", "note")]
    table = attempt("The table of coefficients", partial(estimates.coefficients, fit.posterior))
    return table + list(estimates.parameters(fit.posterior))


def _table(fit: Subject, choices: Choices) -> list[Block]:
    """A table that was asked for and cannot be made is an error, and is not left out."""
    if fit.bands is None and (posterior := fit.posterior):
        build = partial(estimates.population, posterior, choices)
        return attempt("The table", lambda: [build()], required=choices.name_a_table)
    if choices.name_a_table or fit.bands is None:
        raise InputError(
            "This kind of fit has no table by cell. Leave out `by`, `bins` and `statistics`."
        )
    return list(estimates.bands_table(fit.bands))
