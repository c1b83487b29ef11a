"""Whether to trust a fit. Every section takes that from its check, through here."""

from collections.abc import Iterator
from typing import NamedTuple

from pooled_bayes.answers import exposure
from pooled_bayes.checks.parts import Check, Part
from pooled_bayes.model.statements import in_words
from pooled_bayes.report.document import Block, Facts, Text
from pooled_bayes.report.printing import notes
from pooled_bayes.report.subject import Subject

# The share of pools below the limit at which a caution is given. Means of pools are less often low
# than individuals are, so by then about half of the individuals may lie below it.
_CENSORED = 0.3


class _InPlainWords(NamedTuple):
    question: str
    fault: str


_PARTS = {
    "Sampler": _InPlainWords("Did the computation converge?", "the computation did not converge"),
    "Exactness": _InPlainWords(
        "Do the draws match an exact solution?", "the draws do not match the exact solution"
    ),
    "Agreement": _InPlainWords(
        "Does a second method agree?", "a second method disagrees with the estimates"
    ),
    "Family": _InPlainWords(
        "Do the pools vary as the model assumes?", "the pools do not vary as the model assumes"
    ),
    "Residuals": _InPlainWords(
        "Are the residuals free of patterns?", "a pattern is left in the residuals"
    ),
    "Terms": _InPlainWords("Has the formula the terms it needs?", "the formula lacks a term"),
}


def _plain(part: Part) -> _InPlainWords:
    return _PARTS.get(part.name, _InPlainWords(f"{part.name}?", f"its {part.name} part failed"))


def faults(check: Check) -> str:
    return in_words([_plain(part).fault for part in check.parts if part.passed is False])


def in_brief(fit: Subject) -> Iterator[Block]:
    """One line on the check, and any caution that bears on every number."""
    if fit.check.passed:
        judged = {part.name for part in fit.check.parts if part.passed} - {"Sampler", "Exactness"}
        but = "" if judged else ", but only its computation could be checked"
        yield Text(f"The fit passed every check that applies to it{but}.", "passed")
    else:
        yield Text(
            f"The fit FAILED its check: {faults(fit.check)}. Do not quote these numbers until that "
            "is understood.",
            "failed",
        )
    if fit.posterior is None:
        return
    if (share := fit.posterior.spec.study.pool_below_limit.mean()) > _CENSORED:
        yield Text(
            f"{share:.0%} of the pools are below the detection limit. What lies there follows from "
            "the family's assumed shape, and so do medians, geometric means and low groups' means.",
            "caution",
        )
    cautions = [*fit.posterior.spec.observation.cautions(), *exposure.cautions(fit.posterior)]
    yield from (Text(caution, "caution") for caution in cautions)


def in_full(fit: Subject) -> Iterator[Block]:
    """Each part as a question with its answer, the failed ones first."""
    answers = {True: "Yes.", False: "No.", None: "Not checked."}
    parts = sorted(fit.check.parts, key=lambda part: (part.passed is not False, not part.passed))
    yield Facts({_plain(part).question: f"{answers[part.passed]} {part.text}" for part in parts})
    yield from (Text(note, "note") for note in notes(fit.options))
    yield from (Text(text, "caution") for text in fit.options.get("batch", {}).get("warnings", []))


def of_family(check: Check) -> Iterator[Block]:
    """What stands above the comparison with simulated pools."""
    if check.family is not None and check.family.passed is False:
        yield Text(f"The check found that {_plain(check.family).fault}.", "failed")
        yield Text(check.family.text)
    elif check.family is not None and check.family.passed:
        yield Text("The check found that the pools vary as the model assumes.")
