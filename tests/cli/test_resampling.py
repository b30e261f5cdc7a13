"""`nlmestep bootstrap` and `nlmestep sir`."""

import re

import numpy as np
import pytest
from helpers.workspace import ROOT, SAMPLE, edit, launch, nlmestep, record

from nlmestep.analyses.bootstrap.nonparametric import units_of

KILLED_AT_THE_FOURTH = """
import os
from nlmestep.analyses.bootstrap import nonparametric
units_of = nonparametric.units_of
nonparametric.units_of = lambda *given: os._exit(9) if given[2] == 4 else units_of(*given)
"""


def test_one_table_has_every_kind_of_interval(folder, capsys):
    for command in (["profile"], ["sir", "--samples", 200], ["bootstrap", "--samples", 20]):
        assert nlmestep(command[0], "normal.ctl", *command[1:], "--jobs", 1, "--matrix", "RSR") == 0
    assert re.search(r"Sandwich +Profile +SIR +Bootstrap\n.*\n(.*\[.*\]){4}", capsys.readouterr().out)
    for command in ("sir", "bootstrap"):
        saved = record(f"normal_results/normal.{command}.json")
        lower, upper = saved["intervals"]["THETA1"]
        assert lower < np.mean(SAMPLE) < upper
        assert list(saved["se"]) == list(saved["mean"]) == ["THETA1", "THETA2"]


def test_strata_come_from_a_data_item(folder):
    assert (
        nlmestep("bootstrap", "normal.ctl", "--samples", 3, "--seed", 5, "--stratify", "GRP", "--jobs", 1)
        == 0
    )
    strata = [np.arange(0, 12, 2), np.arange(1, 12, 2)]
    expected = [np.take(SAMPLE, units_of(strata, 5, number)).mean() for number in (1, 2, 3)]
    assert record("normal_results/normal.bootstrap.json")["replicates"]["THETA1"] == pytest.approx(expected)


def test_a_killed_job_resumes_to_the_same_record(folder, capsys):
    words = ["bootstrap", "theo.ctl", "--method", "focei", "--samples", 6]
    assert launch(*words, "--jobs", 1, before=KILLED_AT_THE_FOURTH).returncode == 9
    assert not (folder / "theo_results/theo.bootstrap.json").exists()
    assert nlmestep(*words, "--jobs", 2) == 0
    assert "Resumed with 3 already saved" in capsys.readouterr().out
    assert nlmestep(*words, "--jobs", 1, "--out", "whole") == 0
    assert record("theo_results/theo.bootstrap.json") == record("whole/theo.bootstrap.json")


def test_changed_data_start_afresh(folder, capsys):
    assert nlmestep("bootstrap", "normal.ctl", "--samples", 3, "--jobs", 1) == 0
    edit("sample.csv", "3.1", "3.2")
    assert nlmestep("bootstrap", "normal.ctl", "--samples", 3, "--jobs", 1) == 0
    assert "Resumed" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["bootstrap", "theo.ctl", "--stratify", "SEX"], "no item SEX"),
        (["bootstrap", "theo.ctl", "--samples", 10**9], "cannot be"),
        (["bootstrap", ROOT / "controlfiles/ram_mimic.ctl"], "no rows"),
        (["sir", ROOT / "controlfiles/ram_factors.ctl", "--method", "ls"], "not a likelihood"),
    ],
)
def test_a_refusal_costs_no_fit(folder, capsys, words, cause):
    assert nlmestep(*words) == 2
    assert cause in capsys.readouterr().err
    assert not list(folder.glob("*_results"))
