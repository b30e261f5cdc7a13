"""$SIMULATION and further problems, from the command line to the results folder."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import nlmestep, record

from nlmestep import InitStep, load_fit, simulate

MODEL = """$PROBLEM Lines
$INPUT ID TIME DV WT
$DATA rows.csv
$PRED
IF (ICALL.EQ.4) WT = WT + 1
REP = IREP
TASK = IPROB
IPRED = THETA(1) + ETA(1) + TIME
Y = IPRED + EPS(1)
$THETA 5
$OMEGA 1
$SIGMA 0.5
"""
FOLLOWER = "$PROBLEM Next\n$INPUT ID TIME DV WT\n$DATA rows.csv REWIND\n$MSFI first.msf\n"
FIRST = MODEL + "$EST METHOD=1 MSFO=first.msf\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    rng, time = np.random.default_rng(2), np.tile([0, 1, 2], 20)
    dv = 20 + time + rng.normal(size=20).repeat(3) + rng.normal(0, 0.7, 60)
    rows = pd.DataFrame({"ID": np.arange(20).repeat(3), "TIME": time, "DV": dv, "WT": 70})
    rows.to_csv(tmp_path / "rows.csv", header=False, index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(here, text):
    (here / "m.ctl").write_text(text)
    assert nlmestep("run", "m.ctl", "--out", "out") == 0
    return record("out/m.json")


def tables_in(path):
    parts = [part.split("\n", 1)[1] for part in path.read_text().split("TABLE NO.")[1:]]
    return [pd.read_csv(io.StringIO(part), sep=r"\s+") for part in parts]


def test_onlysimulation_writes_a_table_for_each_subproblem(here, capsys):
    found = run(
        here, MODEL + "$SIM (9) ONLYSIM NSUB=3\n$TABLE ID REP WT IPRED ETA1 NOPRINT ONEHEADER FILE=sim"
    )
    assert found["ofv"] is None and "simulated 3 data sets" in capsys.readouterr().out
    tables = tables_in(here / "out" / "sim")
    assert [(len(t), *t["REP"].unique(), *t["WT"].unique()) for t in tables] == [
        (60, n, 70 + n) for n in (1, 2, 3)
    ]
    same = simulate(InitStep("m.ctl"), samples=3)
    assert pd.concat(tables)["DV"].to_numpy() == pytest.approx(same["DV"], rel=1e-4)
    assert (same["WT"] == 71).all()


def test_rewind_and_one_header_for_all(here):
    run(
        here, MODEL + "$SIM (9) ONLYSIM NSUB=3 REWIND\n$TABLE REP WT FIRSTONLY ONEHEADERALL NOAPPEND FILE=sim"
    )
    [table] = tables_in(here / "out" / "sim")
    assert table.to_numpy().tolist() == [[n, 71] for n in (1, 2, 3) for _ in range(20)]


@pytest.mark.parametrize(("option", "weights"), [("", [71, 72, 73]), ("REWIND", [71, 71, 71])])
def test_each_subproblem_is_estimated(here, capsys, option, weights):
    found = run(
        here, MODEL + f"$SIM (9) NSUB=3 {option}\n$EST METHOD=1\n$COV\n$TABLE ID REP WT TIME FILE=tab"
    )
    assert "the search converged on 3" in capsys.readouterr().out
    parts, tables = [found, *found["later"]], tables_in(here / "out" / "tab")
    assert [part["subproblem"] for part in parts] == [table["REP"][0] for table in tables] == [1, 2, 3]
    assert [table["WT"][0] for table in tables] == weights
    # In a balanced design, the estimate of the intercept is a plain mean.
    means = [(table["DV"] - table["TIME"]).mean() for table in tables]
    assert [part["estimates"]["THETA1"] for part in parts] == pytest.approx(means, abs=1e-3)
    assert len(set(means)) == 3 and max(means) < 7 and found["later"][1]["se"]["THETA1"] > 0
    titles = [line for line in (here / "out" / "m.ext").read_text().splitlines() if line.startswith("TABLE")]
    assert all(f"Problem=1 Subproblem={n} " in title for n, title in zip((1, 2, 3), titles, strict=True))
    assert load_fit("out").point.ofv == pytest.approx(found["ofv"])


@pytest.mark.parametrize("truth", ["FINAL", "INITIAL"])
def test_a_further_problem_simulates_from_the_first(here, truth):
    tables = "$TABLE TIME TASK NOPRINT ONEHEADERALL FILE=sim"
    found = run(here, FIRST + FOLLOWER + f"$SIM (3) ONLYSIM NSUB=2 TRUE={truth}\n{tables}")
    [table] = tables_in(here / "out" / "sim")
    intercept = found["estimates"]["THETA1"] if truth == "FINAL" else 5
    assert (table["PRED"] - table["TIME"]).to_numpy() == pytest.approx(intercept, rel=1e-4)
    assert len(table) == 120 and (table["TASK"] == 2).all() and not found["diagnostics"]


def test_a_further_problem_tabulates_at_the_first_ones_estimates(here):
    run(here, FIRST + "$TABLE ID IPRED FILE=one\n" + FOLLOWER + "$TABLE ID IPRED FILE=two")
    pd.testing.assert_frame_equal(*tables_in(here / "out" / "one"), *tables_in(here / "out" / "two"))
    assert (here / "out" / "m.ext").read_text().count("TABLE") == 1


def test_a_further_problem_estimates_again(here):
    found = run(here, FIRST + FOLLOWER.replace("REWIND", "IGNORE=(ID.GT.9)") + "$EST METHOD=1")
    rows = pd.read_csv("rows.csv", names=["ID", "TIME", "DV", "WT"])[:30]
    [later] = found["later"]
    assert later["problem"] == 2
    assert later["estimates"]["THETA1"] == pytest.approx((rows["DV"] - rows["TIME"]).mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("rest", "cause"), [("$EST METHOD=HYBRID", "HYBRID"), ("$SIM (1 UNI) ONLYSIM", "UNIFORM")]
)
def test_a_further_problem_that_cannot_run_loses_nothing(here, rest, cause):
    found = run(here, FIRST + FOLLOWER + rest)
    [doubt] = found["diagnostics"]
    assert found["converged"] and doubt["code"] == "problem-skipped" and cause in doubt["message"]


def test_tables_that_cannot_be_made_lose_no_estimates(here):
    found = run(
        here, FIRST.replace("REP = IREP", "IF (COMACT.EQ.1) CALL SUPP(1, 1)") + "$TABLE IPRED FILE=tab"
    )
    assert found["converged"] and [doubt["code"] for doubt in found["diagnostics"]] == ["table-failed"]
    assert not (here / "out" / "tab").exists()
