"""Individuals who are infected or not, in pools that test positive if any member is."""

from dataclasses import replace
from typing import Any

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.links import ComplementaryLogLog, Logit
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.any_positive import AnyPositive
from pooled_bayes.model.observation.overlapping import Overlapping
from pooled_bayes.model.priors import Priors
from pooled_bayes.validation import check_choice

_LINKS = {link.name: link for link in (Logit(), ComplementaryLogLog())}


class Binary(Family):
    """Y is 1 with the probability that the link gives: the prevalence."""

    name = "binary"
    law = "a Bernoulli distribution"
    link: Logit
    has_dispersion = False
    options = ("sensitivity", "specificity", "dilution", "clustering")
    reads_words = True
    balanced_priors = True
    # Standard units are the link's own, around the overall prevalence. A stretch with no positive
    # pool bounds a curve from above only, so the priors must rule out log odds that dive by dozens.
    # Yes/no results also show little detail, so the smoothing varies less along x than it does for
    # measurements. Errors on simulated seasons and age curves hardly depend on these numbers; of
    # those tried, they leave the fewest fits to NUTS.
    priors = Priors(
        polynomial_sd=1.5,
        stiffness_mean=4,
        stiffness_sd=2,
        stiffness_step=1,
        tension_mean=-2,
        tension_sd=2,
    )

    def __init__(self, link: str = "logit") -> None:
        self.link = _LINKS[check_choice("link", link, _LINKS)]

    @property
    def outcome_priors(self) -> Priors:
        """Hardly anyone lies at a skewed exposure's top, so only the prior bounds a curve there.
        The log odds change over the whole range with an sd of at most 3."""
        return replace(super().outcome_priors, least_slope_penalty=0.1)

    def with_link(self, name: str) -> "Binary":
        return Binary(name)

    def observe(self, pools: Pools, members: Members, **options: Any) -> AnyPositive:
        unused: list[str] = [k for k in ("share", "below_limit", "above_limit") if k in pools.names]
        if unused := unused + ["replicates"] * (pools.pool_measurements.shape[1] > 1):
            raise InputError(
                f"The binary family takes no `{unused[0]}`: a pool has one result, which is "
                "positive if any member is. Leave it out."
            )
        return (Overlapping if pools.tests else AnyPositive)(self.link, pools, members, **options)
