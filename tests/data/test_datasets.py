import gzip
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.data.nhanes import find_cycle
from pooled_bayes.datasets import nhanes_pfas, nhanes_pooled


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.delenv("POOLED_BAYES_NHANES", raising=False)
    monkeypatch.setenv("POOLED_BAYES_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def server(outside):
    """The transport files on a loopback port. `answer` turns a file into a status and a body."""
    state = SimpleNamespace(asked=[], answer=lambda content: (200, content))

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.asked.append(self.path)
            path = outside / "data" / "nhanes_xpt" / f"{self.path.rpartition('/')[2]}.gz"
            content = gzip.decompress(path.read_bytes())
            status, body = state.answer(content)
            self.send_response(status)
            self.send_header("Content-Length", len(content if body is None else body))
            self.end_headers()
            self.wfile.write(content[:8000] if body is None else body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as listener:
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        state.url = f"http://127.0.0.1:{listener.server_port}"
        yield state
        listener.shutdown()


@pytest.fixture
def closed_port():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"


def assert_equals_csv(table, path):
    pd.testing.assert_frame_equal(table, pd.read_csv(path), check_dtype=False, rtol=1e-10, atol=0)


@pytest.mark.parametrize("year", [2005, 2015])
def test_downloaded_pools_equal_the_prepared_table(server, outside, year, capfd):
    table = nhanes_pooled(year, url=server.url)

    assert_equals_csv(table, outside / "data" / f"nhanes_pooled_{year}_{year + 1}.csv")
    assert server.asked[0].startswith(f"/{year}/DataFiles/POOLTF_")
    assert capfd.readouterr() == ("", "")


def test_downloaded_pfas_equal_the_prepared_table(server, outside):
    assert_equals_csv(nhanes_pfas(url=server.url), outside / "data" / "nhanes_pfas_2011_2012.csv")


def test_files_are_fetched_once_and_again_if_the_copy_is_damaged(server, closed_port, tmp_path):
    first = nhanes_pooled("2015-16", "pbde47", url=server.url)
    pd.testing.assert_frame_equal(nhanes_pooled("2015-16", "pbde47", url=closed_port), first)

    (tmp_path / "cache" / "BFRPOL_I.xpt").write_text("spoilt")
    pd.testing.assert_frame_equal(nhanes_pooled("2015-16", "pbde47", url=server.url), first)

    assert len(server.asked) == 4
    assert list(first)[-3:] == ["pbde47", "pbde47_lipid", "pbde47_below_lod"]
    roles = {"x": "age", "response": "pbde47", "pool": "pool", "pool_size": "pool_size"}
    assert pb.read_pools(first, **roles).n_pools == 265


def test_a_local_folder_needs_no_server(outside, closed_port, monkeypatch, tmp_path):
    folder = outside / "data" / "nhanes_xpt"
    assert len(nhanes_pooled(2005, "dde", folder=folder, url=closed_port)) == 1973

    monkeypatch.setenv("POOLED_BAYES_NHANES", str(folder))
    assert len(nhanes_pfas(url=closed_port)) == 1904
    with pytest.raises(pb.InputError, match=r"no POOLTF_E\.xpt"):
        nhanes_pooled(2007, url=closed_port)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda _: (200, b"<!DOCTYPE html><title>Page Not Found</title>"), "an error page"),
        (lambda content: (200, content[:-1001]), "a damaged file"),
        (lambda _: (503, b"busy"), "answered 503"),
        (lambda _: (200, None), "connection failed"),
    ],
    ids=["error page", "cut short", "refused", "dropped"],
)
def test_a_bad_answer_is_reported_and_not_cached(server, tmp_path, answer, message):
    server.answer = answer

    with pytest.raises(pb.InputError, match=f"{message}.*Nothing was cached"):
        nhanes_pfas(url=server.url)

    assert not list(tmp_path.glob("cache/*"))


def test_being_offline_is_reported(closed_port, tmp_path):
    with pytest.raises(pb.InputError, match=r"offline.*`folder`"):
        nhanes_pfas(url=closed_port)

    assert not list(tmp_path.glob("cache/*"))


def test_cycles_and_analytes_are_checked(closed_port):
    assert {find_cycle(c).year for c in (2009, "2009–10", "2009_2010", "f")} == {2009}
    with pytest.raises(pb.InputError, match="'2005-2006', '2007-2008'"):
        nhanes_pooled("2017-2018", url=closed_port)
    with pytest.raises(pb.InputError, match="Did you mean 'pcb153'"):
        nhanes_pooled(2015, "PCB-153", url=closed_port)


def test_a_folder_of_saved_tables_gives_what_the_transport_files_do(outside):
    tables, transport = outside / "data", outside / "data" / "nhanes_xpt"

    pd.testing.assert_frame_equal(
        nhanes_pooled(2015, "dde", folder=tables), nhanes_pooled(2015, "dde", folder=transport)
    )
    pd.testing.assert_frame_equal(nhanes_pfas(folder=tables), nhanes_pfas(folder=transport))
