"""``pooled-bayes fit``: a checked posterior from a file."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.batch import fit_analytes
from pooled_bayes.cli.formula import (
    CURVE_FILES,
    ESTIMATES,
    Formula,
    conclude,
    refuse,
    state,
    typed,
    write_estimates,
)
from pooled_bayes.cli.formula import deliver as deliver_model
from pooled_bayes.cli.options import column, named, switch
from pooled_bayes.cli.output import REPORT, Output
from pooled_bayes.errors import InputError

FILES = ("posterior.nc", *CURVE_FILES, REPORT)
_ONE_CURVE = (
    *("x", "response", "group", "covariates", "design", "grid"),
    *("method", "adaptive", "degree", "kernel", "bandwidth"),
)


@dataclass(frozen=True)
class MoreColumns:
    """The columns that only the latent posterior uses."""

    group: Annotated[
        list[str] | None, column("A curve for each group. Repeat to cross several.")
    ] = None
    covariates: Annotated[
        list[str] | None, column("Adjust for it. Repeat for several.", "--covariate")
    ] = None


@dataclass(frozen=True)
class Model:
    """The options that `pb.fit` takes under the same names."""

    method: options.Method = "latent"
    family: Annotated[str, named("Of individuals, such as lognormal or mixture.")] = "normal"
    assay_sd: Annotated[float | None, named("A measurement's known error.", "SD")] = None
    assay_cv: Annotated[float | None, named("The same as a fraction, such as 0.05.", "CV")] = None
    adaptive: Annotated[
        bool, switch("--adaptive/--no-adaptive", "Let smoothing and dispersion vary with x.")
    ] = True
    degree: options.Degree = None
    kernel: options.Kernel = "epanechnikov"
    inference: options.Inference = "nuts"
    latent: Annotated[str, named("Individual responses: auto, sampled or integrated.")] = "auto"
    level: options.Level = 0.95


@dataclass(frozen=True)
class Exposure:
    """The options of `pb.Model` for pools that hold an exposure."""

    exposure: Annotated[
        str | None,
        named('The pools\' formula, "pcb ~ s(age)", if --formula has an outcome.', "TEXT"),
    ] = None
    exposure_family: Annotated[str, named("Of one person's exposure, as --family.")] = "auto"
    prevalence: Annotated[
        str | None, named("Of the outcome in the population, or sample for a cohort.", "P")
    ] = None
    matched: Annotated[str | None, options.column("The matched sets of cases and controls.")] = None

    def arguments(self) -> dict[str, Any]:
        known = self.prevalence and options.number_or_word(self.prevalence)
        return vars(self) | {"prevalence": known}


def fit(
    *,
    context: typer.Context,
    formula: Formula = None,
    dispersion: Annotated[
        str | None, named('With --formula, one for the dispersion: "~ s(age) + sex".', "TEXT")
    ] = None,
    strata: Annotated[str | None, named("With --formula, a survey's strata.", "COL")] = None,
    psu: Annotated[str | None, named("Likewise its primary sampling units.", "COL")] = None,
    exposure: Exposure,
    pools: options.Pools,
    columns: MoreColumns,
    destination: options.Destination,
    model: Model,
    bandwidth: options.Bandwidth = "auto",
    prior: Annotated[
        list[str] | None, named("Such as spread_step=0.3. Repeat for several.", "NAME=NUMBER")
    ] = None,
    grid: options.Grid = None,
    sampling: options.Sampling,
    workers: options.Workers,
) -> None:
    """Fit a regression or one curve, and check it.

    Writes report.html, posterior.nc, bands.csv and curve.png, and with --formula also
    coefficients.csv. With --formula, --family and --inference are auto by default. A failed check
    is reported, the results are still written, and the exit code is 0.

    With several --response, each analyte gets a folder, and the same command resumes a batch that
    was interrupted. In --replicate and the columns of limits, {} is then the analyte. A batch's
    --formula has no response, as in "~ s(age) + sex", and its --inference is laplace by default.

    \b
    Examples:
      pooled-bayes fit study.csv --formula "pcb153 ~ s(age, by=sex) + race" --pool pool --out out
      pooled-bayes fit study.csv --formula "diabetes ~ log2(pcb153) + age" --pool pool \\
          --exposure "pcb153 ~ age" --out odds
      pooled-bayes fit study.csv --x age --response pcb153 --pool pool --out out
      pooled-bayes fit mussels.csv --x year --response pcb153 --pool-size n --out trend
      pooled-bayes fit people.xlsx --assays lab.csv --x age --response pcb153 --pool vial \\
          --share volume --family lognormal --group sex --seed 1 --out by-sex
      pooled-bayes fit study.csv --x age --response pcb153 --response pcb180 --pool pool \\
          --workers 2 --seed 1 --out pcbs
    """
    if formula is not None:
        from pooled_bayes.batch.analytes import for_any_analyte, formula_of
        from pooled_bayes.validation import several as listed

        several = for_any_analyte(formula) and bool(pools.response)
        refuse(
            context,
            [name for name in _ONE_CURVE if not (several and name == "response")],
            "describes one curve, and --formula the whole model. Leave one out.",
        )
        workers = workers.only_for("several --response", several)
        given = vars(model) | vars(sampling)
        stated = {name: given[name] for name in typed(context, ("family", "assay_sd", "assay_cv"))}
        how = {
            name: given[name]
            for name in typed(context, ("inference", "latent", "level", *vars(sampling)))
        }
        stated |= {"dispersion": dispersion, "priors": _priors(prior), **exposure.arguments()}
        stated |= {"strata": strata, "psu": psu}
        if several:
            refuse(context, vars(exposure), "is for one outcome. Name that in --formula.")

        def model_of(arguments: dict[str, Any]) -> Any:
            return state(formula_of(formula, *listed(arguments["response"])), arguments, **stated)

        if several:
            fit_analytes(pools, model_of, ESTIMATES, destination, workers, how)
        else:
            deliver_model(state(formula, pools.arguments(), **stated), destination, **how)
        return
    refuse(
        context,
        ["dispersion", "strata", "psu", *vars(exposure)],
        "belongs to --formula. Give one, or leave it out.",
    )
    settings = {
        "grid": options.parse_grid(grid),
        "priors": _priors(prior),
        "bandwidth": options.number_or_word(bandwidth),
        **vars(model),
        **vars(sampling),
    }
    several = len(pools.response or []) > 1
    workers = workers.only_for("several --response", several)
    if several:
        if pools.x is None:
            raise InputError(
                'Several --response need --x, or a --formula without a response, as "~ s(age)".'
            )

        def data_of(arguments: dict[str, Any]) -> Any:
            return pb.read_pools(**arguments, **vars(columns))

        fit_analytes(pools, data_of, CURVE_FILES, destination, workers, settings)
    else:
        output = Output(destination, *FILES)
        deliver(pb.fit(pools.read(**vars(columns)), **settings), output)


def deliver(result: Any, output: Output, **plot_options: Any) -> None:
    """Write a posterior's `FILES`, the draws first, and print its summary and its check."""
    output.save("posterior.nc", result)
    write_estimates(result, output, **plot_options)
    conclude(result, output)


def _priors(settings: list[str] | None) -> Any:
    if not settings:
        return None
    from pooled_bayes.validation import check_choice

    known, chosen = [field.name for field in fields(pb.Priors)], {}
    for setting in settings:
        name, equals, number = setting.partition("=")
        if not equals:
            raise InputError(f"--prior takes NAME=NUMBER, as in spread_step=0.3; got {setting!r}.")
        chosen[check_choice("--prior", name.strip(), known)] = options.number_or_word(number)
    return pb.Priors(**chosen)
