"""Whether a pooled exposure's effect has the form in which the formula enters it."""

import numpy as np
from scipy.special import ndtr

from pooled_bayes.checks.parts import Part, not_checked
from pooled_bayes.errors import InputError
from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.expressions import quote_column
from pooled_bayes.model.stating import from_settings
from pooled_bayes.posterior.residuals import shown

FALSE_ALARM = 0.01


def check_linearity(joint: Joint) -> Part:
    """Find the mode again with a term that bends the effect, and test that term."""
    name, forms = quote_column(joint.name), joint.dose_response.forms
    if len(forms) > 1 or joint.dose_response.has_curve:
        return not_checked("Terms", "The formula lets the effect bend.")
    form, positive = forms[0], joint.exposure.family.link.lowest == 0
    plain = form.expression.column is not None
    bend = (f"log({name})" if plain else f"I(log({name}) ** 2)") if positive else f"I({name} ** 2)"
    try:
        score = _score_of(joint, bend)
    except (InputError, np.linalg.LinAlgError):
        return not_checked("Terms", "The pools cannot tell a curved effect from this one.")
    p_value = float(2 * ndtr(-abs(score)))
    passed = p_value >= FALSE_ALARM
    curve = f"s(log({name}))" if positive else f"s({name})"
    remedy = f"log2({name}) or {curve}" if plain and positive else curve
    return Part(
        name="Terms",
        passed=passed,
        finding=f"The effect {'may be' if passed else 'is not'} linear in {form.name} "
        f"({shown(p_value)}; fails below {FALSE_ALARM}).",
        advice=f"Its coefficient then depends on how people were pooled. Write {remedy} instead.",
        figures={"p_value": p_value},
    )


def _score_of(joint: Joint, term: str) -> float:
    """The added term's coefficient over its sd. The model is stated as one with a curve is, or any
    misfit of the exposure's model could pass for a bend."""
    settings = {**joint.outcome.settings, "prospective": True}
    expanded = {**settings["expanded"], "mean": [*settings["expanded"]["mean"], term]}
    terms = {name: own for name, own in settings["terms"].items() if name != "linear"}
    spec = from_settings(joint.exposure.pools, {**settings, "expanded": expanded, "terms": terms})
    found = JointMode.of(Joint(spec.exposure or joint.exposure, spec, joint.prevalence))
    (added,) = (k for k, n in enumerate(spec.linear.names) if n not in joint.outcome.linear.names)
    row, fit = np.zeros((1, found.likelihood.spec.size)), found.mode.conditional
    row[:, found.likelihood.spec.outcome.theta] = spec.mean.transform[[added]].toarray()
    return float((row @ fit.mean / np.sqrt(fit.variance(row)))[0])
