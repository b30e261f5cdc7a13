"""The commands simulate, forest and forecast."""

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT, nlmestep, record

from nlmestep import load_fit, simulate

PHENO = ROOT / "controlfiles/pheno.ctl"
DESIGN = """ARM,APGR,WGT,ID,TIME,AMT,ADDL,II
=loaded,8,1.5,A,0,5,19,12
=loaded,8,1.5,A,240,.,.,.
once,8,1.5,B,0,5,0,0
once,8,1.5,B,240,,,
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulate") / "results"
    assert nlmestep("run", PHENO, "--out", folder, "--no-cov", "--quiet") == 0
    return folder


def test_a_design(out, tmp_path):
    (design := tmp_path / "design.csv").write_text(DESIGN)
    options = ("--design", design, "--samples", 3, "--seed", 4, "--items", "CL", "--by", "ARM")
    assert nlmestep("simulate", PHENO, "--out", out, *options) == 0
    found = pd.read_csv(out / "pheno.simulate.csv")
    assert list(found) == ["replicate", *DESIGN.split()[0].split(","), "PRED", "DV", "CL"]
    assert found["ARM"][0] == "'=loaded" and found["ID"][:4].tolist() == list("AABB")
    np.testing.assert_allclose(found["PRED"][[1, 3]], [39.188, 1.078], atol=2e-3)
    same = simulate(load_fit(out), 3, seed=4, data=pd.read_csv(design, na_values="."))
    np.testing.assert_allclose(found["DV"], same["DV"])
    assert {row["regimen"] for row in record(out / "pheno.simulate.json")["table"]} == {"=loaded", "once"}


def test_regimens_with_stored_draws(out, capsys):
    assert nlmestep("bootstrap", PHENO, "--out", out, "--stored", "--samples", 3, "--jobs", 1, "--quiet") == 0
    options = ("--regimen", "usual: AMT=6 II=12 SS=1", "--set", "WGT=2,APGR=7", "--subjects", "typical")
    more = ("--uncertainty", "bootstrap", "--samples", 30, "--target", "trough>15", "--name", "usual")
    assert nlmestep("simulate", PHENO, "--out", out, *options, *more) == 0
    areas = 3 / np.sort(record(out / "pheno.bootstrap.json")["replicates"]["THETA1"])
    auc = record(out / "pheno.simulate.usual.json")["table"][0]
    np.testing.assert_allclose([auc["upper"], auc["estimate"], auc["lower"]], areas, rtol=1e-6)
    assert "uncertainty-few-draws" in capsys.readouterr().out and (out / "pheno.simulate.usual.png").exists()


def test_errors_name_the_covariate_and_the_line(out, tmp_path, capsys):
    design = tmp_path / "design.csv"
    for text, said in [
        (DESIGN.replace("WGT", "WT"), "no item WGT"),
        (DESIGN.replace("B,240", "B,-1"), "design.csv:5"),
    ]:
        design.write_text(text)
        assert nlmestep("simulate", PHENO, "--out", out, "--design", design) == 2
        assert said in capsys.readouterr().err


def test_forest_and_forecast(out, tmp_path):
    assert (
        nlmestep("forest", PHENO, "WGT=3", "--set", "WGT=1", "--items", "CL", "--samples", 20, "--out", out)
        == 0
    )
    assert record(out / "pheno.forest.json")["table"][0]["estimate"] == pytest.approx(3)
    (patient := tmp_path / "baby.csv").write_text("TIME,AMT,DV,WGT,APGR\n0,25,.,1.4,7\n48,.,16,1.4,7\n")
    assert nlmestep("forecast", PHENO, patient, "--times", "48", "--samples", 50, "--out", out) == 0
    [level] = record(out / "pheno.forecast.json")["curve"]
    assert level["typical"] < level["estimate"] < 16 and level["lower"] < 16 < level["upper"]
