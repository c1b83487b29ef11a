"""The methods paragraph, from the sentences that the model's own parts supply."""

from collections.abc import Iterator

from pooled_bayes.errors import InputError, counted
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.statements import HOFFMAN, PYMC, RUE, SAVITSKY, Statement, in_words
from pooled_bayes.posterior.base import Posterior
from pooled_bayes.posterior.check import Check
from pooled_bayes.posterior.result import Result
from pooled_bayes.report.document import Block, References, Text
from pooled_bayes.report.reproduction import is_own
from pooled_bayes.report.study import pool_sizes


def methods(fit: Posterior, check: Check) -> Iterator[Block]:
    if not isinstance(fit, Result) or is_own(fit):
        raise InputError(
            "It is written from a model's family and terms, which this fit does not record. The "
            "manual describes its method."
        )
    yield from paragraph([*_study(fit), *model_statements(fit._spec), *inference(fit, check)])


def paragraph(said: list[Statement]) -> Iterator[Block]:
    said = list(dict.fromkeys(said))
    yield Text(" ".join(map(str, said)))
    yield References(sorted({work for statement in said for work in statement.references}))


def _study(fit: Result) -> Iterator[Statement]:
    pools, measured = fit._spec.pools, fit._spec.observation.reads_mean
    response = f"individual {pools.names['response']}" if measured else "the prevalence"
    yield Statement(
        f"We fitted a Bayesian regression of {response} to "
        f"{counted(pools.n_pools, 'pool')} of {pool_sizes(pools)} ({pools.n_people:,} individuals "
        "in all)"
    )
    if pools.n_pools_dropped:
        yield Statement(
            f"We left out {counted(pools.n_pools_dropped, 'further pool')} with missing values"
        )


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
        yield Statement(f"The dispersion of individuals {how}")
    if spec.pools.weight is not None:
        yield Statement(
            "Survey weights entered as powers of the pools' likelihoods, scaled to the effective "
            "number of pools",
            (SAVITSKY,),
        )
        yield Statement("The survey's strata and clusters were not modelled")
    usual = "the software's defaults" if spec.priors == spec.family.priors else "set by the analyst"
    yield Statement(f"The priors were normal on standardised scales, and were {usual}")


def inference(fit: Result, check: Check) -> Iterator[Statement]:
    options, sizes = fit.options, fit._draws.sizes
    averaged = "averaged over the hyperparameters by importance sampling"
    if options["inference"] == "nuts":
        yield Statement(
            f"We ran {counted(sizes['chain'], 'chain')} of the No-U-Turn sampler on a PyMC model, "
            f"for {sizes['draw']:,} draws each after {options['tune']:,} tuning steps",
            (HOFFMAN, PYMC),
        )
    elif fit._spec.observation.not_gaussian:
        corrected = bool(options.get("laplace", {}).get("corrected"))
        yield Statement(
            f"We took {fit._n_draws:,} draws from a Laplace approximation to the posterior",
            (RUE,),
        )
        yield Statement(f"It was {averaged}" + ", and reweighted by the likelihood" * corrected)
    else:
        yield Statement(
            f"We took {fit._n_draws:,} draws from the coefficients' normal posterior, {averaged}"
        )
    yield Statement(
        f"Estimates are posterior means, with equal-tailed {100 * options['level']:g}% credible "
        "intervals"
    )
    if fit._exact_limits.shifts:
        yield Statement(
            "Where all the pools of a level were negative, positive or beyond a limit, the "
            "interval for its mean was left open on one side, and on the other was widened to at "
            "least the exact one-sided limit"
        )
    for passed, verb in ((True, "passed"), (False, "failed")):
        if names := [part.name.lower() for part in check.parts if part.passed is passed]:
            noun = "check" if len(names) == 1 else "checks"
            yield Statement(f"The fit {verb} the software's {in_words(names)} {noun}")
    yield Statement(f"We used pooled_bayes {fit._versions['pooled_bayes']}")
