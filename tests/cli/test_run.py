import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers.workspace import NORMAL, ROOT, SAMPLE, contents, edit, launch, nlmestep, record


def test_a_run_writes_the_folder_and_a_summary(here, capsys):
    assert nlmestep("run", "theo.ctl") == 0
    suffixes = ("coi", "cor", "cov", "ctl", "ext", "grd", "json", "lst", "phi", "shk")
    written = sorted(path.name for path in (here / "theo_results").glob("[!.]*"))
    assert written == ["sdtab", *(f"theo.{suffix}" for suffix in suffixes)]
    shown = capsys.readouterr()
    assert "objective 141.3075" in shown.err
    lines = shown.out.splitlines()
    assert len(lines) <= 50 and max(map(len, lines)) <= 110
    rows = {line.split()[0]: line.split()[1:] for line in lines if line}
    assert rows["THETA1"] == ["KA", "3.1694", "0.6411", "20.2", "1.913", "4.426"]
    assert rows["OMEGA(2,2)"][-3:-1] == ["0.177", "17.8"]
    assert "OMEGA(2,1)" in rows and "SIGMA(2,1)" not in rows


def test_the_record_of_a_normal_sample():
    assert nlmestep("run", "normal.ctl", "--quiet") == 0
    found, variance = record("normal_results/normal.json"), np.var(SAMPLE)
    assert (found["format"], found["method"], found["converged"], found["n_observations"]) == (
        1,
        "ml",
        True,
        12,
    )
    assert found["labels"] == {"THETA1": "MU", "THETA2": "S2"}
    assert found["estimates"] == pytest.approx({"THETA1": np.mean(SAMPLE), "THETA2": variance}, rel=1e-5)
    assert found["covariance"]["se"]["THETA1"] == pytest.approx(np.sqrt(variance / 12), rel=1e-5)
    assert set(found["seconds"]) == {"init", "estimation", "covariance"}


def test_quiet_prints_nothing(capsys):
    nlmestep("run", "normal.ctl", "--quiet")
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("has_record", "options", "matrix"),
    [(True, [], "R"), (True, ["--no-cov"], None), (False, [], None), (False, ["--matrix", "s"], "S")],
)
def test_when_the_covariance_step_runs(has_record, options, matrix):
    if not has_record:
        edit("normal.ctl", "$COVARIANCE MATRIX=R", "")
    nlmestep("run", "normal.ctl", *options)
    assert (record("normal_results/normal.json")["covariance"] or {}).get("matrix") == matrix


def test_a_search_that_is_cut_short_exits_1_and_can_go_on(here, capsys):
    assert nlmestep("run", "theo.ctl", "--maxeval", 4, "--no-cov") == 1
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert "0MINIMIZATION TERMINATED\n DUE TO MAX. NO." in (here / "theo_results/theo.lst").read_text()
    short = record("theo_results/theo.json")
    assert nlmestep("run", "theo.ctl", "--init", "theo_results/theo.ext", "--no-cov") == 0
    assert record("theo_results/theo.json")["ofv_initial"] == pytest.approx(short["ofv"], abs=1e-3)


def test_without_an_estimation_record_there_are_only_tables(here):
    edit("theo.ctl", "$ESTIMATION METHOD=0 POSTHOC\n$COVARIANCE PRINT=ERS\n", "")
    assert nlmestep("run", "theo.ctl") == 0
    assert record("theo_results/theo.json")["ofv"] is None
    assert len((here / "theo_results/sdtab").read_text().splitlines()) == 134


def test_tables_that_name_one_file_follow_each_other(here):
    edit("theo.ctl", "FILE=sdtab", "FILE=sdtab\n$TABLE ID FIRSTONLY NOAPPEND FILE=sdtab")
    nlmestep("run", "theo.ctl", "--no-cov")
    lines = (here / "theo_results/sdtab").read_text().splitlines()
    assert (lines[0], lines[134], len(lines)) == ("TABLE NO.  1", "TABLE NO.  2", 148)


