"""`Model`: state a pooled regression by a formula, and fit it."""

from collections.abc import Mapping, Sequence
from functools import partial
from html import escape
from typing import Any, Self, Unpack

import pandas as pd
import xarray as xr

from pooled_bayes._types import Seed
from pooled_bayes.answers.exposure import cautions
from pooled_bayes.api.exposure import state_with_exposure
from pooled_bayes.api.new_pools import new_pools
from pooled_bayes.api.result import Result
from pooled_bayes.api.stating import Assumptions, StudyTables, state
from pooled_bayes.checks.whole import early_findings
from pooled_bayes.data.accuracy import Accuracy, Known
from pooled_bayes.data.table import ReadOptions, Source
from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.infer import Inference, infer
from pooled_bayes.inference.options import Sampling
from pooled_bayes.model.description import model_text
from pooled_bayes.model.priors import Priors
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.prior import prior_groups
from pooled_bayes.posterior.traces import from_trace
from pooled_bayes.posterior.variables import posterior_of
from pooled_bayes.report.reproduction import Code, defaults_of, priors_code, written
from pooled_bayes.validation import check_choice, check_level, make_rng

# For each chain. Independent draws can be fewer than those of a Markov chain.
_LAPLACE_DRAWS, _NUTS_DRAWS = 500, 1000


