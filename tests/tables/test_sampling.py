"""The draws behind NPDE get a looser solver only where that does not show."""

import numpy as np
import pytest
from helpers.predpp import control, records
from pytest import approx

from nlmestep.compiler.program import Program
from nlmestep.dataset import from_frame
from nlmestep.tables.passes import Pass
from nlmestep.tables.sampling import run_on_draws
from nlmestep.tables.subject import PassRequest

CODE = """$SUBROUTINES ADVAN13 TOL=10\n$MODEL NCOMP=1\n$PK\nVM=THETA(1)*EXP(ETA(1))
$DES\nDADT(1)=-VM*A(1)/(20 + A(1))\n$ERROR\nY=A(1)*(1 + EPS(1))"""
TIMES = np.array([1.0, 8.0, 30.0])
ETAS = np.random.default_rng(0).normal(0, 0.3, (50, 1))


def relative_errors(sd, tightened=False):
    """Against the implicit solution 20 ln(100/A) + 100 − A = VM t."""
    spec = control(CODE, [5], "$OMEGA 0.1\n$SIGMA 0.1\n$ESTIMATION METHOD=1")
    data = records({"AMT": 100}, *({"TIME": time} for time in TIMES))
    program = Program(spec, from_frame(data, spec.data, events=True))
    sampler = Pass(program.tightened() if tightened else program, PassRequest(("Y",), by_epsilon=True))
    rows = run_on_draws(sampler, np.array([5, 0.1, 0.1]), np.array([0]), ETAS, np.ones(1), np.array([[sd]]))
    amounts = rows.values["Y"].reshape(len(ETAS), -1)[:, 1:]
    return abs(20 * np.log(100 / amounts) + 100 - amounts - 5 * np.exp(ETAS) * TIMES) / (20 + amounts)


@pytest.mark.parametrize("sd", [0.2, 1e-4, 1e-7])
def test_the_error_stays_far_below_the_residual_one(sd):
    assert relative_errors(sd).max() < 0.02 * sd


def test_the_solver_is_loosened_unless_the_fit_had_to_tighten_it():
    assert relative_errors(0.2).max() > 1e-7
    assert relative_errors(0.2, tightened=True) == approx(0, abs=1e-10)
