"""Correct the Laplace approximation by a short run of Markov chains: tuning, and when to stop."""

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import JointApproximation
from pooled_bayes.inference.laplace.diagnostic import wanted_sizes
from pooled_bayes.inference.laplace.draws import LaplaceDraws
from pooled_bayes.inference.laplace.hamiltonian import Chains
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.specification import Specification
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# More chains would spread Python's cost further, but each must be tuned.
_CHAINS = 16
# The chains start near the posterior and in its shape, so a few short windows tune them.
_WINDOWS = (8, 8, 12)
# The usual aims for the acceptance of a Hamiltonian move and of a Metropolis one.
_ACCEPTANCES = (0.72, 0.35)
# They give up after this many steps for each effective draw that is wanted. NUTS is then no slower.
_MOST_STEPS = 100


def corrected_draws(
    quick: LaplaceDraws, rng: np.random.Generator, progress: bool | None = False
) -> LaplaceDraws:
    """As many draws as the `quick` ones, chain after chain. Chains run until their effective size
    suffices, and are then thinned."""
    n, approximation = len(quick.theta), JointApproximation(quick.mode)
    wanted, kept = np.array(wanted_sizes(n)), list[Floats]()
    least = max(-(-n // _CHAINS), _WINDOWS[-1])
    with small_matrices(), progress_bar("Correcting the approximation", 100, progress) as advance:
        chains, length, shown = _tuned(approximation, quick, rng), least, 0
        most = max(int(_MOST_STEPS * wanted[0] / chains.n_steps / _CHAINS), least)
        while len(kept) < length:
            _iterate(chains)
            kept.append(np.hstack(chains.unknowns))
            if len(kept) == length:
                sizes = _effective_sizes(approximation.spec, np.array(kept))
                lacking = np.max(wanted / sizes)
                if lacking > 1:
                    # The estimate is noisy, so it is looked at again before all that it asks for.
                    longer = int(np.clip(lacking, 1.15, 1.5) * length)
                    length = min(longer, most)
            advance(max(100 * len(kept) // length - shown, 0))
            shown = max(100 * len(kept) // length, shown)
    every = np.swapaxes(kept, 0, 1).reshape(length * _CHAINS, -1)
    theta, phi = np.split(every[np.arange(n) * len(every) // n], [approximation.spec.mean.size], 1)
    figures = {"chain_draws": len(every), "ess": min(sizes[0], n), "other_ess": min(sizes[1], n)}
    return LaplaceDraws(quick.mode, chains.likelihood, theta, phi, quick.figures | figures)


def _iterate(chains: Chains) -> tuple[Floats, Floats]:
    """Each chain's chance of either move. The second costs less and mixes less, so it goes
    twice."""
    chance = chains.move_z()
    if not chains.outer.size:
        return chance, np.full(chance.size, _ACCEPTANCES[1])
    return chance, (chains.move_outer() + chains.move_outer()) / 2


def _tuned(
    approximation: JointApproximation, quick: LaplaceDraws, rng: np.random.Generator
) -> Chains:
    start = rng.choice(len(quick.theta), _CHAINS, replace=len(quick.theta) < _CHAINS)
    proposal = _moments(quick.phi[:, approximation.outer], approximation.first)
    chains = Chains(
        approximation, quick.likelihood, (quick.theta[start], quick.phi[start]), proposal, rng
    )
    visited = []
    for number, length in enumerate(_WINDOWS, start=1):
        moved = np.zeros(_CHAINS)
        for _ in range(length):
            hamiltonian, metropolis = _iterate(chains)
            gaps = np.array([hamiltonian.mean(), metropolis.mean()]) - _ACCEPTANCES
            chains.step, chains.reach = np.minimum(
                [chains.step, chains.reach] * np.exp(1.5 / number * gaps), np.pi
            )
            moved += hamiltonian
            visited.append(chains.outer.copy())
        # A chain that began where the likelihood rules it out can hardly move. It starts again.
        stuck = moved < moved.mean() / 10
        chains.copy_from(
            np.where(stuck, rng.choice(np.flatnonzero(~stuck), _CHAINS), range(_CHAINS))
        )
        chains.proposal = _moments(np.concatenate(visited[len(visited) // 3 :]), chains.proposal)
    return chains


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
