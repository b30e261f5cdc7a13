"""Which etas make a parameter log-normal, so that it has a coefficient of variation."""

import pytest
from helpers.workspace import ROOT

from nlmestep.control import parse_control
from nlmestep.estimates.lognormal import lognormal_etas


@pytest.mark.parametrize(
    ("code", "etas"),
    [
        ("P = THETA(1)*EXP(ETA(1))/2 + 0*ETA(2)", set()),
        ("P = THETA(1)*EXP(ETA(1))/2", {1}),
        ("IOV = 0\nIF (DV.GT.0) IOV = ETA(2)\nP = EXP(THETA(1) + ETA(1) + IOV)", {1, 2}),
        ("P = EXP(THETA(1)*ETA(1))*(1 + ETA(2))", set()),
        ("L = THETA(1) + ETA(1)\nP = EXP(L)/(1 + EXP(L))", set()),
        ("ODDS = EXP(THETA(1) + ETA(1))\nP = 2*ODDS/(ODDS + 1)*EXP(ETA(2))", {2}),
        ("B = EXP(ETA(1))\nP = EXP((B**THETA(1) - 1)/THETA(1) + ETA(2))", {2}),
        ("E = ETA(1)\nE = E*THETA(1)\nP = EXP(E)", set()),
        ("K = EXP(ETA(1))\nP = K/(K + DV)", {1}),
    ],
)
def test_a_cv_is_given_only_for_log_normal_parameters(code, etas):
    text = f"$PROBLEM\n$INPUT ID DV\n$DATA x\n$PRED\n{code}\nY = P + EPS(1)\n$THETA 1\n$OMEGA 1 1\n$SIGMA 1\n"
    assert lognormal_etas(parse_control(text, ROOT / "x.ctl")) == etas
