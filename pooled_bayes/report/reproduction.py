"""The versions, the seed and the call that give a fit again."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from pooled_bayes.errors import InputError
from pooled_bayes.model.priors import Priors
from pooled_bayes.report.document import Block, Facts, Text
from pooled_bayes.report.subject import Subject
from pooled_bayes.results.storage import update_digest

_LINE = 80


class Code(str):
    """Text that stands in a call as it is."""

    def __repr__(self) -> str:
        return str(self)


def reproduction(fit: Subject) -> Iterator[Block]:
    seed, digest = fit.options["seed"], hashlib.sha256()
    update_digest(digest, fit.study)
    unknown = "that of the trace" if fit.options["inference"] == "pymc" else "a Generator"
    yield Facts(
        {
            "Seed": f"{unknown}, whose state is not recorded" if seed is None else str(seed),
            "Checksum of the data": digest.hexdigest()[:16],
            "Versions": ", ".join(f"{name} {number}" for name, number in fit.versions.items()),
        }
    )
    if fit.call is None:
        raise InputError("This kind of fit does not record it. Its settings are in `options`.")
    yield Text(f"import pooled_bayes as pb\n\n{fit.call}", "code")


def priors_code(priors: Priors, default: Priors) -> Code | None:
    """The settings that are not the family's `default`."""
    usual = asdict(default)
    changed = [f"{k}={v!r}" for k, v in asdict(priors).items() if v != usual[k]]
    return Code(f"pb.Priors({', '.join(changed)})") if changed else None


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


def written(
    head: str, defaults: Mapping[str, Any], ordered: list[Any], given: Mapping[str, Any]
) -> str:
    """A call with those of the `given` arguments that have `defaults` and differ from them."""
    named = {n: given[n] for n, default in defaults.items() if given.get(n, default) != default}
    arguments = [*map(repr, ordered), *(f"{name}={value!r}" for name, value in named.items())]
    if len(line := f"{head}({', '.join(arguments)})") <= _LINE:
        return line
    return "\n".join([f"{head}(", *(f"    {argument}," for argument in arguments), ")"])