def test_the_copy_of_the_control_file_runs_even_into_its_own_folder(here):
    (here / "my data").mkdir()
    shutil.move("sample.csv", "my data/sample 1.csv")
    edit("normal.ctl", "sample.csv", '; a remark\n  "my data\\sample 1.csv"')
    nlmestep("run", "normal.ctl", "--out", "deep/out")
    copy, first = (here / "deep/out/normal.ctl").read_text(), record("deep/out/normal.json")
    assert '"../../my data/sample 1.csv"' in copy
    assert nlmestep("run", "deep/out/normal.ctl", "--out", "deep/out") == 0
    assert record("deep/out/normal.json")["inputs"] == first["inputs"]
    assert (here / "deep/out/normal.ctl").read_text() == copy


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_bad_file_does_not_stop_the_others(here, capsys, jobs):
    (here / "bad.ctl").write_text(NORMAL.replace("DV -", "UNKNOWN -"))
    (here / "late.ctl").write_text(NORMAL.replace("-2LL", "-2LL OPTIMIZER=GAUSS-NEWTON"))
    (here / "good.ctl").write_text(NORMAL)
    assert nlmestep("run", "bad.ctl", "normal.ctl", "absent.ctl", "late.ctl", "good.ctl", "--jobs", jobs) == 2
    assert sorted(path.name for path in here.glob("*_results")) == ["good_results", "normal_results"]
    shown = capsys.readouterr()
    assert all(name in shown.err for name in ("bad.ctl:4", "absent.ctl", "late.ctl"))
    assert "good.ctl: converged" in shown.out
    nlmestep("run", "normal.ctl", "--out", "alone")
    assert contents("alone")["normal.ext"] == contents("normal_results")["normal.ext"]


def test_two_files_of_a_batch_cannot_share_a_stem(here, capsys):
    (here / "normal.mod").write_text(NORMAL.replace("A normal sample", "Another"))
    assert nlmestep("run", "normal.ctl", "normal.mod", "--jobs", 1) == 2
    assert "normal.mod: normal.ctl also writes" in capsys.readouterr().err
    assert record("normal_results/normal.json")["title"] == "A normal sample"


def test_check_counts_and_writes_nothing(here, capsys):
    before = contents(here)
    assert nlmestep("check", "theo.ctl") == 0
    shown = capsys.readouterr().out
    assert "132 observations of 12 subjects" in shown and "141.3075" in shown
    assert contents(here) == before


def test_check_without_data(here):
    (here / "theo.csv").unlink()
    assert (nlmestep("check", "theo.ctl"), nlmestep("check", "theo.ctl", "--no-data")) == (2, 0)
    edit("theo.ctl", "Y = IPRED", "Y = IPRDE")
    assert nlmestep("check", "theo.ctl", "--no-data") == 2


def test_examples_are_copied_and_never_over_a_changed_file(here):
    assert nlmestep("examples", "demo") == 0
    assert contents("demo/controlfiles") == contents(ROOT / "controlfiles")
    assert nlmestep("check", "demo/controlfiles/normal_ml.ctl") == 0
    (here / "demo/data/theo.csv").write_text("mine")
    assert nlmestep("examples", "demo") == 2
    assert nlmestep("examples", "demo", "--force") == 0
    assert contents("demo/data") == contents(ROOT / "data")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "nlmestep", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "bootstrap" in done.stdout and "argparse" in done.stderr and "numpy" not in done.stderr


def test_a_plain_run_imports_only_what_it_needs():
    done = launch(
        "run", "theo.ctl", "--quiet", before="import atexit; atexit.register(lambda: print(*sys.modules))"
    )
    loaded = set(done.stdout.split())
    assert done.returncode == 0 and "numpy" in loaded
    assert not loaded & {"scipy", "matplotlib", "numdifftools", "dask"}
