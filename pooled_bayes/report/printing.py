"""The summary that a formula's fit prints."""

from typing import Any

import numpy as np

from pooled_bayes.answers import exposure
from pooled_bayes.answers.cells import FIGURES
from pooled_bayes.answers.one_sided import OneSided
from pooled_bayes.answers.terms import coefficient_bands
from pooled_bayes.errors import format_number
from pooled_bayes.model.description import study_lines
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.report.subject import Printout, caption_of


def printout(posterior: Posterior) -> Printout:
    spec, options, bands = posterior.spec, posterior.options, coefficient_bands(posterior)
    lines = [*study_lines(spec), *observation_lines(posterior)]
    for term in spec.random_terms:
        lines.append(
            f"Sd of {term.name}: {mean_and_sd(spec.effect_sd(term, posterior.parameters.phi))}"
        )
    if (pooled := spec.exposure) and (own := posterior.draws.exposure):
        lines += [
            f"Sd of {term.name} in the exposure: {mean_and_sd(pooled.effect_sd(term, own.phi))}"
            for term in pooled.random_terms
        ]
    if references := bands.attrs["references"]:
        lines.append(f"Reference levels: {references}")
    lines += [cells.describe() for cells in OneSided.found_in(spec)]
    if smooths := [term.name for term in spec.mean.terms if term.along]:
        lines.append(f"Smooths, in `plot` and `summarize`: {', '.join(smooths)}")
    lines += notes(options)
    if posterior.joint:
        lines += exposure.effect_lines(posterior, posterior.joint)
        lines += [f"Caution: {caution}" for caution in exposure.cautions(posterior)]
    ratio = spec.family.link.ratio
    shown = [*FIGURES, *(f"{ratio}{end}" for end in ("", "_lower", "_upper") if ratio)]
    table = bands[shown].reset_coords(drop=True).to_dataframe().reset_index()
    return Printout(f"Posterior of {spec.settings['formula']}", lines, caption(posterior), table)


def caption(posterior: Posterior) -> str:
    chains = posterior.draws.chains
    return caption_of(posterior.options, chains, len(posterior.draws) // chains)


def notes(options: Any) -> list[str]:
    """What a reader must know of how the draws came about."""
    said = [options["note"]] if "note" in options else []
    if added := options.get("added"):
        said.append(f"Added in PyMC: {', '.join(added)}")
    if fixed := options.get("fixed"):
        said.append(f"Fixed by an intervention: {', '.join(fixed)}")
    return said


def observation_lines(posterior: Posterior) -> list[str]:
    """On how the pools were read, and on the scalar parameters."""
    if posterior.spec.exposure:
        return posterior.spec.exposure.observation.describe()
    observation, lines = posterior.spec.observation, []
    for name in observation.reported(np, posterior.values()):
        how = ", learnt from replicates" if name in ("assay_sd", "assay_cv") else ""
        lines.append(f"{name} {mean_and_sd(posterior.variables[name])}{how}")
    return observation.describe() + lines


def mean_and_sd(draws: Any) -> str:
    return f"{format_number(float(draws.mean()), 3)} (sd {format_number(float(draws.std()), 2)})"
