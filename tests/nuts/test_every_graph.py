"""Each model that only a study samples has a graph with a sound gradient. None is compiled here."""

import numpy as np
import pytest

import pooled_bayes as pb
from models import accumulation, error_in_x, monotone, shifted_lognormal, steps, student_t
from pooled_bayes.inference.nuts import sampler
from pooled_bayes.inference.nuts.operations import pt

pytestmark = pytest.mark.slow


class ReachedTheSampler(Exception):
    """Its argument is the `pymc.Model`."""


@pytest.fixture
def assert_sound_graph(monkeypatch, interpreted):
    def stop(model, names):
        raise ReachedTheSampler(model)

    def check(fit):
        with pytest.raises(ReachedTheSampler) as reached:
            fit()
        (model,), rng = reached.value.args, np.random.default_rng(1)
        unknowns, log_density = model.value_vars, model.logp()
        density = interpreted(unknowns, [log_density, *pt.grad(log_density, unknowns)])
        point = [rng.normal(0, 0.1, each.type.shape) for each in unknowns]
        step = [rng.normal(0, 1e-5, each.shape) for each in point]

        up, down = (density(*map(move, point, step))[0] for move in (np.add, np.subtract))

        expected = sum(map(np.vdot, density(*point)[1:], step))
        assert (up - down) / 2 == pytest.approx(expected, rel=1e-3)

    monkeypatch.setattr(sampler, "_compile", stop)
    return check


@pytest.mark.parametrize("module", [accumulation, error_in_x, monotone, student_t])
def test_a_research_model(assert_sound_graph, module):
    assert_sound_graph(lambda: module.fit(**module.simulate(seed=2)[0], seed=1))


@pytest.mark.parametrize("module", [steps, shifted_lognormal])
def test_a_term_or_a_family_from_outside(assert_sound_graph, module):
    assert_sound_graph(lambda: module.fit(**module.simulate(seed=2)[0], seed=1, inference="nuts"))


def test_the_individuals_of_a_sum_that_lies_in_an_interval(assert_sound_graph, table):
    limits = {"below_limit": [None, "below"], "family": "lognormal"}
    model = pb.Model("y + clipped ~ x", table, pool="pool", **limits)

    assert_sound_graph(lambda: model.fit(1, latent="sampled"))


def test_a_pooled_exposure(assert_sound_graph, table):
    model = pb.Model("positive ~ log(y)", table, pool="pool", exposure="y ~ 1")

    assert_sound_graph(lambda: model.fit(1, "nuts"))
