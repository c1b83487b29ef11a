"""`Model`: state a pooled regression by a formula, and fit it."""

from collections.abc import Mapping, Sequence
from functools import partial
from html import escape
from typing import Any, Self, Unpack

import pandas as pd
import xarray as xr

from pooled_bayes._types import Seed
from pooled_bayes.answers.exposure import cautions
from pooled_bayes.api.choosing import FamilyChoice
from pooled_bayes.api.exposure import ExposureOptions, state_with_exposure
from pooled_bayes.api.new_pools import new_pools
from pooled_bayes.api.repeating import identity, model_call, usual_tuning
from pooled_bayes.api.result import Result
from pooled_bayes.api.stating import Assumptions, StudyTables, state
from pooled_bayes.checks.whole import early_findings
from pooled_bayes.data.accuracy import Accuracies, as_option
from pooled_bayes.data.captions import Captions
from pooled_bayes.data.sources import Source
from pooled_bayes.data.table import ReadOptions
from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.infer import Inference, infer
from pooled_bayes.inference.options import Sampling
from pooled_bayes.model.description import model_text
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.priors import Priors
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.survey_design import SurveyDesign
from pooled_bayes.posterior.prior import prior_groups
from pooled_bayes.posterior.traces import from_trace
from pooled_bayes.posterior.variables import posterior_of
from pooled_bayes.validation import check_choice, check_level, check_positive, make_rng

# For each chain. Independent draws can be fewer than those of a Markov chain.
_LAPLACE_DRAWS, _NUTS_DRAWS = 500, 1000


