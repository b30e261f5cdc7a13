"""The side files of runs that are not one plain, successful step."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import edit, furnish, nlmestep, record

FINAL, ERRORS = -1_000_000_000, -1_000_000_001


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(furnish(tmp_path))


def titles(path):
    return re.findall(r"TABLE NO\. +(\d+): (.*?):", path.read_text())


def side_file(path):
    return pd.read_csv(path, sep=r"\s+", skiprows=1, index_col=0)


def test_each_step_has_its_table_and_only_the_last_a_covariance(tmp_path):
    edit("theo.ctl", "POSTHOC", "POSTHOC\n$ESTIMATION METHOD=1 MAXEVAL=0")
    assert nlmestep("run", "theo.ctl", "--out", ".") == 0
    steps = [("1", "First Order"), ("2", "First Order Conditional Estimation (Evaluation)")]
    assert titles(tmp_path / "theo.ext") == titles(tmp_path / "theo.phi") == steps
    assert titles(tmp_path / "theo.cov") == steps[1:]
    assert re.findall(r"#TBLN: +(\d)", (tmp_path / "theo.lst").read_text()) == ["1", "2"]


def test_an_evaluation_has_nonmems_three_rows_and_the_subjects_shares():
    assert nlmestep("run", "theo.ctl", "--out", ".", "--method", "focei", "--maxeval", 0, "--no-cov") == 0
    ext, phi = side_file("theo.ext"), side_file("theo.phi")
    assert list(ext.index) == [FINAL, FINAL - 4, FINAL - 6]
    assert list(phi.columns[:6]) == ["ID", "ETA(1)", "ETA(2)", "ETA(3)", "ETC(1,1)", "ETC(2,1)"]
    assert phi["OBJ"].sum() == pytest.approx(ext.loc[FINAL, "OBJ"], rel=1e-12)


def test_a_parameter_without_an_error_is_marked_and_never_nan(tmp_path):
    edit("normal.ctl", "S2=(0, 4)", "S2=(0, 4) IDLE=1")
    assert nlmestep("run", "normal.ctl", "--out", ".") == 0
    assert record("normal.json")["covariance"]["se"]["THETA3"] is None
    assert side_file("normal.ext").loc[ERRORS].tolist()[:3] == pytest.approx([0.4021, 0.7921, 1e10], rel=1e-3)
    for suffix in ("cov", "cor", "coi"):
        matrix = side_file(f"normal.{suffix}")
        assert matrix.loc["THETA1", "THETA1"] > 0 and (matrix["THETA3"] == 0).all()
    assert not re.search(r"(?i)\bnan\b", (tmp_path / "normal.lst").read_text())


def test_a_step_without_any_error_is_not_written_as_a_success(tmp_path):
    edit(
        "normal.ctl",
        "Y = LOG(THETA(S2)) + (DV - THETA(MU))**2/THETA(S2)",
        "Y = (DV - THETA(1) - THETA(2))**2",
    )
    edit("normal.ctl", "MATRIX=R", "MATRIX=R PRINT=R")
    assert nlmestep("run", "normal.ctl", "--out", ".") == 0
    listing = (tmp_path / "normal.lst").read_text()
    assert "Elapsed covariance" not in listing and "GAVE NO STANDARD ERRORS" in listing
    assert re.search(r"\n TH 2\n\+ +1.20E\+01 +1.20E\+01\n", listing)  # R, which shows the cause
    assert ERRORS not in side_file("normal.ext").index and not (tmp_path / "normal.cov").exists()


def test_a_correlation_that_is_held_at_one_has_no_error(tmp_path):
    x, eta = np.tile(range(4), 30), np.random.default_rng(1).normal(size=30).repeat(4)
    dv = 5 + eta * (1 + x / 2) + np.tile([0.5, -0.5, -0.5, 0.5], 30)
    pd.DataFrame({"ID": np.arange(30).repeat(4), "X": x, "DV": dv}).to_csv("lines.csv", index=False)
    (tmp_path / "lines.ctl").write_text(
        "$PROBLEM\n$INPUT ID X DV\n$DATA lines.csv IGNORE=@\n"
        "$PRED Y = THETA(1) + ETA(1) + ETA(2)*X + EPS(1)\n"
        "$THETA 4\n$OMEGA BLOCK(2) 1 0.1 1\n$SIGMA 1\n$EST METHOD=0\n$COV"
    )
    assert nlmestep("run", "lines.ctl", "--out", ".") == 0
    ext = side_file("lines.ext")
    assert ext.loc[ERRORS, "OMEGA(2,1)"] < 1
    assert list(ext.loc[[FINAL - 4, FINAL - 5], "OMEGA(2,1)"]) == [1, 1e10]
