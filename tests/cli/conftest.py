from types import SimpleNamespace

import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stopped.value.code, out=out, err=err)

    return run


@pytest.fixture
def study(tmp_path):
    """Simulated pools, also saved as study.csv with the columns age, vial and pcb."""
    data = pb.simulate("plateau", n_people=240, size=3, design="homogeneous", seed=1).data
    table = pd.DataFrame({"age": data.x, "vial": data.pool, "pcb": data.response})
    table.to_csv(tmp_path / "study.csv", index=False)
    return data
