"""Which commands take the fit in the results folder, and when."""

import json
from pathlib import Path

import pytest
from helpers.workspace import contents, edit, nlmestep, record

from nlmestep.cli.job import Job

RECORD = Path("normal_results/normal.json")


def test_the_report_takes_the_stored_fit_and_names_its_options(capsys):
    assert nlmestep("run", "normal.ctl", "--optimizer", "newton", "--maxeval", 500) == 0
    stored = RECORD.read_bytes()
    assert nlmestep("report", "normal.ctl", "--maxeval", 500) == 0
    assert "(made with --maxeval 500 --optimizer newton)" in capsys.readouterr().out
    assert RECORD.read_bytes() == stored


def test_the_released_commands_take_it_only_when_told():
    assert nlmestep("run", "normal.ctl", "--maxeval", 0) == 0
    assert nlmestep("delta", "normal.ctl", "2*MU", "--stored") == 0
    assert record(RECORD)["converged"] is None
    assert nlmestep("delta", "normal.ctl", "2*MU") == 0
    assert record(RECORD)["converged"]


def test_a_fit_from_an_ext_file_is_taken_after_that_file_has_gone(capsys):
    Path("start.ext").write_text("ITERATION THETA1 THETA2 OBJ\n0 5 2 0\n")
    assert nlmestep("run", "normal.ctl", "--init", "start.ext") == 0
    Path("start.ext").unlink()
    assert nlmestep("delta", "normal.ctl", "MU", "--stored") == 0
    assert "Using the fit in normal_results (made with --init start.ext)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "change", "cause"),
    [
        (["--out", "elsewhere"], "MU=3", "no finished fit"),
        ([], "MU=4", "have changed"),
        (["--maxeval", 3], "MU=3", "not made with this --maxeval"),
    ],
)
def test_stored_never_fits(capsys, words, change, cause):
    assert nlmestep("run", "normal.ctl") == 0
    before = contents("normal_results")
    edit("normal.ctl", "MU=3", change)
    assert nlmestep("delta", "normal.ctl", "MU", "--stored", *words) == 2
    assert cause in capsys.readouterr().err and contents("normal_results") == before


@pytest.mark.parametrize("first_release", [False, True])
def test_an_edit_that_changes_no_estimate_keeps_the_analyses(first_release):
    assert nlmestep("profile", "normal.ctl", "MU", "--jobs", 1) == 0
    profile = record("normal_results/normal.profile.json")
    if first_release:
        RECORD.write_text(json.dumps({k: v for k, v in record(RECORD).items() if k != "statements_sha256"}))
    for old, new in [("-2LL", "-2LL ; reviewed\n"), ("A normal sample", "Final"), ("=R", "=R\n$TABLE DV")]:
        edit("normal.ctl", old, new)
        assert nlmestep("delta", "normal.ctl", "MU") == nlmestep("run", "normal.ctl", "--force") == 0
        assert nlmestep("delta", "normal.ctl", "MU") == 0
        assert record("normal_results/normal.delta.json")["fit_id"] == profile["fit_id"]
    assert record("normal_results/normal.profile.json") == profile
    edit("normal.ctl", "(DV - ", "(DV + 1 - ")
    assert nlmestep("delta", "normal.ctl", "MU") == 0
    assert record("normal_results/normal.previous1/normal.profile.json") == profile


@pytest.mark.parametrize("options", [[], ["--init", "start.ext"]])
def test_a_resumed_run_counts_as_the_run_that_it_continues(monkeypatch, options):
    Path("start.ext").write_text("ITERATION THETA1 THETA2 OBJ\n0 5 2 0\n")
    with monkeypatch.context() as patch:
        patch.setattr(Job, "save", lambda *_: 1 / 0)
        assert nlmestep("run", "normal.ctl", *options) == 70
    resume = ["--init", "normal_results/normal.restart.ext"]
    assert nlmestep("run", "normal.ctl", *resume) == 0
    stored = RECORD.read_bytes()
    for words in (options, resume):
        assert nlmestep("delta", "normal.ctl", "MU", *words) == 0
        assert RECORD.read_bytes() == stored
