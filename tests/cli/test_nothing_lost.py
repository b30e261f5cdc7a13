import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers.workspace import MAIN, THEO, contents, edit, launch, nlmestep, record

from nlmestep.cli import job, pipeline
from nlmestep.store.ext_reader import read_estimates
from nlmestep.store.folder import ResultsFolder

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

# The process sends itself a real signal at its fifth iteration, having saved at every one.
SIGNALLED = """
import os, signal
from nlmestep.cli import progress
signal.signal(signal.SIGINT, signal.default_int_handler)
progress._SECONDS_BETWEEN_SAVES = 0
watch = progress.Watcher.iteration
def iteration(self, number, ofv, x):
    watch(self, number, ofv, x)
    if number == 5:
        os.kill(os.getpid(), signal.{})
progress.Watcher.iteration = iteration
"""
SLOW = """\
$PROBLEM
$INPUT DV
$DATA slow.csv
$PRED
  TURNS = 0
  IF (ABS(THETA(1) - 1).GT.0.01) TURNS = 900
  Z = 1
  I = 0
  DO WHILE (I.LT.TURNS)
    J = 0
    DO WHILE (J.LT.TURNS)
      Z = SIN(Z + DV*THETA(1))
      J = J + 1
    END DO
    I = I + 1
  END DO
  Y = (DV - THETA(1))**2 + 1E-9*Z
$THETA 1
$ESTIMATION -2LL
"""


def visible(folder):
    return {name: content for name, content in contents(folder).items() if not name.startswith(".")}


def objective_at(ext):
    assert nlmestep("run", "theo.ctl", "--init", ext, "--maxeval", 0, "--no-cov", "--out", "again") == 0
    return record("again/theo.json")["ofv"]


@pytest.fixture
def fifth_objective():
    """After a finished run, its objective at the fifth iteration."""
    nlmestep("run", "theo.ctl")
    return record("theo_results/theo.json")["steps"][0]["iterations"]["ofv"][5]


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(pipeline, "EstStep", lambda *_, **__: pytest.fail("the fit was started"))


@posix_only
@pytest.mark.parametrize("others", [[], ["normal.ctl", "--jobs", 1]])
def test_ctrl_c_leaves_the_best_point_and_sets_the_old_run_aside(fifth_objective, others):
    old = visible("theo_results")
    done = launch("run", "theo.ctl", *others, before=SIGNALLED.format("SIGINT"))
    assert done.returncode == 130 and "--init" in done.stderr and "Traceback" not in done.stderr
    assert {name for name in visible("theo_results") if "/" not in name} == {"theo.ext", "theo.ctl"}
    assert contents("theo_results/theo.previous1") == old
    assert objective_at("theo_results/theo.ext") == pytest.approx(fifth_objective, abs=1e-9)


@posix_only
def test_a_killed_run_leaves_the_old_results_and_a_restart_point(fifth_objective):
    old = visible("theo_results")
    assert launch("run", "theo.ctl", before=SIGNALLED.format("SIGKILL")).returncode == -9
    left = visible("theo_results")
    assert left.pop("theo.restart.ext") and left == old
    assert objective_at("theo_results/theo.restart.ext") == pytest.approx(fifth_objective, abs=1e-9)
    assert nlmestep("run", "theo.ctl", "--init", "theo_results/theo.restart.ext") == 0
    assert visible("theo_results").keys() == old.keys()


@posix_only
def test_when_the_disk_fills_the_old_results_stay_and_the_new_are_shown():
    nlmestep("run", "theo.ctl", "--maxeval", 0, "--no-cov")
    old = visible("theo_results")
    limit = "from resource import *; sys.dont_write_bytecode = True; setrlimit(RLIMIT_FSIZE, (6000, 6000))"
    done = launch("run", "theo.ctl", before=limit)
    assert done.returncode == 2 and "cannot write here" in done.stderr and "Traceback" not in done.stderr
    assert "57.32106" in done.stdout
    left = visible("theo_results")
    assert left.pop("theo.restart.ext") and left == old
    assert objective_at("theo_results/theo.restart.ext") == pytest.approx(57.32106, abs=1e-4)


@pytest.mark.parametrize("folder", ["theo.csv", "theo.csv/below", "x" * 300])
def test_an_unwritable_folder_is_found_before_the_fit(no_fit, capsys, folder):
    assert nlmestep("run", "theo.ctl", "--out", folder) == 2
    assert "cannot write here" in capsys.readouterr().err


@posix_only
@pytest.mark.parametrize(("mode", "status"), [(0o555, 2), (0o777, 0)])
def test_a_folder_without_permission_is_found_before_the_fit(here, monkeypatch, capsys, mode, status):
    check, user = ResultsFolder.check, os.geteuid()

    def check_as_an_ordinary_user(folder, names):
        os.seteuid(user or 65534)  # no permission stops root
        try:
            check(folder, names)
        finally:
            os.seteuid(user)

    monkeypatch.setattr(ResultsFolder, "check", check_as_an_ordinary_user)
    here.chmod(0o755)
    (here / "locked").mkdir()
    (here / "locked").chmod(mode)
    assert nlmestep("run", "normal.ctl", "--out", "locked/out") == status
    said = capsys.readouterr().err
    assert ("Permission denied" in said, "Iteration" in said) == (status == 2, status == 0)


