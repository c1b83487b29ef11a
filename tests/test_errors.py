import pytest

import pooled_bayes as pb
from pooled_bayes.errors import writable_caches


@pytest.mark.parametrize("cache", [".pytensor/numba", ".cache/arviz"])
def test_an_unwritable_cache_gets_its_remedy_and_other_failures_stay(tmp_path, cache):
    home = tmp_path / "home"
    home.touch()

    with pytest.raises(pb.InputError, match="HOME and XDG_CACHE_HOME"), writable_caches():
        (home / cache).mkdir(parents=True)
    with pytest.raises(NotADirectoryError), writable_caches():
        (home / "results").mkdir()
