"""What a fit says of the effect of a pooled exposure, and what it cannot say."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.answer import Answer
from pooled_bayes.answers.cells import People
from pooled_bayes.answers.confounding import unshared_covariates
from pooled_bayes.answers.reading import curve_points
from pooled_bayes.errors import InputError, format_number, warn
from pooled_bayes.model.dose_response import DoseResponse
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.matched_sets import group_column
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.variables import dose_response_at, odds_ratio

# With this posterior sd of the log odds ratio between the quartiles, its limits span a factor of 7.
# A normal outcome's effect is in its own sds, of which one is worth 1.8 log odds.
_VAGUE_SD, _LOGISTIC_SD = 0.5, np.pi / np.sqrt(3)
# Pools of 20 that mix outcomes keep about this much of the information of single measurements.
_LEAST_INFORMATION = 0.05
# A rival family counts unless its log-likelihood is this much lower: a likelihood ratio of 50.
_RULED_OUT = 4.0
# The share by which matching may flatten an effect before that is said.
_MOST_FLATTENING = 0.05
# The sd between sets of the log exposure. A linear effect is 4% off at 0.5, and 10 to 30% at 0.7.
_MOST_SET_SD = 0.65
# That of a normal outcome's residuals. In pools of 8, 0.5 doubled the share of false findings.
_MOST_SKEWNESS = 0.4


def dose_response(posterior: Posterior, grid: ArrayLike | None, reference: float | None) -> Answer:
    if posterior.joint is None:
        raise InputError(
            "Only a model with a pooled `exposure` has a dose-response. Use `predict`."
        )
    if reference is not None and np.ndim(reference):
        raise InputError(f"`reference` must be one value of the exposure; got {reference!r}.")
    if reference is not None:
        reference = float(curve_points(posterior, [reference], "reference")[0])
    x = curve_points(posterior, grid)
    return Answer.of(posterior, dose_response_at(posterior, posterior.joint, x, reference))


def predictor_with_own_exposures(posterior: Posterior, people: People, which: Ints) -> Floats:
    """For the study's people with other covariates, or with their exposure raised by a step."""
    joint, drawn, rows = posterior.joint, posterior.individuals, people.rows.reset_index(drop=True)
    if joint is None or drawn is None:
        raise InputError("Only a model with a pooled `exposure` has draws of it.")
    mean, link = joint.outcome.mean, joint.exposure.family.link
    step = rows[joint.name].to_numpy() - mean.rows[joint.name].to_numpy()[people.person]
    values = drawn[which][:, joint.known[people.person]] + step
    if values.min() <= link.lowest:
        raise InputError(f"That `step` takes some people's {joint.name} below zero. Use a rise.")
    coefficients = posterior.parameters.mean[which].copy()
    for term in people.without:
        coefficients[:, mean.where[term]] = 0
    return DoseResponse(mean, joint.name, link, rows)(coefficients, values)


def quartile_effect(posterior: Posterior, joint: Joint) -> Floats:
    """Draws of the people's mean effect between the exposure's quartiles, on the link scale."""
    return posterior.parameters.mean @ joint.contrast


def _information(posterior: Posterior, effect: Floats) -> float:
    """The precision of that effect, over what measuring everyone would give."""
    return float(min(posterior.options["sd_if_measured"] ** 2 / effect.var(), 1))


def cautions(posterior: Posterior) -> list[str]:
    """Whether the pools say next to nothing of the effect, or it leans on the model."""
    if (joint := posterior.joint) is None:
        return []
    effect, said = quartile_effect(posterior, joint), list(unshared_covariates(joint))
    unit = 1.0 if joint.binary else posterior.spec.pools.pool_value.std() / _LOGISTIC_SD
    open_sign = np.prod(np.quantile(effect, [0.025, 0.975])) < 0
    little = _information(posterior, effect) < _LEAST_INFORMATION and open_sign
    if little or effect.std() > _VAGUE_SD * unit:
        finding = (
            f"The pools say next to nothing about the effect of {joint.name}, so the estimate "
            "reflects the prior, and is no evidence that there is no effect."
            if open_sign
            else f"The pools show the direction of the effect of {joint.name}, but little of its "
            "size, which depends partly on the prior."
        )
        said.append(f"{finding} It takes more pools, smaller ones, or pools formed within outcome.")
    for name, rival in posterior.options.get("rivals", {}).items():
        if abs(rival["shift"]) > effect.std() and rival["gain"] > -_RULED_OUT:
            said.append(
                f"The answer leans on the exposure's family. The {name} family fits the pools "
                f"{'better' if rival['gain'] > _RULED_OUT else 'about as well'}, and would move "
                f"the effect by {abs(rival['shift']) / effect.std():.1f} posterior sds. Report the "
                f'fit with exposure_family="{name}" too, or measure some people alone.'
            )
    return [*said, *_caution_on_skewness(posterior, joint), *_cautions_on_sets(posterior, joint)]


