"""Abbreviated code means what NM-TRAN makes of it."""

import math

import pandas as pd
import pytest
from helpers.population import problem_of
from helpers.textbook import codes

from nlmestep import InputError

ROWS = pd.DataFrame({"ID": [1, 1, 1, 2, 2], "X": [1.0, 2.0, 3.0, 4.0, 5.0], "DV": 0.0})


def values_of(code, records=""):
    """Y on each row, read back as its −2 log L."""
    model = problem_of(f"{records}\n$PRED\n{code}\n$THETA 2 3\n$EST -2LL", ROWS).model
    return model.source.residuals(model.parameters.start).tolist()


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1/2", 0.5),
        ("-THETA(1)**2", -4),
        ("THETA(1)**THETA(2)**2", 512),
        ("(-THETA(1))**THETA(2)", -8),
        ("8/THETA(1)/THETA(1)", 2),
        ("1D-3*THETA(1)", 0.002),
        ("INT(-THETA(2)/2)", -1),
        ("MOD(-7, THETA(2))", -1),
        ("MAX(1, THETA(2), THETA(1))", 3),
        ("DLOG(THETA(2))", math.log(3)),
        ("GAMLN(THETA(2) + 2)", math.log(24)),
        ("PHI(THETA(1))", 0.9772498680518208),
        ("PLOG(-THETA(1))", math.log(2.8e-103)),
        ("PEXP(100*THETA(1))", math.exp(100)),
        ("PSQRT(-THETA(1))", 0),
    ],
)
def test_expressions(expression, expected):
    assert values_of(f"Y = {expression}")[0] == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("Y = NEWIND", [0, 2, 2, 1, 2]),
        ("IF (X.EQ.2) KEPT = 7*X\nY = KEPT", [0, 14, 14, 14, 14]),
        ("IF (NEWIND.NE.2) S = 0\nS = S + X\nY = S", [1, 3, 6, 4, 9]),
        ("Y = BEFORE\nBEFORE = X", [0, 1, 2, 3, 4]),
        ("Y = 0\nIF (X.EQ.1.OR.X.GT.2.AND.X.LT.4) Y = 1", [1, 0, 1, 0, 0]),
        ("IF (X<2) THEN\nY = 1\nELSE IF (X<4) THEN\nY = 2\nELSE\nY = 3\nENDIF", [1, 2, 2, 3, 3]),
        ("Y = 0\nIF (X.GT.2) Y = LOG(X - 2)", [0, 0, 0, math.log(2), math.log(3)]),
        ("Y = 1\nI = X\nDO WHILE (I.GT.0)\nY = Y*I\nI = I - 1\nENDDO", [1, 2, 6, 24, 120]),
        ("Y = 1\nIF (ICALL.EQ.4) THEN\nCALL RANDOM(2, R)\nY = R\nENDIF", [1] * 5),
    ],
)
def test_statements(code, expected):
    assert values_of(code) == pytest.approx(expected)


def test_protect_guards_every_function():
    assert values_of("Y = SQRT(X - 4)", "$ABBR PROTECT") == [0, 0, 0, 0, 1]


def population_ofv(code):
    body = f"$PRED\n{code}\nY = Z + EPS(1)\n$THETA 2\n$OMEGA 0.1\n$SIGMA 1\n$EST"
    return problem_of(body, ROWS).ofv


def test_a_random_variable_that_is_skipped_is_zero():
    skipped = population_ofv("IF (NEWIND.NE.2) Z = THETA(1) + ETA(1)")
    assert skipped == population_ofv("Z = 0\nIF (NEWIND.NE.2) Z = THETA(1) + ETA(1)")


def test_a_random_variable_that_is_assigned_to_itself_is_kept():
    kept = population_ofv("IF (NEWIND.NE.2) THEN\nZ = THETA(1) + ETA(1)\nELSE\nZ = Z\nENDIF")
    assert kept == pytest.approx(population_ofv("Z = THETA(1) + ETA(1)"))


@pytest.mark.parametrize(
    ("code", "diagnostic"),
    [
        ("Z = MAX(THETA(1) + ETA(1), 0)", "exact-derivative"),
        ("SHOWN = TYPO\nZ = THETA(1) + ETA(1)", "unassigned-variable"),
        ("IF (X.EQ.2) OLD = X\nZ = OLD + THETA(1) + ETA(1)", "inherited-value"),
        ("IF (NEWIND.NE.2) Z = THETA(1) + ETA(1)\nZ = Z + X", "running-sum"),
    ],
)
def test_what_may_surprise_is_named(code, diagnostic):
    body = f"$PRED\n{code}\nY = Z + EPS(1)\n$THETA 2\n$OMEGA 0.1\n$SIGMA 1\n$EST"
    assert diagnostic in codes(problem_of(body, ROWS))


@pytest.mark.parametrize("beginning", ["Z = 0", "Z = Z"])
def test_a_sum_that_says_where_it_begins_is_not_doubted(beginning):
    code = f"{beginning}\nIF (NEWIND.NE.2) Z = THETA(1) + ETA(1)\nZ = Z + X"
    body = f"$PRED\n{code}\nY = Z + EPS(1)\n$THETA 2\n$OMEGA 0.1\n$SIGMA 1\n$EST"
    assert "running-sum" not in codes(problem_of(body, ROWS))


def test_a_variable_called_p_keeps_its_value_like_any_other():
    assert values_of("IF (NEWIND.NE.2) P = X\nY = P") == [1, 1, 1, 4, 4]


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("IF (ICALL.LT.1) B = THETA(1)\nY = B", "B is set in a block for ICALL=0 or 1"),
        ("IF (ICALL.GT.1) THEN\nY = B\nELSE\nB = 5\nENDIF", "B is set in a block for ICALL=0 or 1"),
        ("IF (ICALL.EQ.0) THEN\nDOWHILE (DATA)\nDV = LOG(DV)\nENDDO\nENDIF\nY = 1", "changing the data"),
        ("IF (ICALL.EQ.1) CALL PASS(MODE)\nY = 1", "changing the data"),
    ],
)
def test_an_initialisation_that_would_matter_is_refused(code, cause):
    with pytest.raises(InputError, match=cause):
        values_of(code)


@pytest.mark.parametrize(
    ("body", "items", "cause"),
    [
        ("$PRED Y=THETA(1)+EPS(1)\n$SIGMA 1", {"F_FLAG": 1}, "data item F_FLAG"),
        ("$SUB ADVAN1\n$PK K=THETA(1)\n$ERROR Y=F\n$EST METHOD=LS", {"TIME": 0, "F": 1}, "data item F "),
        ("$PRED F_FLAG=1\nY=THETA(1)\n$EST METHOD=LS", {}, "plain prediction"),
        ("$MIX NSPOP=2\nP(1)=.5\nP(2)=.5\n$PRED Y=MIXNUM+ETA(1)\n$OMEGA 1", {}, "MIX needs a population"),
    ],
)
def test_what_the_likelihood_would_pass_over_is_refused(body, items, cause):
    with pytest.raises(InputError, match=cause):
        problem_of(f"{body}\n$THETA 0.5", ROWS.assign(**items))
