"""The draws against posteriors that are known in closed form or by quadrature."""

import numpy as np
import pandas as pd
import pytest
from helpers.posteriors import assert_follows, cdf_on, codes, problem_of
from helpers.workspace import SAMPLE
from scipy import special, stats

from nlmestep import RAM, EstStep, InitStep, Likelihood, delta_method

Y = np.array(SAMPLE)


def test_a_normal_prior_and_a_known_variance():
    text = """$PRED Y = THETA(1) + EPS(1)
        $THETA 1
        $SIGMA 4 FIX
        $PRIOR NWPRI
        $THETAP 2 FIX
        $THETAPV 0.25 FIX
        $ESTIMATION METHOD=NUTS"""
    fit = EstStep(problem_of(text, DV=Y))
    precision = 1 / 0.25 + len(Y) / 4
    exact = stats.norm((2 / 0.25 + Y.sum() / 4) / precision, precision**-0.5)
    assert fit.converged and codes(fit) == []
    assert_follows(fit.posterior.draws["THETA1"], exact.cdf)
    found = delta_method(fit, {"E": "EXP(THETA1)"}, level=0.5).table.loc["E"]
    assert [found.lower, found.upper] == pytest.approx(np.exp(exact.ppf([0.25, 0.75])), rel=0.05)


def test_a_beta_prior_function_and_binomial_counts():
    def minus_2_log(p, successes, failures):
        return -2 * (successes * np.log(p["p"]) + failures * np.log1p(-p["p"]))

    model = Likelihood(
        lambda p: minus_2_log(p, np.zeros(2), np.array([3, 4])),  # so the maximum is on the bound
        {"p": 0.5},
        bounds={"p": (0, 1)},
        prior=lambda p: minus_2_log(p, 0, 2),
    )
    fit = EstStep(InitStep(model, method="bayes", threads=1))
    assert fit.converged and codes(fit) == []
    assert_follows(fit.posterior.draws["p"], stats.beta(1, 10).cdf)


def test_an_inverse_wishart_prior_and_etas_that_are_observed():
    etas = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 1], [1, 4]], 5)
    text = """$PRED Y = ETA(1)*(1 - K) + ETA(2)*K + EPS(1)
        $OMEGA BLOCK(2) 1 0.1 1
        $SIGMA 1E-8 FIX
        $PRIOR NWPRI
        $OMEGAP BLOCK(2) FIX 0.5 -0.2 2
        $OMEGAPD 3 FIX
        $ESTIMATION METHOD=NUTS"""
    fit = EstStep(problem_of(text, ID=np.repeat(range(5), 2), K=np.tile([0, 1], 5), DV=etas.ravel()))
    scale, degrees = 3 * np.array([[0.5, -0.2], [-0.2, 2]]) + etas.T @ etas, 3 + 5
    first, between, second = (fit.posterior.draws[f"OMEGA({cell})"] for cell in ("1,1", "2,1", "2,2"))
    assert fit.converged
    # Any linear combination of the etas has an inverse gamma variance.
    for a, b in ((1, 0), (0, 1), (2, -1)):
        exact = stats.invgamma((degrees - 1) / 2, scale=np.array([a, b]) @ scale @ [a, b] / 2)
        assert_follows(a * a * first + 2 * a * b * between + b * b * second, exact.cdf)


