import warnings

import pytest

import pooled_bayes as pb


@pytest.fixture(scope="session")
def studies():
    """Small studies that differ in their numbers of people and pools."""
    sizes = {"peak": 60, "plateau": 75, "puberty": 90}
    return {
        name: pb.simulate(name, n_people=n, size=3, design="homogeneous", seed=1).data
        for name, n in sizes.items()
    }


@pytest.fixture(scope="session")
def quick():
    return {"inference": "closed-form", "adaptive": False, "bandwidth": 15, "draws": 50, "seed": 1}


@pytest.fixture(scope="session")
def serial(studies, quick):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Every pool is positive")
        return pb.fit_batch(studies, **quick)
