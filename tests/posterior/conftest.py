"""Fits that several tests share."""

import pytest

import pooled_bayes as pb


@pytest.fixture(scope="session")
def study():
    return pb.simulate("D2", n_people=300, size=3, seed=1)


@pytest.fixture(scope="session")
def exact(study):
    return pb.fit(study.data, inference="closed-form", seed=1)


@pytest.fixture(scope="session")
def sampled(study):
    return pb.fit(study.data, seed=1)


@pytest.fixture(scope="session")
def nhanes(outside):
    def read(cycle="2015_2016", analyte="pcb153", **columns):
        path = outside / "data" / f"nhanes_pooled_{cycle}.csv"
        return pb.read_pools(
            path, x="age", response=analyte, pool="pool", share="volume_share", **columns
        )

    return read
