import io
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import pooled_bayes as pb
from pooled_bayes.parallel import repeat


def draw(item, rng):
    return item, rng.random()


def test_results_keep_their_order_and_ignore_the_executor():
    serial = repeat(draw, range(150), seed=1)
    with ThreadPoolExecutor(2) as executor:
        assert repeat(draw, range(150), seed=np.random.default_rng(1), executor=executor) == serial
    assert [item for item, _ in serial] == list(range(150))
    assert len({value for _, value in serial}) == 150
    assert repeat(draw, range(10), seed=1) == serial[:10]
    assert repeat(draw, range(10), seed=2) != serial[:10]
    assert repeat(draw, []) == []


def test_an_error_in_a_task_reaches_the_caller():
    with ThreadPoolExecutor(1) as executor, pytest.raises(ZeroDivisionError):
        repeat(lambda item, rng: 1 / item, range(9), executor=executor)


def test_a_number_is_not_an_executor():
    with pytest.raises(pb.InputError, match="`executor`"):
        repeat(draw, range(3), executor=4)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setitem(sys.modules, "ipykernel", sys)  # imported, but not running
    repeat(draw, range(3), description="Drawing")
    assert ("Drawing" in stream.getvalue()) == terminal


@pytest.mark.filterwarnings("error")
def test_a_notebook_gets_a_plain_counter(monkeypatch, capsys):
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))
    monkeypatch.setattr("pooled_bayes.parallel._COUNTER_SECONDS", 0)

    repeat(lambda item, rng: item, range(3), seed=1, description="Counting")

    assert "\rCounting: 3 of 3" in capsys.readouterr().out
