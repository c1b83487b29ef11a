import io
import sys
import time
from types import SimpleNamespace

import pytest

from pooled_bayes import progress
from pooled_bayes.parallel import repeat
from pooled_bayes.progress import announce, progress_bar


def half_done(capsys, wanted=None, stream="err"):
    """What is written while work stands at a half, and at its end."""
    written = ""
    with progress_bar("Counting", 4, wanted) as advance:
        advance(2)
        for _ in range(500 if wanted is None else 5):
            time.sleep(0.01)
            if "50%" in (written := written + getattr(capsys.readouterr(), stream)):
                break
    return written, getattr(capsys.readouterr(), stream)


@pytest.mark.parametrize("terminal", [True, False])
def test_quick_work_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setitem(sys.modules, "ipykernel", sys)  # imported, but not running

    repeat(lambda item, rng: item, range(3), description="Drawing")

    assert ("Drawing" in stream.getvalue()) == terminal


def test_a_log_gets_whole_lines_unless_they_are_declined(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_SECONDS", (0.005, 0.005))

    written, _ = half_done(capsys)
    announce("Soon", False)

    assert "Counting: 50%, " in written
    assert "\r" not in written
    assert half_done(capsys, False) == ("", "")


@pytest.mark.filterwarnings("error")
def test_a_notebook_gets_one_line_that_is_cleared(monkeypatch, capsys):
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))
    monkeypatch.setattr(progress, "_NOTEBOOK_SECONDS", (0.005, 0.005))

    written, last = half_done(capsys, stream="out")

    assert "\rCounting: 50%, " in written
    assert last.endswith(" \r")
