"""The methods paragraph, from the sentences that the model's own parts supply."""

from collections.abc import Iterator

from pooled_bayes.answers.departures import states_its_own_effect
from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.checks.parts import Check
from pooled_bayes.checks.set_based import reference_name
from pooled_bayes.errors import InputError, counted
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.statements import (
    FAY,
    HOFFMAN,
    PYMC,
    RUE,
    SAVITSKY,
    WEINBERG,
    Statement,
    in_words,
)
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.report.document import Block, References, Text
from pooled_bayes.report.printing import notes
from pooled_bayes.report.study import measurements, pool_sizes
from pooled_bayes.report.subject import Subject


def methods(fit: Subject) -> Iterator[Block]:
    if fit.posterior is None or fit.call is None:
        raise InputError(
            "It is written from a model's family and terms, which this fit does not record. The "
            "manual describes its method."
        )
    spec, joint = fit.posterior.spec, fit.posterior.joint
    model = _with_exposure(joint, fit.check) if joint else [*_study(spec), *model_statements(spec)]
    said = list(dict.fromkeys([*model, *inference(fit, fit.posterior)]))
    yield Text(" ".join(map(str, said)))
    yield References(sorted({work for statement in said for work in statement.references}))


def _study(spec: Specification) -> Iterator[Statement]:
    pools = spec.pools
    label = pools.captions.in_sentence(pools.names["response"])
    response = spec.observation.wording.regressed.format(response=label)
    yield Statement(
        f"We fitted a Bayesian regression of {response} to "
        f"{measurements(pools)} of {pool_sizes(pools)} ({pools.n_people:,} individuals in all)"
    )
    if pools.n_pools_dropped:
        yield Statement(
            f"We left out {counted(pools.n_pools_dropped, 'further pool')} with missing values"
        )


def _with_exposure(joint: Joint, check: Check) -> Iterator[Statement]:
    pools, outcome = joint.exposure.pools, joint.outcome.pools.names["response"]
    yield Statement(
        f"We fitted a Bayesian joint model of each individual's {outcome} and "
        f"unmeasured {joint.name}, which was measured in {counted(pools.n_pools, 'pool')} of "
        f"{pool_sizes(pools)} ({pools.n_people:,} individuals, {joint.known.size:,} with a known "
        "outcome)"
    )
    if pools.n_pools_dropped:
        yield Statement(
            f"We left out {counted(pools.n_pools_dropped, 'further pool')} with missing values"
        )
    if joint.binary:
        formed = "were formed within outcome" if joint.within_outcome else "mixed the outcomes"
        yield Statement(f"The pools {formed}")
    kind = "logistic" if joint.binary else "normal"
    yield Statement(
        f"The outcome followed the {kind} regression {joint.outcome.settings['formula']}"
    )
    for term in joint.outcome.mean.terms[1:]:
        yield from term.statements()
    if joint.outcome.priors != joint.outcome.usual_priors:
        yield Statement("Its priors were set by the analyst")
    if joint.by_outcome:
        size = "an unknown" if joint.prevalence is None else f"{joint.prevalence:g}"
        yield Statement(
            "The likelihood allowed for sampling by outcome, with the population's prevalence as "
            + size
        )
    if joint.sets:
        yield Statement(
            "The likelihood was conditional on each matched set's having one case, and the pools "
            "of the same sets shared a random effect on the exposure"
        )
    second = joint.exposure.settings["formula"]
    yield Statement(f"The exposure was the response of a second model, {second}, as follows")
    yield from model_statements(joint.exposure)
    if check.agreement.passed is not None:
        cited = (WEINBERG,) if joint.binary and not joint.sets else ()
        yield Statement(f"We compared the result with {reference_name(joint)}", cited)


