"""The folder `format1_analyses` was written by release 0.1.0. Never write it again."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
from helpers.workspace import contents, furnish, nlmestep, record

from nlmestep import load_fit
from nlmestep.cli import pipeline
from nlmestep.control import read_control
from nlmestep.store import run_record
from nlmestep.store.disk import checksum
from nlmestep.store.provenance import Overrides, identity, provenance

RELEASED = Path(__file__).parent / "format1_analyses"
STORED = record(RELEASED / "results" / "growth.json")
ANALYSES = {
    name: record(RELEASED / "results" / f"growth.{name}.json")
    for name in ("bootstrap", "profile", "sir", "vpc")
}


def visible(folder):
    return {name: content for name, content in contents(folder).items() if not name.startswith(".")}


def test_the_fit_loads_and_its_analyses_still_name_it():
    fit = load_fit(RELEASED / "results")
    assert STORED["version"] == "0.1.0"
    assert (fit.ofv, fit.estimates.to_dict()) == (pytest.approx(STORED["ofv"], abs=1e-6), STORED["estimates"])
    inputs = provenance(fit.problem.spec, Overrides())
    assert {analysis["fit_id"] for analysis in ANALYSES.values()} == {identity(inputs, fit)}


def test_a_new_option_changes_the_inputs_only_if_it_is_given():
    @dataclass(frozen=True)
    class Extended(Overrides):
        novelty: int | None = None

    spec = read_control(RELEASED / "growth.ctl")
    assert provenance(spec, Extended()) == STORED["inputs"]
    assert provenance(spec, Extended(novelty=0)) != STORED["inputs"]


def test_the_report_shows_all_that_was_stored_without_fitting(tmp_path, monkeypatch, capsys):
    home = shutil.copytree(RELEASED, tmp_path / "copy")
    monkeypatch.setattr(pipeline, "EstStep", lambda *_, **__: pytest.fail("the model was fitted again"))
    assert nlmestep("report", home / "growth.ctl", "--out", home / "results") == 0
    assert "which release 0.1.0 made" in capsys.readouterr().out
    files = visible(home / "results")
    page = files.pop("growth.html").decode()
    del files["growth.parameters.csv"], files["growth.parameters.md"]
    assert files == visible(RELEASED / "results")
    for name in ("bootstrap", "profile", "sir"):
        lower, upper = ANALYSES[name]["intervals"]["THETA1"]
        assert f"{lower:.4g}" in page and f"{upper:.4g}" in page, name
    assert "Visual predictive check" in page


@pytest.mark.parametrize("command", [["run"], ["delta", "2*MU"]])
@pytest.mark.parametrize("change", ["ofv", "estimated"])
def test_a_corrected_run_is_kept_apart_though_its_estimates_are_the_same(
    tmp_path, monkeypatch, capsys, command, change
):
    control, out = furnish(tmp_path) / "normal.ctl", tmp_path / "out"
    with monkeypatch.context() as earlier:
        earlier.setattr(run_record, "__version__", "0.1.0")
        assert nlmestep("profile", control, "MU", "--out", out, "--jobs", 1) == 0
    ledger, stored = record(out / ".nlmestep.ledger"), record(out / "normal.json")
    stored["ofv"] = stored["steps"][-1]["ofv"] = stored["ofv"] + 1
    if change == "estimated":
        stored["estimated"].pop()
    (out / "normal.json").write_text(json.dumps(stored))
    ledger["normal.json"]["checksums"] = [checksum(out / "normal.json")]
    (out / ".nlmestep.ledger").write_text(json.dumps(ledger))
    before = visible(out)
    capsys.readouterr()

    assert nlmestep(command[0], control, *command[1:], "--out", out) == 0
    said = capsys.readouterr().out
    assert "normal.previous1" in said
    assert "another objective" in said
    if command != ["run"]:
        assert ("its objective was" if change == "ofv" else "estimated other parameters") in said
    assert visible(out / "normal.previous1") == before
    assert record(out / "normal.json")["estimates"] == stored["estimates"]
    assert not (out / "normal.profile.json").exists()
