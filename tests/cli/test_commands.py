"""The commands that study a fit: test, profile and compare."""

from pathlib import Path

import numpy as np
import pytest
from helpers.workspace import NORMAL, ROOT, SAMPLE, edit, nlmestep, record

from nlmestep import EstStep, InitStep

N, MEAN, VARIANCE = len(SAMPLE), np.mean(SAMPLE), np.var(SAMPLE)
REUSED = "Using the fit in"


def test_the_tests_of_a_normal_mean():
    assert nlmestep("test", "normal.ctl", "MU = 4") == 0
    found, ratio = record("normal_results/normal.test.json"), (MEAN - 4) ** 2 / VARIANCE
    assert found["wald"]["statistic"] == pytest.approx(N * ratio, rel=1e-4)
    assert found["lr"]["statistic"] == pytest.approx(N * np.log1p(ratio), rel=1e-6)
    assert all(found[name].keys() >= {"statistic", "df", "p"} for name in ("wald", "lr", "lm"))


def test_the_profile_of_a_normal_mean(capsys):
    assert nlmestep("profile", "normal.ctl", "MU", "--level", 0.9, "--jobs", 1) == 0
    reach = np.sqrt(VARIANCE * np.expm1(2.705543 / N))
    intervals = record("normal_results/normal.profile.json")["intervals"]
    assert intervals == {"THETA1": pytest.approx([MEAN - reach, MEAN + reach], abs=1e-3)}
    assert "90% intervals" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "options", "reused"),
    [
        (None, [], True),
        (None, ["--matrix", "S", "--threads", 1], True),
        (None, ["--optimizer", "newton"], False),
        (("sample.csv", "3.1", "3.2"), [], False),
        (("normal.ctl", "MU=3", "MU=2"), [], False),
    ],
)
def test_a_stored_fit_is_reused_only_with_the_same_inputs(capsys, change, options, reused):
    nlmestep("run", "normal.ctl")
    stored = Path("normal_results/normal.json").read_bytes()
    if change:
        edit(*change)
    assert nlmestep("test", "normal.ctl", "MU = 4", *options) == 0
    assert (REUSED in capsys.readouterr().out) == reused
    assert Path("normal_results", "" if reused else "normal.previous1", "normal.json").read_bytes() == stored


def test_runs_are_compared_from_control_files_or_their_folders(here, capsys):
    (here / "small.ctl").write_text(NORMAL.replace("MU=3", "MU=(4 FIX)"))
    change = f"{-N * np.log1p((MEAN - 4) ** 2 / VARIANCE):.5g}"
    for runs in (["small.ctl", "normal.ctl"], ["small_results", "normal_results/normal.json"]):
        assert nlmestep("compare", *runs) == 0
        [line] = (line for line in capsys.readouterr().out.splitlines() if line.startswith("Change"))
        assert f"{float(line.split()[-1]):.5g}" == change


def test_what_has_no_spread_is_refused(here, capsys):
    edit("normal.ctl", "MU=3 S2=(0, 4)", "MU=(3 FIX) S2=(4 FIX)")
    assert nlmestep("profile", "normal.ctl") == 2 and nlmestep("report", "normal.ctl") == 0
    (here / "exact.ctl").write_text(
        "$PROBLEM\n$INPUT X DV\n$DATA sample.csv\n$PRED Y = THETA(1)*DV\n$THETA 1\n$EST METHOD=LS"
    )
    assert nlmestep("test", "exact.ctl", "THETA1 = 2") == 2
    said = capsys.readouterr().err
    assert "every parameter is fixed" in said and "fits exactly" in said


RAM = f'$PROBLEM\n$DATA "{ROOT}/data/holzinger.csv"\n$RAM\nx1 ~ b*x2\n'


def test_a_ram_model_without_an_estimation_record(here):
    (here / "ram.ctl").write_text(RAM)
    assert nlmestep("test", "ram.ctl", "b = 0") == 2
    assert EstStep(InitStep("ram.ctl")).ofv == InitStep("ram.ctl", maxeval=0).ofv


def test_a_later_step_may_estimate_more_parameters(here, monkeypatch):
    monkeypatch.setattr("nlmestep.cli.progress._SECONDS_BETWEEN_SAVES", 0)
    (here / "ram.ctl").write_text(RAM + "$EST METHOD=ML\n$EST METHOD=LS")
    assert nlmestep("run", "ram.ctl") == 0
    assert "x2~~x2" in record("ram_results/ram.json")["estimated"]


def test_the_options_hold_for_a_later_problem(here):
    edit("theo.ctl", "POSTHOC", "POSTHOC MSFO=first")
    later = "$PROBLEM\n$MSFI first\n$EST METHOD=HYBRID\n"
    (here / "theo.ctl").write_text((here / "theo.ctl").read_text() + later)
    assert nlmestep("run", "theo.ctl", "--method", "focei", "--maxeval", 0, "--no-cov") == 0
    found = record("theo_results/theo.json")
    [second] = found["later"]
    assert (second["method"], second["converged"]) == ("focei", None)
    assert second["ofv"] == pytest.approx(found["ofv"])
