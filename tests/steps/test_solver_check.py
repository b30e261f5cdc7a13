"""The check of the final objective with other steps of the ODE solver.

Amounts of 1e-11 are barely above the absolute tolerance, so the first solution is poor. The same model
in closed form gives the right figures.
"""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from nlmestep import CovStep, EstStep, InitStep, TabStep, load_fit
from nlmestep.cli import main

TIMES = np.array([1, 4, 12, 30, 70.0])
MODEL = """$PROBLEM
$INPUT ID TIME AMT DV
$DATA study.csv
$SUBROUTINES {routines}
$PK
K=THETA(1)*EXP(ETA(1))
F1={unit}
S1={unit}*THETA(2)
$ERROR
IPRED=F
Y=F*(1 + EPS(1))
{des}
$THETA (0,0.12) (0,9)
$OMEGA 0.1
$SIGMA 0.01
{steps}
"""
# The term in A(1)**2 changes nothing, but keeps the equation on the solver.
ODE = {"routines": "ADVAN13 TOL=6\n$MODEL COMP", "des": "$DES\nDADT(1)=-K*A(1) - 1E-30*A(1)**2"}
EXACT = {"routines": "ADVAN1", "des": ""}
FOCE = "$ESTIMATION METHOD=1 INTERACTION"


def study(folder, solver, unit="1E-11", steps=FOCE):
    rng, lines = np.random.default_rng(1), []
    for subject in range(1, 13):
        levels = 10 * np.exp(-0.1 * np.exp(rng.normal(0, 0.3)) * TIMES) * rng.normal(1, 0.1, len(TIMES))
        lines += [
            f"{subject},0,100,0",
            *(f"{subject},{t},0,{y:.5g}" for t, y in zip(TIMES, levels, strict=True)),
        ]
    (folder / "study.csv").write_text("\n".join(lines))
    path = folder / "study.ctl"
    path.write_text(MODEL.format(unit=unit, steps=steps, **solver))
    return path


def codes(fit):
    return [d.code for d in fit.diagnostics if d.code.startswith("solver")]


@pytest.mark.parametrize("method", ["METHOD=0", "METHOD=1 INTERACTION", "METHOD=1 LAPLACE INTERACTION"])
def test_a_sound_solution_is_left_alone(tmp_path, method):
    path = study(tmp_path, ODE, "1", f"$SIGMA 0.01\n$ESTIMATION {method} MAXEVAL=0")
    path.write_text(path.read_text().replace("EPS(1))", "EPS(1)) + EPS(2)"))
    problem = InitStep(path)
    fit = EstStep(problem)
    assert (codes(fit), fit.ofv, fit.model.tightenings) == ([], problem.ofv, 0)


def test_an_evaluation_and_its_tables_go_on_with_the_tighter_solver(tmp_path):
    exact = EstStep(InitStep(study(tmp_path, EXACT)), maxeval=0)
    problem = InitStep(study(tmp_path, ODE))
    fit = EstStep(problem, maxeval=0)
    assert abs(problem.ofv - exact.ofv) > 0.02
    assert "solver-refined" in codes(fit)
    assert fit.ofv == approx(exact.ofv, abs=0.01)
    ours, theirs = (TabStep(each, ["PRED"])["PRED"].to_numpy() for each in (fit, exact))
    loose = TabStep(replace(fit, model=problem.model, point=problem.start), ["PRED"])["PRED"].to_numpy()
    assert abs(ours / theirs - 1).max() < 0.2 * abs(loose / theirs - 1).max()


def test_so_do_a_fit_its_next_step_its_errors_and_the_stored_fit(tmp_path):
    steps = f"$ESTIMATION METHOD=0\n{FOCE}"
    exact = EstStep(InitStep(study(tmp_path, EXACT, steps=steps)))
    path = study(tmp_path, ODE, steps=steps)
    assert main(["run", str(path), "--out", str(tmp_path / "results"), "--quiet"]) == 0
    fit = load_fit(tmp_path / "results")
    assert fit.model.tightenings > 0
    assert "stored-fit-differs" not in [d.code for d in fit.diagnostics]
    assert fit.ofv == approx(exact.ofv, abs=0.01)
    assert fit.iterations["evaluations"].is_monotonic_increasing
    assert list(CovStep(fit).se) == approx(list(CovStep(exact).se), rel=0.01)


def test_an_objective_that_never_settles_is_called_unconfirmed(tmp_path):
    """The equation is chaotic, so no tolerance pins its late values down."""
    des = "$DES\nDADT(1)=10*(A(2) - A(1))\nDADT(2)=A(1)*(28 - A(3)) - A(2)\nDADT(3)=A(1)*A(2) - 8/3*A(3)"
    path = study(tmp_path, {"routines": "ADVAN13 TOL=6\n$MODEL NCOMP=3", "des": des}, "1", "$ESTIMATION")
    fit = EstStep(InitStep(path), maxeval=0)
    assert codes(fit) == ["solver-refined"] * 3 + ["solver-unconfirmed"]
