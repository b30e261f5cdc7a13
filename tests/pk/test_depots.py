"""A depot is solved in closed form only where that is exact and hides nothing. The figures are SciPy's."""

import numpy as np
import pytest
from helpers.predpp import predict, records, solved_by_scipy
from pytest import approx

TIMES = [0.01, 0.3, 2.0, 30.0]
ELIMINATION = "THETA(2)*A(2)/(20 + A(2))"
# $DES, and the same for SciPy without the elimination.
MODELS = {
    "first order": ("DADT(1)=-THETA(1)*A(1)\nIN=THETA(1)*A(1)", lambda a, k: (-k * a, k * a)),
    "with an inflow": ("DADT(1)=3*THETA(2) - THETA(1)*A(1)\nIN=A(1)/2", None),
    "saturable": (
        "IN=THETA(1)*A(1)/(1 + A(1)/50)\nDADT(1)=-IN",
        lambda a, k: np.array([-1, 1]) * k * a / (1 + a / 50),
    ),
    "read in a bell": (
        "DADT(1)=-THETA(1)*A(1)\nIN=1000*(1E6*A(1))**4/(1 + (1E6*A(1))**8)",
        lambda a, k: (-k * a, 1000 * (1e6 * a) ** 4 / (1 + (1e6 * a) ** 8)),
    ),
    "fed while empty": (
        "FEED=0\nIF (A(1).EQ.0) FEED=50\nDADT(1)=FEED - THETA(1)*A(1)\nIN=THETA(1)*A(1)",
        lambda a, k: (-k * a, k * a),
    ),
}


def code(des, shown):
    return (
        f"$SUBROUTINES ADVAN13 TOL=8\n$MODEL NCOMP=2\n$PK\nS2=1\n$DES\n{des}\nDADT(2)=IN - {ELIMINATION}\n"
        f"$ERROR\nY={shown}"
    )


@pytest.mark.parametrize("name", MODELS)
def test_amounts_and_their_derivatives(name):
    des, own = MODELS[name]

    def slopes(a, theta):
        lost, gained = own(a[0], theta[0]) if own else (3 * theta[1] - theta[0] * a[0], a[0] / 2)
        return [lost, gained - theta[1] * a[1] / (20 + a[1])]

    # The bell passes between the third and the fourth record.
    thetas, data = [2.0, 1.5], records({"TIME": 0, "AMT": 100}, *({"TIME": time} for time in TIMES))
    values, derivatives = predict(code(des, "A(1) + A(2)"), thetas, data)
    expected, by_theta = solved_by_scipy(slopes, thetas, [100, 0], TIMES)
    assert values == approx(expected.sum(axis=0), rel=1e-6)
    assert derivatives == approx(by_theta.sum(axis=0), rel=1e-5, abs=1e-7)


def test_an_empty_depot_is_exact_far_below_the_absolute_tolerance():
    data = records({"TIME": 0, "AMT": 100, "RATE": 100}, {"TIME": 31})
    [value], [[slope, _]] = predict(code(MODELS["first order"][0], "LOG(A(1)) + A(2)/1E30"), [2.0, 1.5], data)
    assert value == approx(np.log(50 * (1 - np.exp(-2))) - 60, rel=1e-12)
    assert slope == approx(-0.5 + 1 / np.expm1(2) - 30, rel=1e-12)