class Model:
    """A regression of individuals' responses, of which only pools were measured.

    Parameters
    ----------
    formula : str
        Such as ``"pcb153 ~ s(age, by=sex) + race + year"``. Its terms are numbers, factors,
        ``C(g, ref='a')``, interactions, transforms, ``offset(z)``, ``s(x)``, ``s(x, by=g)``,
        ``s(x, z)``, ``cyclic(date)`` and ``(1 | g)``. It is never run as Python.
    data : DataFrame, path or open file
        One row for each person, or one for each pool.
    pool : str or list of str, optional
        The columns that label a pool. None if each row is a pool.
    size : str or int, optional
        With one row a pool, the column that counts its members, or their number.
    share, weight : str, optional
        The columns of each person's part of the pool, and of the survey weights.
    family : str
        The law of an individual: "normal", "lognormal", "gamma" or "gengamma", whose shape is
        learnt. "auto" takes "gengamma" when every value is positive, and "normal" otherwise.
        "binary" is for pools that test positive if any member is infected; its mean is the
        prevalence.
    link : {"logit", "cloglog"}, optional
        For the binary family, whose default is the first.
    sensitivity, specificity : float or (int, int), optional
        Of a yes/no test: known, or as validation counts (correct, tested). They are 1 by default.
    retest : str, optional
        With one row a person, the column of their own result, blank if they had no retest.
    retest_positives, retested : str, optional
        With one row a pool, the columns that count its positive retests and, if not all members
        were retested, those who were.
    dilution, clustering : bool
        Let the sensitivity fall with a pool's size, or let infection cluster in pools.
    exposure : str, optional
        The model of a pooled exposure, such as ``"pcb153 ~ s(age) + sex"``. `formula` is then for
        each person's own outcome, "binary" or "normal", and has the exposure among its terms.
        `priors` are the outcome's; `dispersion` and all that describes pools are the exposure's.
    exposure_family : str
        The law of one person's exposure, as in `family`.
    prevalence : float or "sample", optional
        With `exposure`, that of a binary outcome in the population: a number in a case-control
        study, and "sample" in a cohort or a survey. By default it is an unknown, which allows for
        either. It matters only if the pools lie within outcome.
    dispersion : str, optional
        A formula for the log dispersion, such as ``"~ s(age) + sex"``, or ``"~ 1"`` for a
        constant. By default it has the mean's first smooth and its factors.
    assay_sd, assay_cv, priors
        As in `fit`.
    below_limit, above_limit, detection_limit, replicates, totals, missing
        As in `read_pools`.
    assays, assay_pool, assay_sheet, **options
        A second table with a row for each pool, and how to read the files, likewise.

    Attributes
    ----------
    formula, dispersion : str
    family : str
        The family that was chosen.
    priors : Priors

    Examples
    --------
    >>> import pandas as pd
    >>> pools = pd.DataFrame({"n": 5, "year": range(2010, 2018)})
    >>> pools["pcb"] = [41, 38, 33, 32, 27, 25, 24, 20]
    >>> fit = Model("pcb ~ year", pools, size="n", family="lognormal").fit(seed=1)
    >>> round(float(fit.coefficients().half_life.sel(term="year")))
    7
    """

    def __init__(
        self,
        formula: str,
        data: Source,
        *,
        pool: str | Sequence[str] | None = None,
        size: str | int | None = None,
        share: str | None = None,
        weight: str | None = None,
        family: str = "auto",
        link: str | None = None,
        sensitivity: Accuracy = None,
        specificity: Accuracy = None,
        retest: str | None = None,
        retest_positives: str | None = None,
        retested: str | None = None,
        dilution: bool = False,
        clustering: bool = False,
        exposure: str | None = None,
        exposure_family: str = "auto",
        prevalence: float | str | None = None,
        dispersion: str | None = None,
        assay_sd: float | None = None,
        assay_cv: float | None = None,
        priors: Priors | None = None,
        below_limit: str | None = None,
        above_limit: str | None = None,
        detection_limit: str | float | None = None,
        replicates: str | Sequence[str] | None = None,
        totals: bool = False,
        missing: str = "raise",
        assays: Source | None = None,
        assay_pool: str | Sequence[str] | None = None,
        assay_sheet: str | int | None = None,
        **options: Unpack[ReadOptions],
    ) -> None:
        layout = {
            "pool": pool,
            "size": size,
            "share": share,
            "weight": weight,
            "below_limit": below_limit,
            "above_limit": above_limit,
            "detection_limit": detection_limit,
            "replicates": replicates,
            "totals": totals,
            "missing": missing,
            "assay_pool": assay_pool,
            "assay_sheet": assay_sheet,
            "retest": retest,
            "retest_positives": retest_positives,
            "retested": retested,
        }
        observation = {
            "assay_sd": assay_sd,
            "assay_cv": assay_cv,
            "sensitivity": Known.checked("sensitivity", sensitivity).option,
            "specificity": Known.checked("specificity", specificity).option,
            "dilution": bool(dilution) or None,
            "clustering": bool(clustering) or None,
        }
        tables = StudyTables(data=data, assays=assays, layout=layout, options=options)
        assumed = Assumptions(
            formula=formula,
            family=family,
            link=link,
            dispersion=dispersion,
            priors=priors,
            observation=observation,
        )
        if exposure is not None:
            self._spec = state_with_exposure(tables, assumed, exposure, exposure_family, prevalence)
        elif exposure_family == "auto" and prevalence is None:
            self._spec = state(tables, assumed)
        else:
            raise InputError(
                "`exposure_family` and `prevalence` belong to `exposure`. Give that too."
            )

    @classmethod
    def _of(cls, spec: Specification) -> Self:
        model = cls.__new__(cls)
        model._spec = spec
        return model

    @property
    def formula(self) -> str:
        return str(self._spec.settings["formula"])

    @property
    def dispersion(self) -> str | None:
        formula: str | None = (self._spec.exposure or self._spec).settings["dispersion"]
        return formula

    @property
    def family(self) -> str:
        return self._spec.family.name

    @property
    def priors(self) -> Priors:
        return self._spec.priors

    def fit(
        self,
        seed: Seed = None,
        inference: str = "auto",
        *,
        latent: str = "auto",
        level: float = 0.95,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        target_accept: float | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Fit the posterior.

        Parameters
        ----------
        seed : int or Generator, optional
        inference : {"auto", "laplace", "nuts"}
            "laplace" averages the Laplace approximation over the hyperparameters, and corrects it
            by the exact likelihood. That takes seconds. "nuts" samples with PyMC. "auto" takes the
            first if its diagnostic passes, and the second otherwise; the result says which.
        latent : {"auto", "integrated", "sampled"}
            "sampled" keeps the individuals as unknowns of NUTS, which needs no table of a pool's
            law and is slower. `individuals()` works either way.
        level : float
            The probability inside the limits.
        draws : int, optional
            For each chain: 500 for "laplace" and 1,000 for "nuts" by default.
        tune, chains, target_accept, progress
            As in `fit`. With an `exposure`, `tune` is 400 and `target_accept` 0.8 by default.
        """
        check_choice("inference", inference, ("auto", "laplace", "nuts"))
        check_choice("latent", latent, ("auto", "integrated", "sampled"))
        spec, level, usual = self._spec, check_level(level), self._tuning
        sampling = Sampling.checked(
            seed=seed,
            draws=_NUTS_DRAWS if draws is None else draws,
            tune=usual["tune"] if tune is None else tune,
            chains=chains,
            target_accept=usual["target_accept"] if target_accept is None else target_accept,
        )
        options = Inference(
            method=inference,
            sampling=sampling.for_study(*self._identity),
            latent=latent,
            laplace_draws=_LAPLACE_DRAWS if draws is None else None,
            progress=progress,
            findings=partial(early_findings, spec),
        )
        posterior = posterior_of(spec, infer(spec, options), {"level": level})
        for caution in cautions(posterior):
            warn(caution)
        return Result(posterior, self)

    def prior_predictive(self, draws: int = 500, seed: Seed = None) -> xr.Dataset:
        """Draw the parameters, the curve and the pools' values from the priors.

        The measured values only set the units in which the priors are stated.

        Returns
        -------
        Dataset
            `pool_value` over (chain, draw, pool), and the variables of a fit's ``idata.posterior``.
        """
        groups = prior_groups(self._spec, draws, make_rng(seed))
        return groups["prior"].merge(groups["prior_predictive"])

    def build(self) -> Any:
        """The same model as a generative `pymc.Model`, to sample, extend or intervene on.

        Its observed variable is "pool_value". "coefficient" holds the linear terms, "sigma" the
        root of the average dispersion, and "linear_predictor" the link of each row's mean. Survey
        weights, replicates and retests are potentials, which PyMC's predictive samplers leave out.
        A fit's `idata` serves as its trace, and `result` takes the traces that PyMC makes of it.
        """
        # Imported here because it imports PyMC, which takes seconds.
        from pooled_bayes.inference.nuts.generative import generative_model

        self._refuse_exposure("has no generative form, as people may be sampled by their outcome")
        return generative_model(self._spec)

    def result(self, trace: Any, *, level: float = 0.95) -> Result:
        """The `Result` of draws that PyMC made of `build`.

        Parameters
        ----------
        trace : InferenceData or DataTree
            From ``pymc.sample``. The model may have variables and potentials of your own, which
            the result keeps, and interventions by ``pymc.do``.
        level : float
            The probability inside the limits.
        """
        self._refuse_exposure("has no generative form to take a trace of")
        return Result(from_trace(self._spec, trace, check_level(level)), self)

    def new_data(self, table: pd.DataFrame | Mapping[str, Any]) -> dict[str, Any]:
        """What puts another table into a built model: ``pymc.set_data(**model.new_data(table))``.

        It is for prediction: units, bases and priors stay those of the model's own data, and
        survey weights are dropped. To fit another table, state a new `Model`.

        Parameters
        ----------
        table : DataFrame or dict of columns
            Laid out like the model's data. Without the columns of `pool` and `size`, each row is
            one person. Without the response, the pools can be drawn but have no likelihood.
        """
        from pooled_bayes.inference.nuts.generative import new_data

        self._refuse_exposure("takes no new table")
        pools = new_pools(table, self._spec, self._spec.settings["layout"])
        return new_data(self._spec, pools)

    def _refuse_exposure(self, reason: str) -> None:
        if self._spec.exposure:
            raise InputError(
                f"A model with a pooled exposure {reason}. Use `fit`, and then its `idata` or "
                "`predict`."
            )

    @property
    def _identity(self) -> tuple[Any, ...]:
        """What tells this fit's random numbers from those of another with the same seed."""
        pools, terms = self._spec.pools, sorted(self._spec.settings["expanded"]["mean"])
        model = f"{pools.names['response']} ~ {terms}, {self.family}, {pools.n_people} people"
        return model, pools.pool_value, pools.pool_size

    @property
    def _tuning(self) -> dict[str, Any]:
        """The sampler's defaults. People's exposures are nearly standard normal in its coordinates,
        so it adapts soon, and with thousands of them a higher target doubles the steps."""
        tune, target = (400, 0.8) if self._spec.exposure else (1000, 0.9)
        return {"tune": tune, "target_accept": target}

    def _call(self, options: Mapping[str, Any]) -> str:
        """Python that gives the fit with these `options` again."""
        spec, stored = self._spec, self._spec.settings
        given = {**stored, **stored["layout"], **stored["reading"]}
        if pooled := stored.get("exposure"):
            given |= {"exposure": pooled["formula"], "exposure_family": pooled["family"]}
            given |= {"dispersion": pooled["dispersion"], **pooled["reading"]}
        given["priors"] = priors_code(spec.priors, spec.family.priors)
        arguments = [given.pop("formula"), Code("data")]
        lines = [
            "# data: the table or the file. Add any options that reading it needs.",
            written(
                "model = pb.Model", defaults_of(Model) | {"date_order": None}, arguments, given
            ),
        ]
        if options["inference"] == "pymc":
            return "\n".join(
                [*lines, "# trace: your draws of model.build().", "fit = model.result(trace)"]
            )
        sampling = {**options, "latent": "sampled" if options["latent"] == "sampled" else "auto"}
        sampling |= {key: None for key, usual in self._tuning.items() if options[key] == usual}
        return "\n".join([*lines, written("fit = model.fit", defaults_of(Model.fit), [], sampling)])

    def __repr__(self) -> str:
        return model_text(self._spec)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
