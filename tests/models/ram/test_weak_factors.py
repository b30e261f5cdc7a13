"""Optima that a search cannot reach while the first loadings stay fixed."""

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import DATA
from scipy.optimize import minimize

from nlmestep import RAM, EstStep, InitStep

SCORES = pd.read_csv(DATA / "holzinger.csv")
NAMES = [f"v{i}" for i in range(1, 11)]
METHOD = f"f =~ {' + '.join(NAMES)}; m =~ {' + '.join(NAMES[5:])}; f ~~ 0*m"


def method_factor_rows(seed):
    random, loadings = np.random.default_rng(seed), np.zeros((10, 2))
    loadings[:, 0], loadings[5:, 1] = random.uniform(0.5, 0.8, 10), random.uniform(0.15, 0.45, 5)
    errors = random.normal(size=(200, 10)) * np.sqrt(1 - (loadings**2).sum(axis=1))
    return pd.DataFrame(random.normal(size=(200, 2)) @ loadings.T + errors, columns=NAMES), loadings


def chi_square_with_unit_variances(frame, loadings):
    """The same model without markers, by SciPy from the true values."""
    S, free = frame.cov(ddof=0).to_numpy(), loadings != 0

    def discrepancy(x):
        L = np.zeros_like(loadings)
        L[free] = x[10:]
        sigma = L @ L.T + np.diag(np.exp(x[:10]))
        W = np.linalg.inv(sigma)
        slope = W - W @ S @ W
        value = np.trace(W @ S) - np.linalg.slogdet(W @ S)[1] - 10
        return value, np.r_[np.diag(slope) * np.exp(x[:10]), (2 * slope @ L)[free]]

    return len(frame) * minimize(discrepancy, np.r_[np.full(10, -0.7), loadings[free]], jac=True).fun


@pytest.mark.parametrize("seed", range(10))
def test_a_method_factor_has_a_finite_optimum(seed):
    frame, loadings = method_factor_rows(seed)
    fit = EstStep(InitStep(RAM(METHOD, frame)))
    assert fit.converged and fit.estimates["m=~v6"] == 1
    assert fit.findings.statistics["chisq"] < chi_square_with_unit_variances(frame, loadings) + 1e-3


@pytest.mark.parametrize("options", [{}, {"group": "school", "equal": "loadings"}])
def test_a_marker_that_starts_with_the_wrong_sign_changes_it(options):
    syntax = "f =~ x7 + start({0})*x4 + start({0})*x5 + start({0})*x6; f ~~ start(0.01)*f"
    right, wrong = (EstStep(InitStep(RAM(syntax.format(k), SCORES, **options))) for k in (5, -5))
    assert wrong.converged and not wrong.diagnostics
    assert wrong.estimates.to_dict() == pytest.approx(right.estimates.to_dict(), rel=1e-4)
    assert wrong.iterations["ofv"].iloc[[0, -1]].tolist() == [wrong.problem.ofv, wrong.ofv]


@pytest.mark.parametrize("names", [["x2", "x3", "x7"], ["x1", "x2", "x7"]])
def test_an_exact_fit_with_a_negative_variance_is_found_beyond_infinity(names):
    fit, S = EstStep(InitStep(RAM(f"v =~ {' + '.join(names)}", SCORES))), SCORES[names].cov(ddof=0).to_numpy()
    assert fit.converged and [doubt.code for doubt in fit.diagnostics] == ["heywood-case"]
    assert fit.estimates["v~~v"] == pytest.approx(S[0, 1] * S[0, 2] / S[1, 2], rel=1e-3)


def test_an_optimum_that_is_at_infinity_is_still_reported():
    fit = EstStep(InitStep(RAM("v =~ x1 + x2 + x7; v ~~ lower(0)*v", SCORES)))
    assert not fit.converged and "no-finite-optimum" in [doubt.code for doubt in fit.diagnostics]
    assert len(fit.iterations) < 1000
