"""Correct the Laplace approximation by a short run of Markov chains: tuning, and when to stop."""

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import LARGE_COST, JointApproximation
from pooled_bayes.inference.laplace.diagnostic import wanted_sizes
from pooled_bayes.inference.laplace.draws import LaplaceDraws
from pooled_bayes.inference.laplace.hamiltonian import ANGLE, Chains, Stretch
from pooled_bayes.model.hierarchy import Hierarchy
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# More chains would spread Python's cost further, but each must be tuned.
_CHAINS = 16
# The chains start near the posterior and in its shape, so a few short windows tune them. The sizes
# of the moves follow their acceptance at a rate that falls from window to window.
_WINDOW, _RATES = 6, (2.0, 1.2, 0.7)
# The fewest states of each chain from which an autocorrelation can be told.
_LEAST_LENGTH = 12
# The most states from which the moves are shaped. They are correlated, so a proposal follows them
# only by this share.
_MOST_STATES, _TRUST = 2000, 0.75
# The usual aims for the acceptance of a Hamiltonian move and of a Metropolis one.
_ACCEPTANCES = (0.72, 0.35)
# A far Metropolis move can leave a chain in a tail for long, so one of at most this reach follows.
_NEAR = 0.6
# The states that an iteration keeps, each after such a pair of moves. A large model takes one far
# move alone, since its factorisations cost so much.
_STATES_EACH = 2
# Where the approximation fails, it overstates what the data say: a curve dips where no pool sees
# it. The coordinates that half the data would give leave less of a funnel there.
_POWER = 0.5
# They give up after this many gradients for each effective draw that is wanted. On the same
# posteriors, NUTS takes about twice as many.
_MOST_STEPS = 100
# An effective size is a noisy estimate, so the chains grow by factors in this range between looks.
_GROWTH = (1.1, 1.3)
# Distances from the median need this share of the effective size. Of 400, it fixes an sd to 4%.
_FOLDED_SHARE = 2 / 3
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
                states += run.iterate()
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
        start = rng.choice(count, _CHAINS, replace=count < _CHAINS)
        proposal = approximation.first.towards(quick.phi[:, approximation.outer], _TRUST)
        state = quick.theta[start], quick.phi[start]
        self.chains = Chains(approximation, quick.likelihood, state, proposal, rng)
        self.steps, self._reach, self._visited = 0, 1.5, list[tuple[Floats, Floats]]()
        self._is_large = approximation.cost > LARGE_COST
        self._chances = np.tile(np.array(_ACCEPTANCES)[:, None], _CHAINS)
        for rate in _RATES:
            moved = self.tune(rate)
            # A chain that began where the likelihood rules it out can hardly move. It starts again.
            stuck = moved < moved.mean() / 10
            others = rng.choice(np.flatnonzero(~stuck), _CHAINS)
            self.chains.copy_from(np.where(stuck, others, range(_CHAINS)))

    def iterate(self) -> list[Floats]:
        """A Hamiltonian move, and then Metropolis moves, which cost less and mix less. Returns the
        states to keep, as θ and φ."""
        chains = self.chains
        self._chances[0] = chains.move_z()
        count = _STATES_EACH if chains.outer.size and not self._is_large else 1
        states = [self._after_metropolis() for _ in range(count)]
        self.steps += _CHAINS * chains.n_steps
        self._visited.append((chains.z.copy(), chains.outer.copy()))
        return states

    def _after_metropolis(self) -> Floats:
        if (chains := self.chains).outer.size:
            self._chances[1] = chains.move_outer(self._reach)
            if not self._is_large:
                chains.move_outer(min(self._reach, _NEAR))
        return np.hstack(chains.unknowns)

    def tune(self, rate: float) -> Floats:
        """Shape the moves by the states so far, and then size them in one window. Returns how
        often each chain moved in it."""
        chains, moved = self.chains, np.zeros(_CHAINS)
        if recent := self._visited[len(self._visited) // 4 :]:
            z, outer = (np.concatenate(part) for part in zip(*recent, strict=True))
            chains.stretch = Stretch.learnt(z[:: len(z) // _MOST_STATES + 1])
            chains.proposal = chains.proposal.towards(outer, _TRUST)
        for _ in range(_WINDOW):
            self.iterate()
            factors = np.exp(rate * (self._chances.mean(axis=1) - _ACCEPTANCES))
            chains.step = min(factors[0] * chains.step, ANGLE)
            self._reach = min(factors[1] * self._reach, np.pi)
            moved += self._chances[0]
        return moved


def _effective_sizes(spec: Hierarchy, draws: Floats) -> tuple[float, float]:
    """The least among the quantities that are judged, and that among φ.

    A chain that swings from one side of the median to the other has a large effective size, and
    still says little of the sd. That of the distances from the median shows it.
    """
    theta, phi = np.split(draws, [spec.size], axis=-1)
    main = spec.judged(theta.reshape(-1, spec.size)).reshape(*theta.shape[:2], -1)
    folded = effective_sizes(np.abs(main - np.median(main, axis=(0, 1)))) / _FOLDED_SHARE
    least = min(effective_sizes(main).min(), folded.min())
    return float(least), float(effective_sizes(phi).min(initial=4 * least))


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