@posix_only
def test_ctrl_c_is_obeyed_inside_compiled_code(here):
    """Away from the initial value, one call of this model's kernel would take hours."""
    (here / "slow.csv").write_text("1.5\n2.5\n" * 50_000)
    (here / "slow.ctl").write_text(SLOW)
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n" + MAIN
    with subprocess.Popen([sys.executable, "-c", code, "run", "slow.ctl"], stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr.readline().startswith(b"Iteration    0")
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130
            assert b"--init" in process.stderr.read()
        finally:
            process.kill()
    assert read_estimates(here / "slow_results/slow.ext") == {"THETA1": 1.0}


@posix_only
def test_a_reader_that_has_gone_stops_nothing():
    before = "import os; end, pipe = os.pipe(); os.close(end); os.dup2(pipe, 1); os.dup2(pipe, 2)"
    assert launch("run", "normal.ctl", "--maxeval", 2, before=before).returncode == 1
    assert record("normal_results/normal.json")["converged"] is False


def test_a_matrix_that_the_model_lacks_is_refused_before_the_fit(no_fit, capsys):
    assert nlmestep("run", "theo.ctl", "--matrix", "EXPECTED") == 2
    assert "MATRIX=EXPECTED needs" in capsys.readouterr().err


def test_a_fault_after_the_search_leaves_its_end_point(monkeypatch, capsys):
    monkeypatch.setattr(job, "run_files", lambda *_: 1 / 0)
    assert nlmestep("run", "theo.ctl", "--no-cov") == 70
    assert "a fault in nlmestep" in capsys.readouterr().err
    assert read_estimates(Path("theo_results/theo.restart.ext"))["THETA2"] == pytest.approx(38.25, abs=0.01)


def test_a_table_cannot_leave_the_folder(here):
    edit("theo.ctl", "FILE=sdtab", f"FILE=../theo.csv\n$TABLE ID FILE={here / 'far'}")
    before = contents(here)
    assert nlmestep("run", "theo.ctl", "--no-cov", "--force") == 0
    assert {name: text for name, text in contents(here).items() if "theo_results/" not in name} == before
    assert {"theo.csv", "far"} <= visible("theo_results").keys()
    assert [doubt["code"] for doubt in record("theo_results/theo.json")["diagnostics"]].count(
        "table-moved"
    ) == 2


@pytest.mark.parametrize("name", ["theo.csv", "theo.ctl", "THEO.EXT", "theo.json"])
def test_a_table_replaces_no_input_and_no_other_result(here, no_fit, name):
    edit("theo.ctl", "FILE=sdtab", f"FILE={name}")
    before = contents(here)
    assert nlmestep("run", "theo.ctl", "--out", ".", "--force") == 2
    assert contents(here) == before


def test_anothers_file_is_replaced_only_by_force(here, capsys):
    (here / "theo.ext").write_text("NONMEM's own")
    before = contents(here)
    assert nlmestep("run", "theo.ctl", "--out", ".") == 2
    assert "theo.ext: nlmestep did not write this file" in capsys.readouterr().err
    assert contents(here) == before
    assert nlmestep("run", "theo.ctl", "--out", ".", "--force") == 0
    assert nlmestep("run", "theo.ctl", "--out", ".") == 0
    assert (here / "theo.ctl").read_text() == THEO


def test_two_runs_into_one_folder_leave_one_whole_run(here):
    with ThreadPoolExecutor(2) as pool:
        runs = list(
            pool.map(lambda options: launch("run", "theo.ctl", *options), [[], ["--maxeval", 0, "--no-cov"]])
        )
    assert [run.returncode for run in runs] == [0, 0]
    found, files = record("theo_results/theo.json"), visible("theo_results")
    assert ("theo.cov" in files) == (found["converged"] is not None)
    assert f"{found['ofv']:#.17g}".encode() in files["theo.ext"]
    assert f"  {found['ofv']:.3f}  ".encode() in files["theo.lst"]


def test_the_same_run_gives_the_same_bits():
    def timeless(folder):
        clocks = rb'(?s)"seconds": \{.*?\}|(?-s:.*(?:UTC|in [sS]econds).*)'
        return {name: re.sub(clocks, b"", content) for name, content in visible(folder).items()}

    nlmestep("run", "theo.ctl", "--method", "focei", "--out", "one", "--threads", 1)
    launch("run", "theo.ctl", "--method", "focei", "--out", "two", "--threads", 3)
    assert len(timeless("one")) == 11 and timeless("one") == timeless("two")


@pytest.mark.parametrize(
    "command",
    [
        ["run", "absent.ctl"],
        ["run", "normal.ctl", "--init", "absent.ext"],
        ["run", "theo.ctl", "--method", "ml"],
        ["run", "normal.ctl", "--optimizer", "gauss-newton"],
        ["test", "normal.ctl", "NOBODY = 1"],
        ["test", "normal.ctl", "__import__('os').mkdir('x') = 1"],
        ["profile", "normal.ctl", "NOBODY"],
        ["bootstrap", "normal.ctl", "--stratify", "NOBODY"],
        ["compare", "normal.ctl", "absent.ctl"],
    ],
)
def test_a_refusal_writes_nothing(here, capsys, command):
    before = sorted(here.iterdir())
    assert nlmestep(*command) == 2
    assert "Traceback" not in capsys.readouterr().err
    assert sorted(here.iterdir()) == before
