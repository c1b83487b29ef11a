"""The versions, the seed and the call that give a fit again."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from pooled_bayes.errors import InputError
from pooled_bayes.model.priors import Priors
from pooled_bayes.posterior import fitting
from pooled_bayes.posterior.base import Posterior
from pooled_bayes.posterior.formula_result import FormulaResult
from pooled_bayes.posterior.model import Model
from pooled_bayes.posterior.pooled_base import PooledPosterior
from pooled_bayes.posterior.resuming import update_digest
from pooled_bayes.report.document import Block, Facts, Text

_LINE = 80


class _Code(str):
    """Text that stands in a call as it is."""

    def __repr__(self) -> str:
        return str(self)


def is_own(fit: Posterior) -> bool:
    """Whether it is a model from `Blocks`."""
    return "curves" in fit.options


def reproduction(fit: Posterior) -> Iterator[Block]:
    seed, digest = fit.options["seed"], hashlib.sha256()
    update_digest(digest, fit._stored_data())
    yield Facts(
        {
            "Seed": "a Generator, whose state is not recorded" if seed is None else str(seed),
            "Checksum of the data": digest.hexdigest()[:16],
            "Versions": ", ".join(f"{name} {number}" for name, number in fit._versions.items()),
        }
    )
    yield Text(call(fit), "code")


def call(fit: Posterior) -> str:
    """Python that fits it again, given its `data`. Arguments at their defaults are left out."""
    options = fit.options
    if isinstance(fit, FormulaResult):
        stored = options["model"]
        given = {**stored, **stored["layout"], **stored["reading"]}
        if pooled := stored.get("exposure"):
            given |= {"exposure": pooled["formula"], "exposure_family": pooled["family"]}
            given |= {"dispersion": pooled["dispersion"], **pooled["reading"]}
        given["priors"] = _priors(fit.priors, fit._spec.family.priors)
        formula = given.pop("formula")
        sampling = {**options, "latent": "sampled" if options["latent"] == "sampled" else "auto"}
        sampling |= {key: None for key, usual in fit.model._tuning.items() if options[key] == usual}
        lines = [
            "# data: the table or the file. Add any options that reading it needs.",
            _written("model = pb.Model", [formula, _Code("data")], _changed(Model, given)),
            _written("fit = model.fit", [], _changed(Model.fit, sampling)),
        ]
    elif isinstance(fit, PooledPosterior) and not is_own(fit):
        given = {**options, **options["model"]}
        if "priors" in given:
            given["priors"] = _priors(Priors(**given["priors"]), Priors())
        lines = [
            "# data: the pools as `pb.read_pools` gave them, or a saved fit's `.data`.",
            _written("fit = pb.fit", [_Code("data")], _changed(fitting.fit, given)),
        ]
    else:
        raise InputError("This kind of fit does not record it. Its settings are in `options`.")
    return "\n".join(["import pooled_bayes as pb", "", *lines])


def _priors(priors: Priors, default: Priors) -> _Code | None:
    if priors == default:
        return None
    changed = _changed(Priors, asdict(priors))
    return _Code(f"pb.Priors({', '.join(f'{name}={value!r}' for name, value in changed.items())})")


def _changed(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {n: given[n] for n, p in parameters.items() if n in given and given[n] != p.default}


def _written(head: str, ordered: list[Any], named: Mapping[str, Any]) -> str:
    arguments = [*map(repr, ordered), *(f"{name}={value!r}" for name, value in named.items())]
    if len(line := f"{head}({', '.join(arguments)})") <= _LINE:
        return line
    return "\n".join([f"{head}(", *(f"    {argument}," for argument in arguments), ")"])
