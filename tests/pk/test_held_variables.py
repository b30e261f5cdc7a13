"""Variables that outlive a call of $DES."""

import numpy as np
import pytest
from helpers.predpp import predict, records

from nlmestep import InputError

DATA = records({"AMT": 100, "CMT": 1}, *({"TIME": time, "CMT": 1} for time in (1, 7, 9)))
HEAD = "$SUBROUTINES ADVAN13 TOL=10\n$MODEL COMP=(ONE) COMP=(TWO)\n$PK\nK=THETA(1)\n"


def model(lines, y="A(2)", pk=""):
    return f"{HEAD}{pk}$DES\nDADT(1)=-K*A(1)\n{lines}\n$ERROR\nY={y}"


@pytest.mark.parametrize(
    "lines",
    [
        "IF (T.LE.THETA(2)) THEN\nW=A(1)\nELSE\nW=W\nENDIF",
        "IF (T.EQ.0) W=0\nIF (T.LE.THETA(2)) THEN\nW=A(1)\nELSE\nW=W\nENDIF",
        "IF (T.LE.THETA(2)) W=100*EXP(-K*T)",
    ],
)
def test_a_value_is_held_from_the_moment_between_two_records(lines):
    k, stop, time = 0.2, 3.5, np.array([1.0, 7, 9])
    until = np.minimum(time, stop)
    held = 100 * np.exp(-k * until)
    values, slopes = predict(model(lines, "W"), [k, stop], DATA)
    assert values == pytest.approx(held)
    assert slopes == pytest.approx(np.column_stack([-until * held, -k * held * (time > stop)]))
    areas = predict(model(f"{lines}\nDADT(2)=W"), [k, stop], DATA)[0]
    assert areas == pytest.approx((100 - held) / k + held * (time - until))


def test_a_switch_that_an_amount_throws_stays_thrown():
    """The amount passes through the window between two records."""
    lines = "IF (A(1).LT.60.AND.A(1).GT.30) ON=1\nDADT(2)=ON"
    after = predict(model(lines, pk="IF (NEWIND.NE.2) ON=0\n"), [0.2], DATA)[0]
    assert after == pytest.approx(np.maximum(np.array([1, 7, 9]) - np.log(100 / 60) / 0.2, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("pk", "lines"),
    [
        ("", "IF (A(1).GT.W) W=A(1)"),
        ("", "IF (T.EQ.0) W=0\nIF (A(1).GT.W) W=A(1)"),
        ("IF (NEWIND.NE.2) W=0\n", "W=MAX(W,A(1))"),
        ("", "IF (T.EQ.0) W=0\nW=W+1"),
    ],
)
def test_what_depends_on_the_steps_of_the_solver_is_refused(pk, lines):
    with pytest.raises(InputError, match="W is carried between calls"):
        predict(model(lines, "W", pk), [0.2], DATA)


def test_a_total_that_each_call_starts_afresh_is_not():
    lines = "IF (T.GE.0) THEN\nW=0\nW=W+K\nW=W+K\nENDIF\nDADT(2)=W"
    assert predict(model(lines), [0.2], DATA)[0] == pytest.approx([0.4, 2.8, 3.6])