class Model:
    """A regression of individuals' responses, of which only pools were measured.

    Parameters
    ----------
    formula : str
        Such as ``"pcb153 ~ s(age, by=sex) + race + year"``. Its terms are numbers, factors,
        ``C(g, ref='a')``, interactions, transforms, ``offset(z)``, ``s(x)``, ``s(x, by=g)``,
        ``s(x, z)``, ``cyclic(date)``, ``ar(date)``, ``spatial(longitude, latitude)`` and
        ``(1 | g)``. It is never run as Python. Its left may be a sum of analytes, such as
        ``"pcb138 + pcb153 + pcb180"``.
    data : DataFrame, path or open file
        One row for each person, or one for each pool.
    pool : str or list of str, optional
        The columns that label a pool. None if each row is a pool.
    size : str or int, optional
        With one row a pool, the column that counts its members, or their number.
    share, weight : str, optional
        The columns of each person's part of the pool, and of the survey weights.
    strata, psu : str, optional
        The columns of each person's stratum and primary sampling unit in a survey. A table's
        intervals then allow for the clustering, as design-based ones do.
    family : str
        The law of an individual: "normal", "lognormal", "gamma" or "gengamma", whose shape is
        learnt. In a "hurdle" some people are exactly zero, and in a "mixture" people are of two
        kinds. "auto" takes "normal" if a value is negative, and "hurdle" if one is zero. Otherwise
        it takes "gengamma", or "mixture" if that clearly fails and two parts do better. "binary" is
        for pools that test positive if any member is infected; its mean is the prevalence.
    link : {"logit", "cloglog"}, optional
        For the binary family, whose default is the first.
    sensitivity, specificity : float, (int, int), "estimate" or dict, optional
        Of a yes/no test: known, as validation counts (correct, tested), or learnt from tests that
        overlap. A dict has one for each `test_kind`. They are 1 by default.
    retest : str, optional
        With one row a person, the column of their own result, blank if they had no retest.
    retest_positives, retested : str, optional
        With one row a pool, the columns that count its positive retests and, if not all members
        were retested, those who were.
    specimen : str, optional
        For any protocol in which a specimen is in several tests, the column that names it. The
        table then has a row for each specimen in each test, and `pool` names the test.
    test_kind : str, optional
        With `specimen`, the column that tells apart tests of different accuracy.
    n_pools : str, optional
        For rows that count pools of one `size`, the column of that count. The response then counts
        the positive pools.
    ct_cutoff : float, optional
        The response is a Ct value, and positive up to this. A blank or "Undetermined" is negative.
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
    matched : str, optional
        With `exposure`, the column of matched sets, each of a case and its controls. Cases must be
        pooled together, and their own controls likewise.
    dispersion : str, optional
        A formula for the log dispersion, such as ``"~ s(age) + sex"``, or ``"~ 1"`` for a
        constant. By default it has the mean's first smooth and its factors. In a hurdle or a
        mixture it is for the share in the upper part, among people of the same mean.
    assay_sd, assay_cv, priors
        As in `fit`.
    below_limit, above_limit, detection_limit, replicates, totals, missing
        As in `read_pools`. For a sum of analytes, the first three are lists with an entry for each,
        or have {} for the analyte, as in ``below_limit="{}_below_lod"``.
    labels, units : dict, optional
        What plots and reports call each column, as in ``{"age": "Age"}`` and ``{"age": "years"}``.
        They replace any in a labelled file, or in a DataFrame's `attrs` under these two names.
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
        strata: str | None = None,
        psu: str | None = None,
        family: str = "auto",
        link: str | None = None,
        sensitivity: Accuracies = None,
        specificity: Accuracies = None,
        retest: str | None = None,
        retest_positives: str | None = None,
        retested: str | None = None,
        specimen: str | None = None,
        test_kind: str | None = None,
        n_pools: str | None = None,
        ct_cutoff: float | None = None,
        dilution: bool = False,
        clustering: bool = False,
        exposure: str | None = None,
        exposure_family: str = "auto",
        prevalence: float | str | None = None,
        matched: str | None = None,
        dispersion: str | None = None,
        assay_sd: float | None = None,
        assay_cv: float | None = None,
        priors: Priors | None = None,
        below_limit: str | Sequence[str | None] | None = None,
        above_limit: str | Sequence[str | None] | None = None,
        detection_limit: str | float | Sequence[str | float | None] | None = None,
        replicates: str | Sequence[str] | None = None,
        totals: bool = False,
        missing: str = "raise",
        assays: Source | None = None,
        assay_pool: str | Sequence[str] | None = None,
        assay_sheet: str | int | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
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
            "specimen": specimen,
            "test_kind": test_kind,
            "n_pools": n_pools,
            "ct_cutoff": None if ct_cutoff is None else check_positive("ct_cutoff", ct_cutoff),
        }
        observation = {
            "assay_sd": assay_sd,
            "assay_cv": assay_cv,
            "sensitivity": as_option("sensitivity", sensitivity),
            "specificity": as_option("specificity", specificity),
            "dilution": bool(dilution) or None,
            "clustering": bool(clustering) or None,
        }
        tables = StudyTables(
            data=data,
            assays=assays,
            layout=layout,
            options=options,
            captions=Captions.checked(labels, units),
        )
        assumed = Assumptions(
            formula=formula,
            family=family,
            link=link,
            dispersion=dispersion,
            priors=priors,
            observation=observation,
            design=SurveyDesign(strata, psu),
        )
        of_exposure = ExposureOptions(exposure, exposure_family, prevalence, matched)
        if of_exposure == ExposureOptions():
            stated = state(tables, assumed)
        else:
            stated = state_with_exposure(tables, assumed, of_exposure)
        self._choice = FamilyChoice(stated, priors)

    @classmethod
    def _of(cls, spec: Specification) -> Self:
        model = cls.__new__(cls)
        model._choice = FamilyChoice(spec, final=True)
        return model

    @property
    def _stated(self) -> Specification:
        return self._choice.stated

    @property
    def _spec(self) -> Specification:
        return self._choice.made()[0]

    def _with_one_part(self) -> Self:
        return self._of(self._choice.in_one_part())

    @property
    def formula(self) -> str:
        return str(self._stated.settings["formula"])

    @property
    def dispersion(self) -> str | None:
        formula: str | None = (self._stated.exposure or self._stated).settings["dispersion"]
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
            law and is slower. `individuals()` works either way. A pooled exposure's are always
            integrated out.
        level : float
            The probability inside the limits.
        draws : int, optional
            For each chain: 500 for "laplace" and 1,000 for "nuts" by default.
        tune, chains, target_accept, progress
            As in `fit`, but `tune` is 400 by default, or 200 where the Laplace approximation that
            guides NUTS passes its diagnostic. With an `exposure`, `target_accept` is 0.8.
        """
        check_choice("inference", inference, ("auto", "laplace", "nuts"))
        check_choice("latent", latent, ("auto", "integrated", "sampled"))
        level, usual = check_level(level), usual_tuning(self._stated)
        sampling = Sampling.checked(
            seed=seed,
            draws=_NUTS_DRAWS if draws is None else draws,
            tune=usual["tune"] if tune is None else tune,
            chains=chains,
            target_accept=usual["target_accept"] if target_accept is None else target_accept,
        )
        # NUTS cannot sample which part a person is in.
        one_part = latent == "sampled" and self._stated.settings["family_asked"] == "auto"
        model = self._with_one_part() if one_part else self
        spec, mode = model._choice.made(progress)
        options = Inference(
            method=inference,
            sampling=sampling.for_study(*identity(spec)),
            latent=latent,
            laplace_draws=_LAPLACE_DRAWS if draws is None else None,
            may_tune_less=tune is None,
            progress=progress,
            findings=partial(early_findings, spec),
        )
        posterior = posterior_of(spec, infer(spec, options, mode), {"level": level})
        for caution in cautions(posterior):
            warn(caution)
        return Result(posterior, model)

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
        With a pooled exposure, the variables of its own model start with "exposure_".

        Examples
        --------
        >>> import pandas as pd
        >>> import pooled_bayes as pb
        >>> pools = pd.DataFrame({"year": range(2010, 2016), "pcb": [41, 38, 33, 32, 27, 25]})
        >>> model = pb.Model("pcb ~ year", pools, size=5, family="normal")
        >>> [variable.name for variable in model.build().observed_RVs]
        ['pool_value']
        """
        # Imported here because it imports PyMC, which takes seconds.
        from pooled_bayes.inference.nuts.exposure import joint_model
        from pooled_bayes.inference.nuts.generative import generative_model

        joint = Joint.of(self._spec)
        return joint_model(JointMode.of(joint)) if joint else generative_model(self._spec)

    def result(self, trace: Any, *, level: float = 0.95) -> Result:
        """The `Result` of draws that PyMC made of `build`.

        Parameters
        ----------
        trace : InferenceData or DataTree
            From ``pymc.sample``. The model may have variables and potentials of your own, which
            the result keeps, and interventions by ``pymc.do``.
        level : float
            The probability inside the limits.

        Examples
        --------
        >>> import pandas as pd
        >>> import pooled_bayes as pb
        >>> pools = pd.DataFrame({"year": range(2010, 2016), "pcb": [41, 38, 33, 32, 27, 25]})
        >>> model = pb.Model("pcb ~ year", pools, size=5, family="normal")
        >>> trace = model.fit(seed=1).idata  # or, within model.build(), pymc.sample()
        >>> model.result(trace).options["inference"]
        'pymc'
        """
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

        Examples
        --------
        >>> import pandas as pd
        >>> import pooled_bayes as pb
        >>> pools = pd.DataFrame({"year": range(2010, 2016), "pcb": [41, 38, 33, 32, 27, 25]})
        >>> import pymc as pm
        >>> model = pb.Model("pcb ~ year", pools, size=5, family="normal")
        >>> with model.build():
        ...     pm.set_data(**model.new_data({"year": [2012, 2014]}))
        """
        from pooled_bayes.inference.nuts.generative import new_data

        if self._stated.exposure:
            raise InputError(
                "A model with a pooled exposure takes no new table. Use a fit's `predict`."
            )
        pools = new_pools(table, self._spec, self._spec.settings["layout"])
        return new_data(self._spec, pools)

    def _call(self, options: Mapping[str, Any]) -> str:
        return model_call(type(self), self._spec, options)

    def __repr__(self) -> str:
        return model_text(self._spec)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