def _caution_on_skewness(posterior: Posterior, joint: Joint) -> Iterator[str]:
    """A true effect of a skewed exposure explains some. That part is judged by the imputed
    exposures, which follow the outcome only as far as the pools' means show."""
    mean, pools = joint.outcome.mean, joint.outcome.pools
    if joint.binary or joint.exposure.pools.pool_size.max() == 1:
        return
    alike = mean.rows.assign(**{joint.name: joint.quartiles.mean()})
    residuals = pools.pool_value - mean(posterior.parameters.mean.mean(axis=0), alike)
    y, x = ((v - v.mean()) / v.std() for v in (residuals, mean.rows[joint.name].to_numpy()))
    skewness, explained = np.mean(y**3), np.mean(x * y) ** 3 * np.mean(x**3)
    if abs(skewness) - abs(explained) > max(_MOST_SKEWNESS, 3 * np.sqrt(6 / y.size)):
        yield (
            f"Given the covariates, {pools.names['response']} has a skewness of {skewness:.1f}, "
            f"which is more than {joint.name} explains. The model can take that for an effect of "
            "the members' unseen exposures. Transform the outcome towards symmetry, as by its "
            "logarithm, in a column of its own."
        )


def _cautions_on_sets(posterior: Posterior, joint: Joint) -> Iterator[str]:
    """High sets dominate their pools, which are then worth fewer members than they have. The model
    takes that for a larger dispersion, which only an effect on the exposure's own scale ignores."""
    spec, draws, effect = joint.exposure, posterior.draws.exposure, joint.dose_response
    if not joint.sets or draws is None or spec.family.link.lowest < 0:
        return
    column = group_column(joint.outcome.settings["matched"])
    term = next(term for term in spec.random_terms if term.group.name == column)
    variance, size = np.mean(spec.effect_sd(term, draws.phi) ** 2), spec.pools.pool_size.mean()
    is_linear = all(form.expression.column for form in effect.forms) and not effect.has_curve
    flattening = 1 - 1 / (1 + (size - 1) * variance)
    if not is_linear and flattening > _MOST_FLATTENING:
        yield (
            f"The matched sets differ so much in {joint.name} that the effect of a logarithm or a "
            f"curve is about {flattening:.0%} too small. Add what people were matched on to "
            f"`exposure`, enter {joint.name} as it is, or use smaller pools."
        )
    elif size * variance > _MOST_SET_SD**2:
        yield (
            f"The matched sets differ so much in {joint.name}, beyond what the exposure's formula "
            "explains, that the effect leans on that model and can be a third off. Add what people "
            "were matched on to `exposure`, though not to the outcome's formula."
        )


def effect_lines(posterior: Posterior, joint: Joint) -> list[str]:
    """A summary's lines on the effect between the quartiles."""

    def shown(value: float) -> str:
        return format_number(odds_ratio(value) if joint.binary else value, 3)

    effect, tail = quartile_effect(posterior, joint), (1 - posterior.level) / 2
    low, high = (format_number(value, 3) for value in joint.quartiles)
    limits = " to ".join(map(shown, np.quantile(effect, [tail, 1 - tail])))
    return [
        f"{'Odds ratio' if joint.binary else 'Difference'} between the quartiles of {joint.name} "
        f"({low} and {high}): {shown(effect.mean())} ({limits})",
        f"The pools keep about {_information(posterior, effect):.0%} of the information on it that "
        "measuring everyone would give",
        *(
            f"With a {name} exposure it would be about {shown(effect.mean() + rival['shift'])} "
            f"(change in log-likelihood {rival['gain']:+.1f})"
            for name, rival in posterior.options.get("rivals", {}).items()
        ),
    ]


def warn_of_sampling(posterior: Posterior) -> None:
    """Risks from a case-control study are not the population's."""
    if (joint := posterior.joint) and isinstance(joint.prevalence, float):
        warn(
            f"These risks are the sample's, which has {joint.case_share:.0%} cases, and not those "
            f"at a prevalence of {joint.prevalence:g}. Odds ratios hold for both."
        )
    if joint and joint.sets:
        warn(
            "Matched sets cannot show risks, so these are set to the sample's share of cases. Use "
            "the odds ratios of `coefficients` and `dose_response`."
        )


def refuse_unknown_exposures(
    posterior: Posterior, by: Sequence[str], *, standardised: bool
) -> None:
    """Refuse cells of the exposure, and people other than the study's own."""
    if posterior.joint and posterior.joint.name in by:
        raise InputError(
            f"No one's {posterior.joint.name} is known, so it cannot make cells. Use "
            "`dose_response`, or `predict` at the exposures that you choose."
        )
    if posterior.joint and standardised:
        raise InputError(
            "A fit with a pooled exposure cannot be standardised to a `population`. Use `predict` "
            "on its rows, with the exposures that you choose."
        )
