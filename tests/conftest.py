"""Fixtures and settings for all tests."""

import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def outside():
    """The folder of outside data, which holds `data/` and `reference/`."""
    folder = os.environ.get("POOLED_BAYES_DATA")
    if not folder:
        pytest.skip("set POOLED_BAYES_DATA to the folder of outside data")
    return Path(folder).resolve()
