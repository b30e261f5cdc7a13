"""The PK/PD examples run, write their tables and find the values that their data came from."""

import json
import re
import runpy

import pandas as pd
import pytest
from helpers.workspace import ROOT, nlmestep

SCRIPT = runpy.run_path(str(ROOT / "data" / "simulate.py"))
STUDIES = [study for study in SCRIPT["STUDIES"] if study.__name__ != "ratings"]  # which are for a RAM model


def run(name, folder):
    path = ROOT / "controlfiles" / f"{name}.ctl"
    assert nlmestep("run", path, "--out", folder, "--quiet") == 0
    table = pd.read_csv(folder / f"{name}.tab", sep=r"\s+", skiprows=1)
    assert len(table) == len(pd.read_csv(ROOT / "data" / f"{name}.csv"))
    return path.read_text(), json.loads((folder / f"{name}.json").read_text())


def test_phenobarbital_reaches_nonmems_objective(tmp_path):
    _, record = run("pheno", tmp_path)
    assert record["ofv"] == pytest.approx(586.27606, abs=1e-4)


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.__name__)
def test_a_simulated_example_recovers_the_truth(study, tmp_path):
    stored = pd.read_csv(ROOT / "data" / f"{study.__name__}.csv")
    assert stored.to_numpy() == pytest.approx(SCRIPT["simulate"](study).to_numpy(), rel=1e-3)
    text, record = run(study.__name__, tmp_path)
    truth = dict(re.findall(r"; (\w+)[^;\n]*; true (\S+)", text))
    errors = record["covariance"]["se"]
    assert len(truth) == len(errors)
    for name, error in errors.items():
        assert record["estimates"][name] == pytest.approx(float(truth[record["labels"][name]]), abs=3 * error)
    assert record["diagnostics"] == []
