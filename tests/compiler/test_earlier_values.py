"""A variable is carried from the record before wherever the data let that matter, and only there."""

import numpy as np
import pandas as pd
import pytest
from helpers.population import problem_of
from helpers.textbook import codes

from nlmestep import EstStep, TabStep

BY_KIND = "IF (KIND.EQ.1) X = THETA(1)\nIF (KIND.GE.2.AND..NOT.KIND.GT.3) X = 2*THETA(1)\n"


@pytest.mark.parametrize(
    ("code", "kinds", "mdv", "expected", "carried"),
    [
        (BY_KIND, [1, 2, 3, 1], [0, 0, 0, 0], [1, 2, 2, 1], False),
        (BY_KIND, [1, 2, 4, 1], [0, 0, 0, 0], [1, 2, 2, 1], True),
        (BY_KIND, [1, 4, 2, 1], [0, 1, 0, 0], [1, 2, 1], False),
        (BY_KIND, [1, 2, 4, 1], [0, 1, 0, 0], [1, 2, 1], True),
        # What an unobserved row reads from the row before reaches a later one.
        (f"{BY_KIND}IF (MDV.EQ.1) Z = X\nX = X + Z\n", [2, 4, 1, 1], [0, 1, 0, 0], [2, 3, 3], True),
        (f"IF (TIME.EQ.2) KIND = 4\n{BY_KIND}", [1, 2, 1, 1], [0, 0, 0, 0], [1, 2, 2, 1], True),
        (f"IF (KIND*THETA(1).LT.2) THEN\n{BY_KIND}ENDIF\n", [1, 2, 1, 2], [0, 0, 0, 0], [1, 1, 1, 1], True),
        (
            "DO WHILE (KIND.EQ.9)\nX = 5\nENDDO\nIF (TIME.EQ.0) X = THETA(1)\n",
            [1] * 4,
            [0] * 4,
            [1] * 4,
            True,
        ),
    ],
)
def test_values_and_what_is_carried(code, kinds, mdv, expected, carried):
    data = pd.DataFrame(
        {"ID": 1, "TIME": np.arange(4), "KIND": kinds, "MDV": mdv, "DV": 10.0 ** np.arange(4)}
    )
    problem = problem_of(f"$PRED\n{code}Y = X*DV\n$THETA 1\n$EST -2LL", data)
    assert problem.start.ofv == np.dot(expected, data["DV"][data["MDV"] == 0])
    compiled = problem.model.compiled
    assert ("X" in compiled.program.carried(compiled.survey)) == carried


@pytest.mark.parametrize(("kind", "last"), [(2, 2.0), (4, 1.0)])
def test_a_parameter_of_the_kinetics_counts_on_unobserved_rows_too(kind, last):
    data = pd.DataFrame(
        {"ID": 1, "TIME": [0, 1, 2], "AMT": [1, 0, 0], "EVID": [1, 2, 0], "KIND": [1, kind, 2], "DV": 0.0}
    )
    code = BY_KIND.replace("X =", "K =")
    body = f"$SUBROUTINES ADVAN1\n$PK\n{code}$ERROR\nY = F\n$THETA 1\n$EST -2LL"
    assert problem_of(body, data).start.ofv == pytest.approx(np.exp(-last - 2.0))


FIRST = "IF (NEWIND.NE.2) C = THETA(1)*EXP(ETA(1))\n"


@pytest.mark.parametrize(
    ("code", "expected", "is_doubted"),
    [
        (f"{FIRST}C = C/2", [1, 0, 0], True),
        (f"{FIRST}C = 1 + C/2", [2, 1, 1], True),
        (f"C = C\n{FIRST}C = C/2", [1, 0.5, 0.25], False),
        (f"C = 0\n{FIRST}C = C/2", [1, 0, 0], False),
        (f"{FIRST}IF (NEWIND.EQ.2) C = 4*EXP(ETA(1))\nC = C/2", [1, 2, 2], False),
        ("IF (THETA(1).GT.1) C = 2 + ETA(1)\nIF (THETA(1).LE.1) C = ETA(1)\nC = C/2", [1, 1, 1], False),
        (f"{FIRST}IF (NEWIND.NE.2) C = C/2", [1, 0, 0], False),
    ],
)
def test_a_recursion_that_starts_from_zero_on_each_record_is_named(code, expected, is_doubted):
    data = pd.DataFrame({"ID": 1, "TIME": [0, 1, 2], "DV": 1.0})
    problem = problem_of(
        f"$PRED\n{code}\nY = C + EPS(1)\n$THETA 2\n$OMEGA 0.1\n$SIGMA 1\n$EST MAXEVAL=0", data
    )
    assert TabStep(EstStep(problem), "PRED")["PRED"].tolist() == expected
    assert ("updated-from-zero" in codes(problem)) == is_doubted


def test_a_value_that_only_the_second_subpopulation_inherits():
    data = pd.DataFrame({"ID": [1, 2], "DV": [3.0, 4.0]})
    rest = """Y = ETA(1) + EPS(1)\nIF (MIXNUM.EQ.2) Y = Y + SHIFT
        $MIX NSPOP = 2\nP(1) = 0.5\nP(2) = 0.5\n$THETA 3\n$OMEGA 0.1\n$SIGMA 1\n$EST METHOD=1"""
    inherited = problem_of(f"$PRED IF (ID.EQ.1) SHIFT = THETA(1)\n{rest}", data)
    assert inherited.ofv == pytest.approx(problem_of(f"$PRED SHIFT = THETA(1)\n{rest}", data).ofv)
    assert "inherited-value" in codes(inherited)
