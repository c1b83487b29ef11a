import pytest


@pytest.fixture
def offline(monkeypatch, tmp_path):
    """No outside data, and a cache that cannot be written, so that any download fails at once."""
    (tmp_path / "no-cache").touch()
    monkeypatch.setenv("POOLED_BAYES_CACHE", str(tmp_path / "no-cache" / "folder"))
    for name in ("POOLED_BAYES_DATA", "POOLED_BAYES_NHANES"):
        monkeypatch.delenv(name, raising=False)