def model_statements(spec: Specification) -> Iterator[Statement]:
    yield from spec.family.statements()
    yield from spec.observation.statements()
    for term in spec.mean.terms:
        yield from term.statements()
    for offset in spec.mean.offsets:
        yield Statement(f"The linear predictor had the offset {offset.name}")
    if spec.dispersion:
        names = list(dict.fromkeys(variable.name for variable in spec.dispersion.variables))
        how = f"varied with {in_words(names)}" if names else "was constant"
        yield Statement(f"{spec.family.dispersion.subject} {how}")
    if spec.pools.weight is not None:
        yield Statement(
            "Survey weights entered as powers of the pools' likelihoods, scaled to the effective "
            "number of pools",
            (SAVITSKY,),
        )
        if not spec.design.columns:
            yield Statement("The survey's strata and clusters were not modelled")
    yield from spec.design.statements()
    usual = "the software's defaults" if spec.priors == spec.usual_priors else "set by the analyst"
    for name, (mean, sd) in (spec.priors.coefficients or {}).items():
        yield Statement(
            f"The coefficient of {name} had a normal prior with mean {mean:g} and sd {sd:g}"
        )
    yield Statement(f"The priors were normal on standardised scales, and were {usual}")


def inference(fit: Subject, posterior: Posterior) -> Iterator[Statement]:
    options, chains, n_draws = fit.options, posterior.draws.chains, len(posterior.draws)
    averaged = "averaged over the hyperparameters by importance sampling"
    if options["inference"] == "nuts":
        yield Statement(
            f"We ran {counted(chains, 'chain')} of the No-U-Turn sampler on a PyMC model, "
            f"for {n_draws // chains:,} draws each after {options['tune']:,} tuning steps",
            (HOFFMAN, PYMC),
        )
    elif options["inference"] == "pymc":
        drawn = f"{counted(chains, 'chain')} of {n_draws // chains:,} draws"
        yield Statement(f"We took {drawn} from the model in PyMC", (PYMC,))
        yield Statement("Any prior or potential that was added there is not described here")
        yield from map(Statement, notes(options))
    elif "chain_draws" in options.get("laplace", {}):
        yield Statement(
            f"We took {n_draws:,} draws by Hamiltonian Monte Carlo, which was started from a "
            "Laplace approximation to the posterior and preconditioned by it",
            (RUE,),
        )
    elif posterior.spec.observation.not_gaussian:
        corrected = bool(options.get("laplace", {}).get("corrected"))
        yield Statement(
            f"We took {n_draws:,} draws from a Laplace approximation to the posterior",
            (RUE,),
        )
        yield Statement(f"It was {averaged}" + ", and reweighted by the likelihood" * corrected)
    else:
        yield Statement(
            f"We took {n_draws:,} draws from the coefficients' normal posterior, {averaged}"
        )
    yield Statement(
        f"Estimates are posterior means, with equal-tailed {100 * options['level']:g}% credible "
        "intervals"
    )
    yield from _what_tables_include(posterior)
    if exact_limits(posterior).shifts:
        yield Statement(
            "Where all the pools of a level were negative, positive or beyond a limit, the "
            "interval for its mean was left open on one side, and on the other was widened to "
            "about the exact one-sided limit"
        )
    for passed, verb in ((True, "passed"), (False, "failed")):
        if names := [part.name.lower() for part in fit.check.parts if part.passed is passed]:
            noun = "check" if len(names) == 1 else "checks"
            yield Statement(f"The fit {verb} the software's {in_words(names)} {noun}")
    yield Statement(f"We used pooled_bayes {fit.versions['pooled_bayes']}")


def _what_tables_include(posterior: Posterior) -> Iterator[Statement]:
    yield Statement(
        "Intervals for a population's statistics also include the sampling of its members' "
        "covariates, by the Bayesian bootstrap"
    )
    if posterior.spec.observation.direct_estimates is not None:
        if not states_its_own_effect(posterior, []):
            yield Statement(
                "Each cell's mean could depart from the model by a normal amount, whose variance "
                "was learnt from the cells' own pools"
                + ", unless the cells differed in a coefficient with a prior of its own"
                * bool(posterior.spec.priors.coefficients),
                (FAY,),
            )
        yield Statement(
            "Intervals for percentiles and shares include a model-discrepancy error for the shape "
            "of the distribution that pools cannot show, whose size was calibrated on real people"
        )
