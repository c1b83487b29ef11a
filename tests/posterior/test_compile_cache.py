"""A compiled graph is reused only by the same graph, and never with another model's start."""

import numpy as np
import pytest
from scipy import sparse

import pooled_bayes as pb
from pooled_bayes.inference.nuts import sampler
from pooled_bayes.inference.stack import library

pm, pt, pytensor = library("pymc"), library("pytensor.tensor"), library("pytensor")


def key(mean, **options):
    with pm.Model(**options) as model:
        pm.Deterministic("kept", mean(pm.Normal("a", shape=2)))
    return sampler._fingerprint(model, ["kept"])[0]


def times(matrix, vector):
    ops = library("pytensor.sparse")
    return ops.structured_dot(ops.as_sparse_variable(sparse.csr_matrix(matrix)), vector[:, None])


def inside_a_graph(value, a):
    inner = pt.dvector()
    return library("pytensor.compile.builders").OpFromGraph([inner], [inner * value])(a)


class Shift(pytensor.graph.Op):
    """Says that it equals any other, although it holds a number."""

    __props__ = ()
    itypes = otypes = (pt.dvector,)

    def __init__(self, by):
        self.by = by

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] + self.by


@pytest.mark.parametrize(
    "graph",
    [
        lambda k, a: a * k,
        lambda k, a: a.sum() * np.r_[np.zeros(2000), k, np.zeros(2000)],
        lambda k, a: times(k * np.eye(2), a),
        lambda k, a: times(np.roll(np.eye(2), k, axis=0), a),
        lambda k, a: a[k - 1 :],
        lambda k, a: a[: pm.Data("length", k).astype(int)],
    ],
    ids=["number", "long array", "sparse entries", "sparse places", "slice", "shape from data"],
)
def test_the_key_tells_graphs_apart(graph):
    first, again, other = (key(lambda a, k=k: graph(k, a)) for k in (1, 1, 2))

    assert first is not None
    assert first == again
    assert first != other


def test_the_key_sees_inner_graphs_and_bounds_but_not_the_values_of_data():
    assert key(lambda a: inside_a_graph(2.0, a)) != key(lambda a: inside_a_graph(3.0, a))
    assert key(pt.exp) != key(pt.exp, check_bounds=False)
    assert key(lambda a: a * pm.Data("k", 1.0)) == key(lambda a: a * pm.Data("k", 2.0))


@pytest.mark.parametrize("graph", [Shift(1.0), lambda a: a * pytensor.shared(2.0)])
def test_a_graph_that_cannot_be_compared_has_no_key(graph):
    assert key(graph) is None


def posterior_mean(build):
    data = pb.PooledData(range(40), np.arange(40) // 2, np.sin(np.arange(40) // 2))
    with pb.Blocks(data) as blocks:
        blocks.observe(blocks.curve()(data.x), blocks.variance())
        build()
    result = blocks.sample(seed=1, chains=1, tune=150, draws=200)
    return float(result.idata.posterior["b"].mean())


@pytest.mark.study
def test_blocks_get_their_own_sparse_constant_and_their_own_start():
    def build(entry, start):
        # Modes at -6 and 6 over the matrix's entry, too far apart for a chain to cross.
        b = pm.Flat("b", shape=1, initval=np.array([start]))
        pm.Potential("modes", -2 * (pt.abs(times([[entry]], b)).sum() - 6) ** 2)

    first = posterior_mean(lambda: build(1.0, 6.0))
    compiled = len(sampler._compiled)
    other_start = posterior_mean(lambda: build(1.0, -6.0))
    assert len(sampler._compiled) == compiled
    other_entry = posterior_mean(lambda: build(2.0, 3.0))

    assert (first, other_start, other_entry) == pytest.approx((6, -6, 3), abs=0.3)
