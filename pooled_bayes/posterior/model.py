"""`Model`: state a pooled regression by a formula, and fit it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from html import escape
from typing import Any, Self, Unpack

import pandas as pd

from pooled_bayes._types import Seed
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.reading import read_study
from pooled_bayes.data.table import ReadOptions, Source
from pooled_bayes.errors import InputError, counted, listing
from pooled_bayes.inference.laplace.draws import laplace_draws
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.options import Sampling, check_memory, stream
from pooled_bayes.model.exposure import Joint, people_of
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.families.registry import FAMILIES, choose_family
from pooled_bayes.model.formulas.building import (
    completed,
    specify,
    term_settings,
    warn_of_shared_labels,
)
from pooled_bayes.model.formulas.parsing import Formula, column_kinds, parse, response_of
from pooled_bayes.model.observation.accuracy import Accuracy, Known
from pooled_bayes.model.priors import Priors, check_priors
from pooled_bayes.posterior.check import check_laplace
from pooled_bayes.posterior.exposure import fitting, stating
from pooled_bayes.posterior.formula_result import FormulaResult
from pooled_bayes.posterior.new_pools import new_pools
from pooled_bayes.posterior.one_sided import OneSided
from pooled_bayes.posterior.prevalence import warn_of_gaps_in
from pooled_bayes.posterior.ranges import warn_of_strays_in
from pooled_bayes.posterior.result import Result
from pooled_bayes.validation import check_choice, check_level, several

# Independent draws need to be fewer than those of a Markov chain for the same precision.
_DRAWS = {"laplace": 500, "nuts": 1000}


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
        outcome = None
        if exposure is not None:
            outcome = stating.Outcome.checked(
                formula,
                exposure,
                family,
                exposure_family,
                prevalence=prevalence,
                priors=priors,
                link=link,
                weight=weight,
                dispersion=dispersion,
            )
            formula, family, link, priors = exposure, exposure_family, None, None
        elif exposure_family != "auto" or prevalence is not None:
            raise InputError(
                "`exposure_family` and `prevalence` belong to `exposure`. Give that too."
            )
        check_choice("family", family, ["auto", *FAMILIES])
        parsed = parse(formula)
        second = None if dispersion is None else parse(dispersion, response=False)
        columns = [*parsed.columns, *(second.columns if second else ())]
        if parsed.response in columns:
            raise InputError(
                f"{parsed.response!r} is the response, so it cannot be a term too. Leave it out."
            )
        layout: dict[str, Any] = {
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
        pools = read_study(
            data,
            response=str(parsed.response),
            columns=columns,
            incomplete=outcome.readers(columns) if outcome else None,
            kinds=column_kinds(parsed, second, outcome.formula if outcome else None),
            assays=assays,
            binary=family != "auto" and FAMILIES[family].reads_words,
            **layout,
            **options,
        )
        chosen = choose_family(family, pools)
        chosen.require_suited(pools)
        reading = _reading(
            chosen,
            assay_sd=assay_sd,
            assay_cv=assay_cv,
            sensitivity=Known.checked("sensitivity", sensitivity).option,
            specificity=Known.checked("specificity", specificity).option,
            dilution=bool(dilution) or None,
            clustering=bool(clustering) or None,
        )
        settings = {
            "formula": formula,
            "dispersion": dispersion,
            "family": chosen.name,
            "family_asked": family,
            "priors": asdict(check_priors(priors, chosen.priors)),
            "reading": reading,
            "link": link,
            "layout": {
                k: v if isinstance(v, str | int | float | None) else list(v)
                for k, v in layout.items()
            },
        }
        self._state(pools, settings)
        self._spec.validate()
        warn_of_shared_labels(self._spec, several(pool))
        warn_of_gaps_in(self._spec)
        warn_of_strays_in(self._spec)
        for found in OneSided.found_in(self._spec):
            found.warn()
        if outcome:
            outcome.join(self)

    def _state(self, pools: Pools, settings: Mapping[str, Any]) -> None:
        """Build the model from `settings`, and complete them so that they rebuild the same."""
        self.formula, self.family = settings["formula"], settings["family"]
        self.priors = Priors(**settings["priors"])
        if self.family not in FAMILIES:
            raise InputError(
                f"This fit has the family {self.family!r}, which is not registered here. Import "
                "the module that defines it first, or upgrade pooled_bayes."
            )
        family, self._joint = FAMILIES[self.family], None
        formula, dispersion = _formulas(settings)
        if pooled := settings.get("exposure"):
            self._exposure = type(self)._restored(pools, pooled)
            pools = people_of(pools, str(formula.response))
        formula = completed(formula, pools.table)
        self._spec, used = specify(
            pools,
            formula,
            family if (link := settings.get("link")) is None else family.with_link(link),
            self.priors,
            dispersion,
            settings.get("terms"),
            merge_rows=not pooled,
            **settings["reading"],
        )
        self.dispersion = used and used.text
        self._settings = {
            **settings,
            "dispersion": self.dispersion,
            "expanded": {"mean": formula.codes, **({"dispersion": used.codes} if used else {})},
            "terms": term_settings(self._spec),
        }
        if pooled:
            self._joint = Joint(self._exposure._spec, self._spec, settings["prevalence"])
            self.dispersion = self._exposure.dispersion

    @classmethod
    def _restored(cls, pools: Pools, settings: Mapping[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._state(pools, settings)
        return model

    @property
    def _identity(self) -> tuple[Any, ...]:
        """What tells this fit's random numbers from those of another with the same seed."""
        pools = self._spec.pools
        terms = sorted(self._settings["expanded"]["mean"])
        return f"{pools.names['response']} ~ {terms}", pools.pool_value, pools.pool_size

    @property
    def _tuning(self) -> dict[str, Any]:
        """The sampler's defaults. People's exposures are nearly standard normal in its coordinates,
        so it adapts soon, and with thousands of them a higher target doubles the steps."""
        tune, target = (400, 0.8) if self._joint else (1000, 0.9)
        return {"tune": tune, "target_accept": target}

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
            "laplace" averages the Laplace approximation over the hyperparameters, in seconds and
            without compiling. "nuts" samples with PyMC. "auto" takes the first if its diagnostic
            passes, and the second otherwise; the result says which.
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
        sampled = check_choice("latent", latent, ("auto", "integrated", "sampled")) == "sampled"
        if sampled and inference == "laplace":
            raise InputError(
                'The Laplace approximation integrates the individuals out. Use latent="auto", '
                'whose result still has `individuals()`, or inference="nuts".'
            )
        spec, options = self._spec, {"level": check_level(level), "model": self._settings}
        given = {"tune": tune, "target_accept": target_accept}
        settings = {**self._tuning, **{k: v for k, v in given.items() if v is not None}}
        first = "nuts" if sampled or inference == "nuts" or self._joint else "laplace"
        sampling = Sampling.checked(
            seed=seed, draws=_DRAWS[first] if draws is None else draws, chains=chains, **settings
        ).for_study(*self._identity)
        check_memory(sampling.total, spec.mean.width, "coefficients", "Lower `draws`.")
        if self._joint:
            return fitting.fit(self, sampling, level, progress, asked=(inference, latent))
        mode = find_mode(spec, progress)
        if first == "laplace":
            found = laplace_draws(mode, sampling.total, stream(sampling.entropy, "draws"), progress)
            diagnostic = check_laplace(found.figures, sampling.total)
            if diagnostic.passed or inference == "laplace":
                options |= {
                    "inference": "laplace",
                    "latent": "integrated",
                    "laplace": found.figures,
                }
                return FormulaResult.from_draws(
                    self, options | asdict(sampling), found.theta, found.phi
                )
            options["note"] = f"NUTS took over from the Laplace approximation. {diagnostic.finding}"
            sampling = replace(sampling, draws=draws or _DRAWS["nuts"])
        if sampled:
            check_memory(
                sampling.total,
                spec.pools.n_people,
                "people",
                'Lower `draws`, or use latent="auto".',
            )

        from pooled_bayes.inference.nuts.draws import nuts_draws

        chain = nuts_draws(mode, sampling, progress, individuals=sampled)
        options |= {"inference": "nuts", "latent": "sampled" if sampled else "integrated"}
        return FormulaResult.from_draws(
            self, options | asdict(sampling), chain.theta, chain.phi, chain.stats, chain.individuals
        )

    def build(self) -> Any:
        """The same model as a generative `pymc.Model`, to sample, extend or intervene on.

        Its observed variable is "pool_value". "coefficient" holds the linear terms, "sigma" the
        root of the average dispersion, and "linear_predictor" the link of each row's mean. Survey
        weights, replicates and retests are potentials, which PyMC's predictive samplers leave out.
        """
        from pooled_bayes.inference.nuts.generative import generative_model

        self._refuse_exposure("has no generative form, as people may be sampled by their outcome")
        return generative_model(self._spec)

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
        pools = new_pools(table, self._spec, self._settings["layout"])
        return new_data(self._spec, pools)

    def _refuse_exposure(self, reason: str) -> None:
        if self._joint:
            raise InputError(
                f"A model with a pooled exposure {reason}. Use `fit`, and then its `idata` or "
                "`predict`."
            )

    def _summary(self) -> list[str]:
        """The lines on the study and the family."""
        if self._joint:
            return stating.summary(self._joint, self._exposure)
        pools, family = self._spec.pools, self._spec.family
        low, high = pools.pool_size.min(), pools.pool_size.max()
        sizes = f"{low} to {high}" if high > low else f"{low}"
        who = "people" if self._spec.observation.reads_mean else "individuals"
        notes = {
            f"{pools.n_people:,} {who} in {pools.n_pools:,} pools of {sizes}": True,
            f"{counted(pools.n_pools_dropped, 'pool')} left out": pools.n_pools_dropped,
            f"{pools.pool_below_limit.sum():,} below the limit": pools.pool_below_limit.any(),
            f"{pools.pool_above_limit.sum():,} above the limit": pools.pool_above_limit.any(),
            "survey-weighted": pools.weight is not None,
        }
        chosen = ' (chosen by "auto")' * (self._settings["family_asked"] == "auto")
        dispersion = f"; dispersion {self.dispersion}" if self.dispersion else ""
        return [
            "; ".join(note for note, true in notes.items() if true),
            f"Family {family.name}{chosen}, {family.link.name} link{dispersion}",
        ]

    def __repr__(self) -> str:
        spec = self._spec
        terms = [line for term in spec.mean.terms for line in term.describe()]
        terms += [f"offset({offset.name})" for offset in spec.mean.offsets]
        lines = [
            *self._summary(),
            *(self._joint.exposure if self._joint else spec).observation.describe(),
            "Terms",
        ]
        lines += [f"  {line}" for line in ["Intercept", *terms]]
        lines += [
            "Priors, all normal and in standard units",
            *(f"  {line}" for line in spec.describe_priors()),
        ]
        return "\n".join([f"Model {self.formula}", *(f"  {line}" for line in lines)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _formulas(settings: Mapping[str, Any]) -> tuple[Formula, Formula | None]:
    """Those of the mean and the dispersion. Once a model is stated, its list of terms stands for
    their text, so that a saved fit never depends on how a later release reads that."""
    text, second, expanded = settings["formula"], settings["dispersion"], settings.get("expanded")
    if expanded is None:
        return parse(text), None if second is None else parse(second, response=False)
    mean = Formula.from_codes(text, response_of(text), expanded["mean"])
    return mean, None if second is None else Formula.from_codes(
        second, None, expanded["dispersion"]
    )


def _reading(family: Family, **options: Any) -> dict[str, Any]:
    """The options that were given on how pools are read, all of which the family must take."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in (name for name in given if name not in family.options):
        others = [other.name for other in FAMILIES.values() if name in other.options]
        raise InputError(
            f"The {family.name} family takes no `{name}`. Leave it out, or choose a `family` that "
            f"does: {listing(others)}."
        )
    return given
