import gzip
import io
import socket
import ssl
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.data.nhanes import archive, download, extract
from pooled_bayes.data.nhanes.cycles import find_cycle
from pooled_bayes.data.nhanes.write_extract import make_extract
from pooled_bayes.datasets import nhanes_analytes, nhanes_pfas, nhanes_pooled


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.delenv("POOLED_BAYES_NHANES", raising=False)
    monkeypatch.setenv("POOLED_BAYES_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "_PAUSE_SECONDS", (0, 0))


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


@pytest.mark.parametrize("year", range(2005, 2016, 2))
def test_downloaded_pools_equal_the_prepared_table(server, outside, year, capfd):
    prepared = outside / "data" / f"nhanes_pooled_{year}_{year + 1}.csv"

    table = nhanes_pooled(year, ["pcb153", "pbde47", "dde", "pcb180"], url=server.url)

    assert_equals_csv(table[list(pd.read_csv(prepared))], prepared)
    assert server.asked[0].startswith(f"/{year}/DataFiles/POOLTF_")
    assert capfd.readouterr() == ("", "")


def test_the_bundled_analytes_need_no_download(closed_port, tmp_path):
    for cycle, analytes in (("all", None), (2007, "dde"), ([2009, 2011], ["LBC153", "pbde47"])):
        assert nhanes_pooled(cycle, analytes, url=closed_port)["volume_share"].between(0, 1).all()

    assert not (tmp_path / "cache").exists()
    assert Path(extract.__file__).with_name(extract.FILE).stat().st_size < 300_000


def test_the_bundled_extract_is_what_its_script_makes(outside):
    transport = outside / "data" / "nhanes_xpt"

    pd.testing.assert_frame_equal(make_extract(transport), extract._whole(), check_exact=True)
    for cycle in ("all", 2007):
        pd.testing.assert_frame_equal(nhanes_pooled(cycle), nhanes_pooled(cycle, folder=transport))


def test_strata_and_clusters_are_the_surveys(outside):
    everyone = pd.read_csv(outside / "data" / "nhanes_people.csv.gz", index_col="seqn")

    design = nhanes_pooled("all").set_index("seqn")[["stratum", "psu"]]

    np.testing.assert_array_equal(design, everyone.loc[design.index, ["stratum", "psu"]])


def test_the_dioxins_of_2011_are_matched_by_their_pools_traits(folder):
    pools = nhanes_pooled(2011, ["DOXPOL", "pcb180"], folder=folder).groupby("pool").first()

    dioxins = pools[nhanes_analytes().query("file == 'DOXPOL'")["name"]]
    assert dioxins.loc[212].isna().all()
    assert np.log(pools["pcb169"]).corr(np.log(pools["pcb180"])) == pytest.approx(0.93, abs=0.01)


@pytest.mark.slow
def test_every_file_of_every_cycle_loads(folder):
    with pytest.warns(pb.PooledBayesWarning) as caught:
        table = nhanes_pooled("all", "all", folder=folder)

    assert all("do not hold" in str(warning.message) for warning in caught)
    assert (table.groupby("year")["tcdd"].count() > 0).tolist() == [1, 1, 1, 1, 0, 1]


@pytest.mark.parametrize("trait", ["RIAGENDR", "RIDRETH3", "WTBSMSMA"])
def test_a_pool_that_differs_from_its_members_is_refused(folder, monkeypatch, trait):
    read = archive._read

    def altered(path, columns):
        frame = read(path, columns)
        if path.name.startswith("PCBPOL"):
            frame.loc[5, trait] += 1
        return frame

    monkeypatch.setattr(archive, "_read", altered)

    with pytest.raises(pb.InputError, match="some pools differ from their members"):
        nhanes_pooled(2015, "pcb180", folder=folder)


def test_downloaded_pfas_equal_the_prepared_table(server, outside):
    assert_equals_csv(nhanes_pfas(url=server.url), outside / "data" / "nhanes_pfas_2011_2012.csv")


def test_files_are_fetched_once_and_again_if_the_copy_is_damaged(server, closed_port, tmp_path):
    first = nhanes_pooled("2015-16", "pbde99", url=server.url)
    pd.testing.assert_frame_equal(nhanes_pooled("2015-16", "pbde99", url=closed_port), first)

    (tmp_path / "cache" / "BFRPOL_I.xpt").write_text("spoilt")
    pd.testing.assert_frame_equal(nhanes_pooled("2015-16", "pbde99", url=server.url), first)

    assert len(server.asked) == 4
    assert list(nhanes_pooled(2015, "pbde47"))[-3:] == [
        "pbde47",
        "pbde47_lipid",
        "pbde47_below_lod",
    ]
    roles = {"x": "age", "response": "pbde99", "pool": "pool", "pool_size": "pool_size"}
    assert pb.read_pools(first, **roles).n_pools == 265


def test_a_local_folder_needs_no_server(outside, closed_port, monkeypatch, tmp_path):
    folder = outside / "data" / "nhanes_xpt"
    assert len(nhanes_pooled(2005, "dde", folder=folder, url=closed_port)) == 1973

    monkeypatch.setenv("POOLED_BAYES_NHANES", str(folder))
    assert len(nhanes_pfas(url=closed_port)) == 1904
    with pytest.raises(pb.InputError, match=r"no POOLTF_E\.xpt"):
        nhanes_pooled(2007, folder=tmp_path, url=closed_port)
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
        nhanes_pooled(2015, "pbc153", url=closed_port)
    for cycle, options in [
        ([], {}),
        (2015, {"analytes": []}),
        (2015, {"analyte": "dde", "analytes": "dde"}),
    ]:
        with pytest.raises(pb.InputError, match=r"empty|only one"):
            nhanes_pooled(cycle, **options, url=closed_port)


def test_a_folder_of_saved_tables_gives_what_the_transport_files_do(outside):
    tables, transport = outside / "data", outside / "data" / "nhanes_xpt"

    pd.testing.assert_frame_equal(
        nhanes_pooled(2015, "dde", folder=tables), nhanes_pooled(2015, "dde", folder=transport)
    )
    pd.testing.assert_frame_equal(nhanes_pfas(folder=tables), nhanes_pfas(folder=transport))


@pytest.fixture
def folder(outside):
    return outside / "data"


def raw(folder, name):
    return gzip.decompress((folder / "nhanes_xpt" / f"{name}.xpt.gz").read_bytes())


def cut_at_a_row(content):
    """Keep about half of the rows, and end on a record, so that the file still reads well."""
    reader = pd.read_sas(io.BytesIO(content), format="xport", iterator=True)
    return content[: reader.record_start + reader.nobs // 160 * 80 * reader.record_length]


@pytest.mark.parametrize("stem", ["POOLTF_I", "DEMO_I", "PCBPOL_I", "PFC_G"])
def test_a_file_cut_at_a_row_is_refused_and_not_cached(server, folder, tmp_path, stem):
    pcbs = partial(nhanes_pooled, analyte="pcb180")
    load, rows = (nhanes_pfas, 1904) if stem == "PFC_G" else (pcbs, 1989)
    whole = raw(folder, stem)
    server.answer = lambda content: (200, cut_at_a_row(content) if content == whole else content)

    with pytest.raises(pb.InputError, match=rf"^{stem}\.xpt is cut short"):
        load(url=server.url)

    assert not (tmp_path / "cache" / f"{stem}.xpt").exists()
    server.answer = lambda content: (200, content)
    assert len(load(url=server.url)) == rows


def test_a_cut_file_in_the_users_folder_is_refused_and_left_there(folder, tmp_path):
    for stem in ("DEMO_I", "PCBPOL_I"):
        (tmp_path / f"{stem}.xpt").write_bytes(raw(folder, stem))
    (tmp_path / "POOLTF_I.xpt").write_bytes(cut_at_a_row(raw(folder, "POOLTF_I")))

    with pytest.raises(pb.InputError, match=r"RIANSMP.*1,989 people"):
        nhanes_pooled(2015, "pcb153", folder=tmp_path)

    assert (tmp_path / "POOLTF_I.xpt").exists()


@pytest.mark.parametrize("failure", [(503, b"busy"), (200, None)], ids=["busy", "dropped"])
def test_a_passing_failure_is_retried(server, failure):
    server.answer = lambda content: failure if len(server.asked) < 3 else (200, content)

    assert len(nhanes_pfas(url=server.url)) == 1904


def test_a_missing_file_is_asked_for_once(server):
    server.answer = lambda _: (404, b"")

    with pytest.raises(pb.InputError, match=r"answered 404.*Check `url`"):
        nhanes_pfas(url=server.url)

    assert len(server.asked) == 1


def test_a_timeout_is_told_from_a_certificate_error(monkeypatch):
    def distrust(*_, **__):
        raise ssl.SSLCertVerificationError(1, "certificate has expired")

    monkeypatch.setattr(download, "_TIMEOUT_SECONDS", 0.05)
    monkeypatch.setattr(ssl.SSLContext, "wrap_socket", distrust)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(pb.InputError, match="in 3 tries: the connection timed out"):
            nhanes_pfas(url=f"http://{address}")
        with pytest.raises(pb.InputError, match=r"xpt: the server's certificate.*CA_BUNDLE"):
            nhanes_pfas(url=f"https://{address}")


def test_an_unwritable_cache_is_named_with_its_remedy(closed_port, tmp_path):
    (tmp_path / "home").write_text("a file, in which not even root can make a folder")

    with pytest.raises(pb.InputError, match=r"cannot be kept in .*home.*POOLED_BAYES_CACHE"):
        nhanes_pfas(cache=tmp_path / "home" / "cache", url=closed_port)


def test_every_analyte_of_the_files_is_listed_and_loaded_in_its_units(folder):
    listed = nhanes_analytes(2015, folder=folder)
    pools = nhanes_pooled(2015, "all", folder=folder).groupby("pool").first()

    for file, rows in listed.groupby("file"):
        cdc = pd.read_sas(io.BytesIO(raw(folder, f"{file}_I")), format="xport")
        cdc = cdc.set_index("SAMPLEID").sort_index()
        assert 3 * len(rows) == cdc.columns.str.startswith("LB").sum()
        np.testing.assert_array_equal(pools[rows["name"]], cdc[rows["code"]])
    flags = pools[listed["name"] + "_below_lod"]
    np.testing.assert_array_equal(flags.sum(), listed["n_below_lod"])
    np.testing.assert_array_equal(flags.count(), listed["n_pools"])


def test_codes_and_other_spellings_name_the_same_values(folder):
    names = ["LBC118", "PCB-118", "LBCBR11L", "BDE 209"]

    table = nhanes_pooled(2015, analytes=names, folder=folder)

    np.testing.assert_array_equal(table["LBC118"], table["pcb118"])
    np.testing.assert_array_equal(table["LBCBR11L"], table["pbde209_lipid"])


def test_a_flagged_value_comes_with_its_limit(folder):
    table = nhanes_pooled(2015, "pcb189", folder=folder)
    flagged = table[table["pcb189_below_lod"] == 1]

    assert (set(flagged["pcb189"]), set(flagged["pcb189_lod"])) == ({0.7071}, {1})
    assert table["pcb189_lod"].count() == len(flagged)
    np.testing.assert_allclose(flagged["pcb189_lipid_lod"], flagged["pcb189_lipid"] * 2**0.5, 5e-3)
    roles = {"below_limit": "pcb189_below_lod", "detection_limit": "pcb189_lod"}
    data = pb.read_pools(
        table.dropna(subset="pcb189"), x="age", response="pcb189", pool="pool", **roles
    )
    assert data.pool_value[data.pool_below_limit].tolist() == [1] * 142


def test_stacked_cycles_keep_pools_apart_and_share_race_groups(folder):
    table = nhanes_pooled("all", folder=folder)

    years = table.groupby("year")
    assert years["pool"].nunique().tolist() == [247, 264, 301, 251, 284, 265]
    assert (table.groupby("pool")["seqn"].transform("size") == table["pool_size"]).all()
    assert years["race"].nunique().eq(4).all()
    assert years["race_in_cycle"].nunique().tolist() == [4, 4, 5, 6, 6, 6]
    assert nhanes_pooled([2015, "2011-12"], folder=folder)["race"].nunique() == 6
    pd.testing.assert_frame_equal(
        nhanes_pooled(["D", "I"], ["LBC153", "dde"], folder=folder),
        nhanes_pooled(["D", "I"], ["LBC153", "dde"], folder=folder / "nhanes_xpt"),
    )


def test_units_hold_across_cycles_and_gaps_are_reported(folder):
    with pytest.warns(pb.PooledBayesWarning, match="2015-2016 do not hold 'pcb44'"):
        table = nhanes_pooled([2005, 2015], ["pcb44", "pcb118", "hcb"], folder=folder)

    medians = table.groupby("year")[["pcb118", "hcb"]].median()
    np.testing.assert_allclose(medians.loc[2005], medians.loc[2015], rtol=0.3)
    assert table.groupby("year")["pcb44"].count().tolist() == [1973, 0]
    for absent in ("pcb44", "LBC999"):
        with pytest.raises(pb.InputError, match=f"do not hold '{absent}'"):
            nhanes_pooled(2015, absent, folder=folder)


def test_a_label_that_contradicts_the_values_is_not_vouched_for(folder, tmp_path):
    for stem in ("DEMO_D", "POOLTF_D", "PCBPOL_D"):
        relabelled = raw(folder, stem).replace(b"PCB 118 (ng/g)", b"PCB 118 (pg/g)")
        relabelled = relabelled.replace(b"PCB 138 (ng/g)", b"PCB 138       ")
        (tmp_path / f"{stem}.xpt").write_bytes(relabelled)

    with pytest.warns(pb.PooledBayesWarning, match="vouch for the units of 'pcb118' in 2005"):
        table = nhanes_pooled(2005, "PCBPOL", folder=tmp_path)

    pd.testing.assert_frame_equal(table, nhanes_pooled(2005, "PCBPOL", folder=folder))
