"""How a problem and a fit show themselves, and the summary of a run."""

import pickle

import pytest
from helpers.workspace import ROOT, edit, furnish, nlmestep

from nlmestep import EstStep, InitStep


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(furnish(tmp_path))


def rows(text):
    return {line.split()[0]: line.split()[1:] for line in text.splitlines() if line}


def test_a_problem_and_its_fit_print_and_pickle(home):
    problem = InitStep("theo.ctl")
    fit = EstStep(problem)
    assert "132 observations of 12 subjects" in repr(problem) and "objective 141.3075" in repr(problem)
    assert rows(repr(problem))["THETA2"] == ["V", "0", "50"]
    assert "converged" in repr(fit) and "Objective 57.3210" in repr(fit)
    assert rows(repr(fit))["THETA2"][1].startswith("38.25") and "SIGMA(2,1)" not in repr(fit)
    for result in (problem, fit):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert EstStep(pickle.loads(pickle.dumps(problem))).ofv == fit.ofv


def test_a_notebook_gets_the_doubts_and_the_users_text_as_text(home):
    edit("normal.ctl", "A normal sample", "<script>A & B")
    page = EstStep(InitStep("normal.ctl"), maxeval=2)._repr_html_()
    assert "&lt;script&gt;A &amp; B" in page and "<script>" not in page
    assert "NOT CONVERGED" in page and "evaluation-limit" in page and "<table" in page


def test_the_summary_tells_fixed_from_lacking_and_names_each_step(home, capsys):
    edit("normal.ctl", "S2=(0, 4)", "S2=(0, 4) IDLE=1 HELD=(2 FIX)\n$ESTIMATION -2LL MAXEVAL=2")
    edit("normal.ctl", "$ESTIMATION -2LL\n", "$ESTIMATION MAXEVAL=999\n")
    assert nlmestep("run", "normal.ctl") == 0
    shown = capsys.readouterr().out
    assert "Earlier step, Maximum Likelihood: NOT CONVERGED" in shown
    assert (rows(shown)["THETA3"], rows(shown)["THETA4"]) == (["IDLE", "1", "none"], ["HELD", "2", "fixed"])


def test_a_large_model_fits_one_screen(home, capsys):
    assert nlmestep("run", ROOT / "controlfiles" / "ram_democracy.ctl") == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 55 and max(map(len, lines[1:])) <= 100
    assert "... and 3 more in the listing" in lines and "indirect" in rows("\n".join(lines))


def test_a_parameter_may_have_a_name_that_the_reports_use(home, capsys, tmp_path):
    model = "f =~ NA*x1 + a*x1 + step*x2 + c*x3\na + step + c == 3"
    (tmp_path / "tied.ctl").write_text(
        f'$PROBLEM\n$DATA "{ROOT}/data/holzinger.csv"\n$RAM\n{model}\n$EST\n$COV'
    )
    assert nlmestep("run", "tied.ctl") == 0
    shown = rows(capsys.readouterr().out)
    assert shown["c"][0] == "(tied)" and float(shown["c"][2]) > 0
    assert nlmestep("run", "tied.ctl", "--init", "tied_results/tied.ext", "--maxeval", 0) == 0
    assert rows(capsys.readouterr().out)["step"][0] == shown["step"][0]
