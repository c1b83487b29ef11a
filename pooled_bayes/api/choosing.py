"""Whether "auto" takes the mixture, which only fitting both families can tell."""

from dataclasses import asdict

import numpy as np

from pooled_bayes.data.suspicions import count_substitutes
from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.priors import Priors, check_priors
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.residuals import FALSE_ALARM, scores, shape_p_value

# The log Bayes factor by which two parts must do better: in all, since its Laplace approximation is
# rough, and for each pool, since a large study shows any slight misfit. Cotinine's is above 0.1.
_LEAST_GAIN, _LEAST_FOR_A_POOL = 10.0, 0.03
# So few pools, whose residuals lie so many sds beyond all the others', are more likely mistakes
# than a second kind of people. A mixture would hide them from the check, which names the worst.
_MOST_OUTLIERS, _OUTLYING = 3, 2.0
# One part takes in a second by a long lower tail, which can hide the misfit from the residuals.
_STRAINED_SHAPE = 2.0
_TRIED_FIRST = ("gengamma", "hurdle")


class FamilyChoice:
    """A model as it was `stated`, whose family is chosen when it is first needed.

    `priors` are those that the user gave. A `final` model keeps its family.
    """

    def __init__(
        self, stated: Specification, priors: Priors | None = None, *, final: bool = False
    ) -> None:
        self.stated, self._priors = stated, priors
        self._chosen = stated if final or not _is_open(stated) else None

    def made(self, progress: bool | None = None) -> tuple[Specification, Mode | None]:
        """The model, and its mode if that had to be found to choose the family."""
        if self._chosen is not None:
            return self._chosen, None
        mode = _best_mode(self.stated, self._priors, progress)
        self._chosen = mode.evidence.spec
        return self._chosen, mode

    def in_one_part(self) -> Specification:
        """The model with the family that comes nearest among those of one part."""
        family = self.stated.family.one_part
        return _restated(self.stated, family, self._priors) if family else self.stated


def _restated(spec: Specification, family: str, priors: Priors | None) -> Specification:
    own = asdict(check_priors(priors, FAMILIES[family].priors))
    return from_settings(spec.pools, {**spec.settings, "family": family, "priors": own})


def _is_open(spec: Specification) -> bool:
    """Whether its family is only the first that "auto" tries. A mixture would take values that
    were substituted for a limit for a part with no dispersion, whose likelihood has no bound."""
    is_first = spec.settings["family_asked"] == "auto" and spec.family.name in _TRIED_FIRST
    return is_first and not spec.exposure and not count_substitutes(spec.pools.uncensored_values)


def _best_mode(spec: Specification, priors: Priors | None, progress: bool | None) -> Mode:
    """The mode of `spec`, or that of the mixture if one part clearly fails and two do better."""
    one = find_mode(spec, progress)
    draws = Draws(spec.parameters(one.conditional.mean[None], one.phi[None]), chains=1)
    at_mode = Posterior(spec, draws, {"entropy": 0})
    is_strained = spec.reported(draws.parameters)["shape"].item() >= _STRAINED_SHAPE
    if not (is_strained or shape_p_value(at_mode) < FALSE_ALARM) or _has_outliers(at_mode):
        return one
    try:
        two = find_mode(_restated(spec, "mixture", priors), progress)
    except InputError:
        return one
    least = max(_LEAST_GAIN, _LEAST_FOR_A_POOL * spec.pools.n_pools)
    if not (two.converged and (gain := _log_evidence(two) - _log_evidence(one)) > least):
        return one
    warn(
        f'"auto" took the mixture family for {spec.pools.names["response"]!r}. A lower and an '
        f"upper part fit the pools far better than one distribution (log Bayes factor {gain:.0f}). "
        'Pass family="mixture" to confirm this. If a column tells the two kinds of people apart, '
        "put it in the formula instead."
    )
    return two


def _has_outliers(posterior: Posterior) -> bool:
    residuals = scores(posterior)
    assert residuals is not None
    largest = np.sort(np.abs(np.median(residuals, axis=0)))[-_MOST_OUTLIERS - 1 :]
    return bool(np.any(np.diff(largest) > _OUTLYING))


def _log_evidence(mode: Mode) -> float:
    prior, posterior = mode.evidence.spec.hyperprior, mode.normal
    logs = [np.linalg.slogdet(each.precision)[1] for each in (prior, posterior)]
    return float(mode.conditional.log_density + (logs[0] - logs[1]) / 2)
