"""The part of the check that looks for a missing term, and names it."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from pooled_bayes.checks.candidates import Candidate, candidates
from pooled_bayes.checks.parts import Part, not_checked
from pooled_bayes.checks.score_test import ScoreTest
from pooled_bayes.errors import counted
from pooled_bayes.posterior import residuals
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.smoothing.dense import small_matrices

# The chance that a formula which lacks nothing fails, over all the terms that are tried.
FALSE_ALARM = 0.02
_MOST_NAMED = 3


def _adjusted(p_values: Mapping[Candidate, float]) -> dict[Candidate, float]:
    """Bonferroni's, with an equal share for each kind of term. The many pairs of factors would
    otherwise leave little power for the one random effect."""
    counts = Counter(term.kind for term in p_values)
    return {term: p * len(counts) * counts[term.kind] for term, p in p_values.items()}


def check_terms(
    posterior: Posterior, outcome: str | None = None, formula: str = "the formula"
) -> Part:
    """`formula` says where a missing term belongs. The model of a pooled exposure has the `outcome`
    as a term, which its formula cannot have."""
    stated = "formula" in posterior.spec.settings and not posterior.changed
    if not stated or residuals.scores(posterior) is None:
        return not_checked("Terms", "The model is not one that a formula states.")
    p_values = {}
    if tried := [term for term in candidates(posterior.spec) if outcome not in term.columns]:
        with small_matrices():
            test = ScoreTest(posterior)
            p_values = {term: test.p_value(term) for term in tried}
    p_values = {term: p for term, p in p_values.items() if not np.isnan(p)}
    if not p_values:
        return not_checked("Terms", "The pools could show no further term in these variables.")
    adjusted = _adjusted(p_values)
    clearest = sorted(adjusted, key=adjusted.__getitem__)
    missing = [term for term in clearest[:_MOST_NAMED] if adjusted[term] < FALSE_ALARM]
    p_value = min(adjusted[clearest[0]], 1.0)
    shown = f"{residuals.shown(p_value)} over {counted(len(p_values), 'term')} tried"
    shown += f"; fails below {FALSE_ALARM}"
    finding = f"The pools call for no further term ({shown})."
    advice = ""
    if missing:
        finding = f"The pools show that {missing[0].meaning} ({shown})."
        advice = (
            "Estimates can be off, and their intervals too narrow. "
            f"{missing[0].remedy(formula)}, and check the new fit."
        )
        if missing[0].by_pool:
            advice += " Leave it out if that column was worked out from the measurements."
        if others := [term.meaning for term in missing[1:]]:
            advice += f" The pools may then still show that {', or that '.join(others)}."
    return Part(
        name="Terms",
        passed=not missing,
        finding=finding,
        advice=advice,
        figures={"p_value": p_value},
    )
