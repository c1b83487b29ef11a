"""How much to sample, and from which random numbers."""

import hashlib
import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Seed
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_integer, check_level, make_rng

# Numbers in one array of draws: 2 GB.
MOST_VALUES = 250_000_000


def check_memory(n_draws: int, width: int, what: str, remedy: str) -> None:
    """Refuse an array of draws that is too large, before it is allocated."""
    if n_draws * width > MOST_VALUES:
        raise InputError(
            f"{n_draws:,} draws of {width:,} {what} would take {8e-9 * n_draws * width:,.1f} GB, "
            f"and the limit is {8e-9 * MOST_VALUES:g} GB. {remedy}"
        )


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """A sampler's settings. All of a result's random numbers derive from `entropy`."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int | None
    entropy: int

    @classmethod
    def checked(
        cls,
        *,
        seed: Seed = None,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        target_accept: float = 0.9,
    ) -> "Sampling":
        """Check a user's settings. Without a seed one is chosen, so that the fit can be rerun."""
        seed = secrets.randbits(32) if seed is None else seed
        return cls(
            draws=check_integer("draws", draws, 4, 1_000_000),
            tune=check_integer("tune", tune, 10, 1_000_000),
            chains=check_integer("chains", chains, 1, 64),
            target_accept=check_level(target_accept, "target_accept"),
            entropy=int(make_rng(seed).integers(2**63)),
            seed=None if isinstance(seed, np.random.Generator) else int(seed),
        )

    def for_study(self, model: str, *values: ArrayLike) -> "Sampling":
        """The same, with random numbers that are this `model`'s and these data's own.

        Two fits with one seed are then independent, as the difference of their draws needs. Only
        the ranks of the `values` count, so a change of units leaves the numbers as they are.
        """
        digest = hashlib.sha256(f"{self.entropy} {model}".encode())
        for each in values:
            digest.update(np.unique(each, return_inverse=True)[1].astype("<i8").tobytes())
        return replace(self, entropy=int.from_bytes(digest.digest()[:8]) >> 1)

    @property
    def total(self) -> int:
        return self.draws * self.chains

    def coords(self) -> dict[str, Any]:
        return {"chain": np.arange(self.chains), "draw": np.arange(self.draws)}


def stream(entropy: int, purpose: str) -> np.random.Generator:
    """The same random numbers whenever they are wanted for this purpose."""
    return np.random.default_rng([entropy, *purpose.encode()])