def test_rich_and_sparse_subjects_with_a_variance_that_may_be_zero():
    """One half-Cauchy SD, as in the eight schools. Neither centred nor non-centred etas would suit all."""
    sds = np.array([15, 10, 16, 11, 9, 11, 0.05, 0.05, 0.05])
    y = np.array([28, 8, -3, 7, -1, 1, 4.0, 4.1, 3.9])
    text = """$PRED MU_1 = THETA(1)
        Y = MU_1 + ETA(1) + SD*EPS(1)
        $THETA 1
        $OMEGA 1
        $SIGMA 1 FIX
        $PRIOR NWPRI
        $THETAP 0 FIX
        $THETAPV 25 FIX
        $OMEGAP 25 FIX
        $OMEGAPD 1 FIX
        $ESTIMATION METHOD=NUTS OLKJDF=1 OVARF=-1"""
    fit = EstStep(problem_of(text, ID=range(9), SD=sds, DV=y))
    taus = np.geomspace(1e-5, 300, 1500)
    variances = taus[:, None] ** 2 + sds**2
    precision = 1 / 25 + (1 / variances).sum(axis=1)
    means = (y / variances).sum(axis=1) / precision
    squares = ((y - means[:, None]) ** 2 / variances).sum(axis=1) + means**2 / 25
    logs = -(np.log(variances).sum(axis=1) + np.log(precision) + squares) / 2 - np.log1p(taus**2 / 25)
    assert fit.converged and fit.posterior.divergences == 0
    assert_follows(fit.posterior.draws["OMEGA(1,1)"] ** 0.5, cdf_on(taus, logs), effective=500)
    weights = special.softmax(logs + np.log(taus))
    shrinkage = sds**2 / variances
    phis = weights @ (y + shrinkage * (means[:, None] - y))
    moments = fit.findings.individuals.moments
    errors = 4 * np.sqrt(moments.covariances[:, 0, 0] / 400)
    assert (abs((moments.mus + moments.means)[:, 0] - phis) < errors).all()


def test_a_mixture_of_binary_responses():
    successes = np.array([0, 1, 0, 2, 5, 6, 4, 3])
    y = (np.arange(6) < successes[:, None]).astype(float).ravel()
    text = """$PRED
        A = -1.5 + ETA(1)
        IF (MIXNUM.EQ.2) A = THETA(1) + ETA(1)
        F_FLAG = 1
        Y = EXP(A*DV)/(1 + EXP(A))
        $MIX NSPOP = 2
        P(1) = 0.4
        P(2) = 0.6
        $THETA (-1, 1, 4)
        $OMEGA 1.44 FIX
        $ESTIMATION METHOD=NUTS"""
    fit = EstStep(problem_of(text, ID=np.repeat(range(8), 6), DV=y))
    nodes, weights = special.roots_hermitenorm(60)

    def likelihoods(a):
        return stats.binom.pmf(successes[:, None], 6, special.expit(a + 1.2 * nodes)) @ weights

    grid = np.linspace(-1, 4, 200)
    second = np.array([0.6 * likelihoods(a) for a in grid])
    both = 0.4 * likelihoods(-1.5) + second
    assert fit.converged and codes(fit) == []
    assert_follows(fit.posterior.draws["THETA1"], cdf_on(grid, np.log(both).sum(axis=1)))
    memberships = special.softmax(np.log(both).sum(axis=1)) @ (second / both)
    found = (fit.posterior.to_arviz().posterior["MIXNUM"] == 2).mean(("chain", "draw"))
    assert found.to_numpy() == pytest.approx(memberships, abs=0.04)


def test_a_regression_as_a_ram_model():
    x = np.linspace(-1, 1, len(Y))
    model = RAM("y ~ b*x; twice := 2*b", pd.DataFrame({"x": x, "y": Y}))
    fit = EstStep(InitStep(model, method="bayes", threads=1))
    slope = x @ Y / (x @ x)
    residuals = Y - Y.mean() - slope * x
    # Without means the likelihood has all n rows, and flat priors on the slope and the variance take three.
    degrees, squares = len(Y) - 3, residuals @ residuals
    exact = stats.t(degrees, slope, np.sqrt(squares / degrees / (x @ x)))
    assert fit.converged and codes(fit) == ["improper-prior"]
    assert_follows(fit.posterior.draws["y~~y"], stats.invgamma(degrees / 2, scale=squares / 2).cdf)
    assert_follows(fit.posterior.derived["twice"] / 2, exact.cdf)
    assert fit.findings.statistics == {}
