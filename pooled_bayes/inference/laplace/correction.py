"""Correct the Laplace approximation by a short run of Markov chains: tuning, and when to stop."""

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import JointApproximation
from pooled_bayes.inference.laplace.diagnostic import wanted_sizes
from pooled_bayes.inference.laplace.draws import LaplaceDraws
from pooled_bayes.inference.laplace.hamiltonian import ANGLE, Chains, Metric
from pooled_bayes.inference.laplace.noncentred import Noncentred, States
from pooled_bayes.model.hierarchy import Hierarchy
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# More chains would spread Python's cost further, but each must be tuned.
_CHAINS = 16
# The chains start near the posterior and in its shape, so a few short windows tune them. The step
# follows the acceptance at a rate that falls from window to window.
_WINDOW, _RATES = 6, (2.0, 1.2, 0.7)
# The fewest states of each chain from which an autocorrelation can be told.
_LEAST_LENGTH = 12
# The most states from which the move is shaped.
_MOST_STATES = 1000
# The hyperparameters' reference follows the quick draws, which may be few, only by this share.
_TRUST = 0.75
# The usual aim for the acceptance of a Hamiltonian move.
_ACCEPTANCE = 0.72
# Where the approximation fails, it overstates what the data say: a curve dips where no pool sees
# it. The coordinates that half the data would give leave less of a funnel there.
_POWER = 0.5
# They give up after this many gradients for each effective draw that is wanted. On the same
# posteriors, NUTS takes about twice as many.
_MOST_STEPS = 100
# An effective size is a noisy estimate, so the chains grow by factors in this range between looks.
_GROWTH = (1.1, 1.3)
# Until the first look, the progress bar expects a run of so many times the draws.
_USUAL_LENGTHS = 3


def corrected_draws(
    quick: LaplaceDraws, rng: np.random.Generator, progress: bool | None = False
) -> LaplaceDraws:
    """As many draws as the `quick` ones, chain after chain. Chains run until, thinned to that
    number, their effective size suffices. If it does so sooner, some draws are repeated."""
    n, spec = len(quick.theta), quick.likelihood.spec
    wanted, states = np.array(wanted_sizes(n)), list[Floats]()
    each = max(-(-n // _CHAINS), _LEAST_LENGTH)
    length = max(int(_GROWTH[1] * wanted[0] / _CHAINS), _LEAST_LENGTH)
    with small_matrices(), progress_bar("Correcting the approximation", 100, progress) as advance:
        run, shown, expected = _Run(quick, rng), 0, _USUAL_LENGTHS * each
        while True:
            while len(states) < length:
                run.iterate()
                states.append(run.chains.states.unknowns)
                last, shown = shown, max(int(99 * min(len(states) / expected, 1)), shown)
                advance(shown - last)
            thinned = np.array([states[k * len(states) // each] for k in range(each)])
            sizes = _effective_sizes(spec, thinned if len(states) > each else np.array(states))
            if (lacking := np.max(wanted / sizes)) <= 1 or run.steps > _MOST_STEPS * wanted[0]:
                break
            expected = int(lacking * len(states))
            if len(states) < each:
                length = min(int(_GROWTH[0] * expected), each)
                continue
            length = int(np.clip(lacking, *_GROWTH) * len(states))
            if lacking > _GROWTH[1]:
                run.tune(_RATES[-1])
    every = np.concatenate(thinned.swapaxes(0, 1))
    theta, phi = np.split(every[np.arange(n) * len(every) // n], [spec.size], axis=1)
    figures: dict[str, float] = {"chain_draws": len(states) * _CHAINS}
    figures |= {"ess": min(sizes[0], n), "other_ess": min(sizes[1], n)}
    return LaplaceDraws(quick.mode, quick.likelihood, theta, phi, quick.figures | figures)


class _Run:
    """Chains that are tuned when they are made, with where they have been, and their `steps`."""

    def __init__(self, quick: LaplaceDraws, rng: np.random.Generator) -> None:
        approximation, count = JointApproximation(quick.mode), len(quick.theta)
        approximation.follow(quick.likelihood)
        approximation.temper(_POWER)
        reference = approximation.first.towards(quick.phi[:, approximation.outer], _TRUST)
        posterior = Noncentred(approximation, quick.likelihood, reference.mean, reference.root)
        start = rng.choice(count, _CHAINS, replace=count < _CHAINS)
        positions = posterior.position(quick.theta[start], quick.phi[start])
        self.chains = Chains(posterior.at, positions, rng)
        self.steps, self._visited = 0, list[States]()
        for rate in _RATES:
            moved = self.tune(rate)
            # A chain that began where the likelihood rules it out can hardly move. It starts again.
            stuck = moved < moved.mean() / 10
            others = rng.choice(np.flatnonzero(~stuck), _CHAINS)
            self.chains.copy_from(np.where(stuck, others, range(_CHAINS)))

    def iterate(self) -> Floats:
        """Returns each chain's chance of moving."""
        chance = self.chains.move()
        self.steps += _CHAINS * self.chains.n_steps
        self._visited.append(self.chains.states)
        return chance

    def tune(self, rate: float) -> Floats:
        """Shape the move by the states so far, and then size it in one window. Returns how often
        each chain moved in it."""
        chains, moved = self.chains, np.zeros(_CHAINS)
        if recent := self._visited[len(self._visited) // 3 :]:
            recent = recent[:: len(recent) * _CHAINS // _MOST_STATES + 1]
            positions, _, gradients, _ = map(np.concatenate, zip(*recent, strict=True))
            chains.metric = Metric.learnt(positions, gradients)
        for _ in range(_WINDOW):
            chance = self.iterate()
            chains.step = min(np.exp(rate * (chance.mean() - _ACCEPTANCE)) * chains.step, ANGLE)
            moved += chance
        return moved


def _effective_sizes(spec: Hierarchy, draws: Floats) -> tuple[float, float]:
    """The least among the quantities that are judged, and that among φ."""
    theta, phi = np.split(draws, [spec.size], axis=-1)
    main = spec.judged(theta.reshape(-1, spec.size))
    sizes = [effective_sizes(each) for each in (main.reshape(*theta.shape[:2], -1), phi)]
    return float(sizes[0].min()), float(sizes[1].min(initial=sizes[0].min() * 4))


def effective_sizes(draws: Floats) -> Floats:
    """The bulk effective size of each entry of draws over (iteration, chain, entry).

    Autocovariances are taken around the mean of all chains, so chains that disagree count for
    little. They are summed by Geyer's monotone sequence. ArviZ would take seconds to import.
    """
    length, total = len(draws), draws.shape[0] * draws.shape[1]
    ranks = draws.reshape(total, -1).argsort(axis=0).argsort(axis=0)
    scores = ndtri((ranks + 0.5) / total).reshape(draws.shape)
    spectrum = np.abs(np.fft.rfft(scores, 2 * length, axis=0)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=1), axis=0)[: length // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1
    return total / np.maximum(time, 1)
