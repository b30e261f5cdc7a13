import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers.workspace import ROOT, edit, furnish, nlmestep, record

from nlmestep import CovStep, EstStep, InitStep, InputError, load_fit

FORMAT_1 = Path(__file__).parent / "format1"


@pytest.fixture
def home(tmp_path):
    assert nlmestep("run", furnish(tmp_path) / "normal.ctl", "--out", tmp_path / "out") == 0
    return tmp_path


def test_a_folder_of_format_1_always_loads():
    """These files were written by the first release. Never write them again."""
    fit = load_fit(FORMAT_1 / "results")
    stored = record(FORMAT_1 / "results" / "growth.json")
    assert (fit.converged, fit.model.method, fit.ofv) == (
        True,
        "focei",
        pytest.approx(stored["ofv"], abs=1e-6),
    )
    assert fit.estimates.to_dict() == stored["estimates"]
    assert CovStep(fit).se.to_dict() == pytest.approx(stored["covariance"]["se"], rel=1e-4)


def test_a_folder_of_format_1_is_still_known_as_ours(tmp_path):
    home = shutil.copytree(FORMAT_1, tmp_path / "copy")
    assert nlmestep("run", home / "growth.ctl", "--out", home / "results") == 0
    old, new = (record(path / "results" / "growth.json") for path in (FORMAT_1, home))
    assert new["inputs"] == old["inputs"] and new.keys() >= old.keys()


@pytest.mark.parametrize(
    ("name", "method"), [("theo.ctl", "laplacei"), ("ram_mimic.ctl", None), ("logistic_ls.ctl", None)]
)
def test_a_loaded_fit_is_the_fit(tmp_path, name, method):
    control = furnish(tmp_path) / name if method else ROOT / "controlfiles" / name
    nlmestep("run", control, "--out", tmp_path / "out", "--no-cov", *(["--method", method] if method else []))
    loaded, fresh = load_fit(tmp_path / "out"), EstStep(InitStep(control, method=method))
    assert (loaded.ofv, loaded.converged) == (pytest.approx(fresh.ofv, abs=1e-6), True)
    assert loaded.diagnostics == fresh.diagnostics
    pd.testing.assert_frame_equal(loaded.iterations, fresh.iterations)
    pd.testing.assert_series_equal(CovStep(loaded).se, CovStep(fresh).se, rtol=1e-3)


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("sample.csv", "3.1", "3.2", "sample.csv: the data have changed"),
        ("out/normal.ctl", "**2", "**4", "normal.ctl: the control file has changed"),
        ("out/normal.json", '"format": 1', '"format": 2', "have format 2"),
        ("out/normal.json", "{", "", "no finished fit"),
    ],
)
def test_what_has_changed_is_refused(home, file, old, new, said):
    edit(home / file, old, new)
    with pytest.raises(InputError, match=said):
        load_fit(home / "out")


def test_moved_data_can_be_pointed_to(home):
    shutil.move(home / "sample.csv", home / "out" / "kept.csv")
    with pytest.raises(InputError, match="the data cannot be read"):
        load_fit(home / "out")
    edit(home / "out" / "normal.ctl", "../sample.csv", "kept.csv")
    assert load_fit(home / "out").converged


def test_an_objective_that_is_not_the_stored_one_is_reported(home):
    ofv = record(home / "out" / "normal.json")["ofv"]
    edit(home / "out" / "normal.json", repr(ofv), repr(ofv - 1))
    assert [doubt.code for doubt in load_fit(home / "out").diagnostics] == ["stored-fit-differs"]


def test_one_of_several_runs_must_be_named(home):
    nlmestep("run", home / "theo.ctl", "--out", home / "out", "--maxeval", 0, "--no-cov")
    with pytest.raises(InputError, match=r"normal.json, theo.json"):
        load_fit(home / "out")
    assert load_fit(home / "out" / "theo.json").converged is None


def test_data_files_of_one_name_are_kept_apart(tmp_path):
    control, other = furnish(tmp_path) / "normal.ctl", tmp_path / "other"
    other.mkdir()
    (other / "sample.csv").write_text("1,0\n2,1\n4,0\n")
    edit(control, "-2LL", "-2LL MSFO=first")
    control.write_text(control.read_text() + "$PROBLEM\n$DATA other/sample.csv\n$MSFI first\n$EST -2LL\n")
    assert nlmestep("run", control, "--out", tmp_path / "out") == 0
    copy = (tmp_path / "out" / "normal.ctl").read_text().splitlines()
    assert [line for line in copy if "$DATA" in line] == ["$DATA ../sample.csv", "$DATA ../other/sample.csv"]
    assert load_fit(tmp_path / "out").model.n_observations == 12
