import pytest

import pooled_bayes as pb


@pytest.fixture(scope="session")
def kenya(outside):
    return pb.screening.read_tests(
        outside / "data" / "kenya_sarscov2_dorfman.csv",
        pool="pool",
        pool_result="pool_positive",
        retest="retest_positive",
    )


@pytest.fixture(scope="session")
def mixed():
    """Several sizes, with positive pools retested in full, in part or not at all."""
    return pb.screening.simulate(0.12, 0.88, 0.96, size=[1, 3, 6], n_pools=700, retest=0.7, seed=1)
