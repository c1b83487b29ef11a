"""The names of a model's unknowns, which are the same in PyMC and in a fit's ArviZ data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pooled_bayes.model.hierarchy import Block
from pooled_bayes.model.specification import DISPERSION, USUAL_NAMES, Specification
from pooled_bayes.model.terms.base import Term

# Precedes the name of each variable and dimension of a pooled exposure's own model.
EXPOSURE = "exposure_"
# An unknown prevalence of the outcome, and the standard normal variable that it follows from.
PREVALENCE, STANDARD_PREVALENCE = "prevalence", "prevalence_standardised"


def _joined(*parts: str) -> str:
    """netCDF takes a slash for a folder."""
    return "_".join(parts).replace("/", "÷")


def hyperparameter_names(spec: Specification) -> dict[Any, str]:
    """The variable for each key of `spec.where` that has any entries."""

    def name(key: Any) -> str:
        if isinstance(key, str):
            return "dispersion_standardised" if key == DISPERSION else key
        term, own = key
        return _joined(term, USUAL_NAMES.get(own, own).replace(" ", "_"))

    return {key: name(key) for key, prior in spec.hyperpriors.items() if prior.mean.size}


def sd_name(term: Term) -> str:
    """The variable for the sd of a term's random effects."""
    return _joined(term.name, "sd")


@dataclass(frozen=True, eq=False)
class NamedBlock:
    """A block of free coefficients as one variable, on the link scale.

    Random effects have the dimension `level_dim`, whose labels are their `levels`.
    """

    name: str
    block: Block
    level_dim: str | None = None
    levels: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        penalty = self.block.penalty
        if penalty.diagonal or penalty.copies == 1:
            return (penalty.size * penalty.copies,)
        return penalty.copies, penalty.size


def named_blocks(spec: Specification) -> Iterator[NamedBlock]:
    """In the order of θ."""
    for term in spec.mean.terms:
        for number, block in enumerate((b for b in spec.blocks if b.term is term), start=1):
            name = _joined(term.name, "coefficients" if number == 1 else f"coefficients_{number}")
            if term.grouping and term.grouping.levels and term.size == len(term.grouping.levels):
                dim = _joined(term.grouping.name, "level")
                yield NamedBlock(name, block, dim, term.grouping.levels)
            else:
                yield NamedBlock(name, block)
