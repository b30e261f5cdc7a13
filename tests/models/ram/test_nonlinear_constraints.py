"""Nonlinear constraints and inequalities, against models that meet them by construction."""

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import DATA
from scipy.optimize import minimize_scalar

from nlmestep import RAM, CovStep, EstStep, InitStep, bootstrap, delta_method, profile

SCORES = pd.read_csv(DATA / "holzinger.csv")
CHAIN = "x4 ~ a*x1; x7 ~ b*x4; "
TWO = "x1 ~ a*x2 + b*x3 + x4; "


def fit_of(syntax, data=SCORES, method=None, **options):
    return EstStep(InitStep(RAM(syntax, data, **options), method=method))


@pytest.mark.parametrize(
    ("syntax", "equivalent"),
    [
        (CHAIN + "a*b == 0", CHAIN + "b == 0"),  # the cheaper of two branches
        ("x7 ~ a*x1; x8 ~ b*x7; a*b == 0", "x7 ~ a*x1; x8 ~ b*x7; a == 0"),
        (CHAIN + "exp(a) == 2", CHAIN + f"a == {np.log(2)}"),
        (CHAIN + "a*b < 1", CHAIN),
        (CHAIN + "abs(a) < 0.2", CHAIN + "a == 0.2"),
        (TWO + "a > b", TWO + "a == b"),
        (TWO + "a < b", TWO),
        (TWO + "a > 0.1; b > 0.1; a + b < 0.25", TWO + "a == 0.1; b == 0.15"),
        (TWO + "a > b; a + b > 0.7; a*b < 5; b > a - 1", TWO + "a == 0.35; b == 0.35"),
        (TWO + "d := a - b; d^3 > 0.001", TWO + "a == b + 0.1"),
        (
            "x1 ~ a*x2 + b*x3 + c*x4; a + b + c == 0.3; a > 0; b > 0; c > 0",
            "x1 ~ 0*x2 + b*x3 + c*x4; b + c == 0.3",
        ),
    ],
)
def test_the_optimum_is_that_of_an_equivalent_model(syntax, equivalent):
    fit, expected = fit_of(syntax), fit_of(equivalent)
    assert fit.converged
    assert fit.ofv == pytest.approx(expected.ofv, abs=1e-5)


@pytest.mark.parametrize("method", ["ml", "gls", "ls"])
def test_a_circle_against_a_search_along_it(method):
    def along(angle):
        return fit_of(f"x1 ~ {np.cos(angle) / 2}*x2 + {np.sin(angle) / 2}*x3 + x4", method=method).ofv

    best, fit = (
        minimize_scalar(along, bounds=(0, 1.6), options={"xatol": 1e-4}),
        fit_of(TWO + "a^2 + b^2 == 0.25", method=method),
    )
    assert fit.estimates[["a", "b"]].tolist() == pytest.approx(
        [np.cos(best.x) / 2, np.sin(best.x) / 2], abs=1e-4
    )


def test_the_units_do_not_matter():
    large = fit_of(CHAIN + "a*b == 1000", SCORES.assign(x7=SCORES.x7 * 1e4))
    assert large.findings.statistics["chisq"] == pytest.approx(
        fit_of(CHAIN + "a*b == 0.1").findings.statistics["chisq"]
    )


def test_an_inequality_gives_the_errors_of_the_model_on_its_side():
    for inequality, equivalent in (("a > b", "a == b"), ("a < b", "")):
        found, expected = (CovStep(fit_of(f"{TWO}d := a + b; {each}")) for each in (inequality, equivalent))
        assert found.derived.loc["d", "se"] == pytest.approx(expected.derived.loc["d", "se"], rel=1e-4)
        assert ("on-boundary" in [doubt.code for doubt in found.diagnostics]) == bool(equivalent)


def test_analyses_keep_the_constraints():
    fit = fit_of(CHAIN + "a*b == 0.1; product := a*b; first := a; second := b")
    table = bootstrap(fit, samples=12, seed=1).table
    assert table.loc["product", "se"] < 1e-9 < 0.01 < table.loc["first", "se"]
    assert delta_method(fit, "A*B").table["se"].iloc[0] < 1e-9
    limits = profile(fit, ["a", "b"]).intervals
    assert (limits.loc["a"].to_numpy() * limits.loc["b"].to_numpy()[::-1]).tolist() == pytest.approx(
        [0.1, 0.1], rel=1e-4
    )
    assert (
        bootstrap(fit_of(TWO + "a > b - 0.3; d := a - b"), samples=12, seed=1).table.loc["d", "lower"]
        > -0.3 - 1e-6
    )
