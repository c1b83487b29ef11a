"""Correct the Laplace approximation by a short run of Markov chains: tuning, and when to stop."""

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import JointApproximation
from pooled_bayes.inference.laplace.diagnostic import wanted_sizes
from pooled_bayes.inference.laplace.draws import LaplaceDraws
from pooled_bayes.inference.laplace.hamiltonian import ANGLE, Chains, Stretch
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.specification import Specification
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# More chains would spread Python's cost further, but each must be tuned.
_CHAINS = 16
# The chains start near the posterior and in its shape, so a few short windows tune them.
_WINDOW, _LEAST_LENGTH = 8, 12
# States from which the moves are shaped.
_MOST_STATES = 2000
# The usual aims for the acceptance of a Hamiltonian move and of a Metropolis one.
_ACCEPTANCES = (0.72, 0.35)
# They give up after this many steps for each effective draw that is wanted. NUTS is then no slower.
_MOST_STEPS = 100
_MOST_GROWTH = 1.3


def corrected_draws(
    quick: LaplaceDraws, rng: np.random.Generator, progress: bool | None = False
) -> LaplaceDraws:
    """As many draws as the `quick` ones, chain after chain. Chains run until their effective size
    suffices, and are then thinned."""
    n, spec = len(quick.theta), quick.likelihood.spec
    wanted, kept = np.array(wanted_sizes(n)), list[Floats]()
    length, shown = max(-(-n // _CHAINS), _LEAST_LENGTH), 0
    with small_matrices(), progress_bar("Correcting the approximation", 100, progress) as advance:
        run = _Run(quick, rng)
        while True:
            while len(kept) < length:
                run.iterate()
                kept.append(np.hstack(run.chains.unknowns))
                last, shown = shown, max(99 * len(kept) // length, shown)
                advance(shown - last)
            sizes = _effective_sizes(spec, np.array(kept))
            if (lacking := np.max(wanted / sizes)) <= 1 or run.steps > _MOST_STEPS * wanted[0]:
                break
            # The estimate is noisy, so it is looked at again before all that it asks for.
            length = int(np.clip(lacking, 1.1, _MOST_GROWTH) * length)
            if lacking > _MOST_GROWTH:
                run.tune(_WINDOW, rate=0.5)
    every = np.swapaxes(kept, 0, 1).reshape(length * _CHAINS, -1)
    theta, phi = np.split(every[np.arange(n) * len(every) // n], [spec.mean.size], axis=1)
    figures = {"chain_draws": len(every), "ess": min(sizes[0], n), "other_ess": min(sizes[1], n)}
    return LaplaceDraws(quick.mode, quick.likelihood, theta, phi, quick.figures | figures)


class _Run:
    """Chains that are tuned when they are made, with where they have been, and their `steps`."""

    def __init__(self, quick: LaplaceDraws, rng: np.random.Generator) -> None:
        approximation, count = JointApproximation(quick.mode), len(quick.theta)
        start = rng.choice(count, _CHAINS, replace=count < _CHAINS)
        proposal = _moments(quick.phi[:, approximation.outer], approximation.first)
        state = quick.theta[start], quick.phi[start]
        self.chains = Chains(approximation, quick.likelihood, state, proposal, rng)
        self.steps, self._visited = 0, list[tuple[Floats, Floats]]()
        for rate in (1.5, 1.0, 0.5):
            moved = self.tune(_WINDOW, rate)
            # A chain that began where the likelihood rules it out can hardly move. It starts again.
            stuck = moved < moved.mean() / 10
            others = rng.choice(np.flatnonzero(~stuck), _CHAINS)
            self.chains.copy_from(np.where(stuck, others, range(_CHAINS)))

    def iterate(self) -> tuple[Floats, Floats]:
        """Each chain's chance of either move. The second costs less and mixes less, so it is made
        twice."""
        chains = self.chains
        hamiltonian, metropolis = chains.move_z(), np.full(_CHAINS, _ACCEPTANCES[1])
        if chains.outer.size:
            metropolis = (chains.move_outer() + chains.move_outer()) / 2
        self.steps += _CHAINS * chains.n_steps
        self._visited.append((chains.z.copy(), chains.outer.copy()))
        return hamiltonian, metropolis

    def tune(self, length: int, rate: float) -> Floats:
        """Shape the moves by the states so far, and then size them in so many iterations. Returns
        how often each chain moved in those."""
        chains, moved = self.chains, np.zeros(_CHAINS)
        if recent := self._visited[len(self._visited) // 4 :]:
            z, outer = (np.concatenate(part) for part in zip(*recent, strict=True))
            chains.stretch = Stretch.learnt(z[:: len(z) // _MOST_STATES + 1])
            chains.proposal = _moments(outer, chains.proposal)
        for _ in range(length):
            hamiltonian, metropolis = self.iterate()
            gaps = np.array([hamiltonian.mean(), metropolis.mean()]) - _ACCEPTANCES
            sizes = np.exp(rate * gaps) * [chains.step, chains.reach]
            chains.step, chains.reach = np.minimum(sizes, [ANGLE, np.pi])
            moved += hamiltonian
        return moved


def _moments(points: Floats, earlier: Gaussian) -> Gaussian:
    """Those of correlated `points`, whose covariance is shrunk towards an `earlier` one."""
    if not points.size:
        return earlier
    sample = np.atleast_2d(np.cov(points.T))
    covariance = (2 * sample + np.linalg.inv(earlier.precision)) / 3
    return Gaussian(points.mean(axis=0), np.linalg.inv(covariance))


def _effective_sizes(spec: Specification, draws: Floats) -> tuple[float, float]:
    """The least among some fitted means and the linear coefficients, and that among φ."""
    theta, phi = np.split(draws, [spec.mean.size], axis=-1)
    coefficients = spec.mean.coefficients(theta.reshape(-1, spec.mean.size))
    main = np.c_[coefficients @ spec.probed_rows.T, coefficients[:, : spec.linear.width]]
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
