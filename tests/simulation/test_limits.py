"""YLO and YUP belong to the likelihood alone, and a simulation says so."""

import pytest
from helpers.population import decays, problem_of
from helpers.textbook import codes

from nlmestep import EstStep, simulate, vpc

REDRAW = """IF (ICALL.EQ.4) THEN
DO WHILE (Y.LT.0)
CALL SIMEPS(EPS)
Y = F + EPS(1)
ENDDO
ENDIF"""


def limited(block="", records=""):
    code = f"F = THETA(1)*EXP(ETA(1) - 0.3*TIME)\nYLO = 0\nY = F + EPS(1)\n{block}"
    parameters = "$THETA 9\n$OMEGA 0.1\n$SIGMA 4"
    return problem_of(f"$PRED\n{code}\n{parameters}\n{records}\n$EST METHOD=1 LAPLACE MAXEVAL=0", decays())


def test_observations_beyond_a_limit_come_with_a_warning():
    with pytest.warns(UserWarning, match="not held to them"):
        assert simulate(limited(), 10)["DV"].min() < 0
    assert "simulation-unlimited" in codes(vpc(EstStep(limited()), 20))


@pytest.mark.filterwarnings("error")
def test_code_that_draws_again_keeps_to_the_limit():
    assert simulate(limited(REDRAW, "$SIMULATION (1 NEW)"), 10)["DV"].min() >= 0
