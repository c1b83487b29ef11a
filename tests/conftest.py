"""Fixtures and settings for all tests."""

import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")

# These take minutes. Started last, one would leave the other workers idle.
SLOWEST = ("test_notebooks", "test_gallery", "test_fit", "test_docs", "test_correction")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    rank = {name: k for k, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))
    for item in items:
        # That fixture, and this docstring's example, compile a PyMC graph.
        if "sampled" in item.fixturenames or item.name.endswith("compat.screening.fitting.fit"):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI every test must run, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("POOLED_BAYES_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def outside():
    """The folder of outside data, which holds `data/` and `reference/`."""
    folder = os.environ.get("POOLED_BAYES_DATA")
    if not folder:
        pytest.skip("set POOLED_BAYES_DATA to the folder of outside data")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def patient_log(monkeypatch):
    """What a command writes must not depend on how busy the machine is."""
    monkeypatch.setattr("pooled_bayes.progress._LOG_SECONDS", (3600, 3600))
