import math
import pickle

import numpy as np
import pytest
from helpers.textbook import SAMPLE, codes, fit, logistic, normal, normal_rows
from scipy import stats

from nlmestep import CovStep, InputError, Likelihood


def normal_gradient(p):
    r = SAMPLE - p["mu"]
    return np.column_stack([-2 * r / p["s2"], 1 / p["s2"] - r**2 / p["s2"] ** 2])


def test_logistic_regression_agrees_with_glm():
    found = fit(logistic())
    assert found.converged
    assert list(found.estimates) == pytest.approx([-21.22639490517, 1.631968348228], rel=1e-6)
    assert list(CovStep(found, matrix="R").se) == pytest.approx([0.7706858843874, 0.05895317461869], rel=1e-4)
    assert found.findings.statistics == pytest.approx(
        {"aic": 1639.3047349 + 4, "bic": 1639.3047349 + 2 * math.log(25)}
    )


def test_numerical_scores_equal_exact_ones():
    model = normal()
    for x in ([11.0, 16.0], [1e-13, 1e-4], [-3e5, 2e7]):
        scores = model.differentiate(model.evaluate(np.array(x))).scores
        assert scores == pytest.approx(normal_gradient({"mu": x[0], "s2": x[1]}), rel=1e-6)


def test_scipy_function_with_a_fixed_parameter():
    model = Likelihood(
        lambda p: -2 * stats.norm.logpdf(SAMPLE, p["mu"], p["sd"]), {"mu": 10, "sd": 1}, fixed=["mu"]
    )
    assert list(fit(model).estimates) == pytest.approx([10, np.sqrt(np.mean((SAMPLE - 10) ** 2))])


def test_prior_gives_the_posterior_mode():
    found = fit(normal(fixed=["s2"], prior=lambda p: (p["mu"] - 5) ** 2 / 2))
    assert found.estimates["mu"] == pytest.approx((SAMPLE.sum() / 16 + 5 / 2) / (30 / 16 + 1 / 2))
    assert "aic" not in found.findings.statistics


def test_clusters_are_the_units_and_resample_whole():
    labels = np.array(list("abc") * 10)
    model, x = normal(clusters=labels, gradient=normal_gradient), np.array([11.0, 16.0])
    rows = normal_gradient({"mu": 11, "s2": 16})
    totals = np.array([rows[labels == label].sum(axis=0) for label in "abc"])
    again = model.resample(np.array([2, 2, 0]))
    assert model.differentiate(model.evaluate(x)).scores == pytest.approx(totals)
    assert again.differentiate(again.evaluate(x)).scores == pytest.approx(totals[[2, 2, 0]])


def test_total_only_gets_matrix_r_and_says_why():
    found = fit(normal(lambda p: normal_rows(p).sum()))
    covariance = CovStep(found)
    assert covariance.matrix == "R"
    assert "total-only" in codes(found.problem)
    assert list(covariance.se) == pytest.approx([1.147291107935, 10.19583691963], rel=1e-4)


def test_a_lambda_pickles():
    found = fit(normal(lambda p: normal_rows(p)))
    assert pickle.loads(pickle.dumps(found)).model.evaluate(found.point.x).ofv == found.ofv


@pytest.mark.parametrize("optimizer", ["bfgs", "newton", "bhhh", "nelder-mead", "lbfgsb"])
@pytest.mark.parametrize("overlap", [0, 1], ids=["complete", "quasi-complete"])
def test_separation_has_no_finite_optimum(optimizer, overlap):
    x = np.array([1, 2, 3, 4, 5 - overlap, 6, 7, 8.0])
    found = fit(logistic(x, 1, np.arange(8) > 3), optimizer=optimizer)
    assert found.converged is False
    assert "no-finite-optimum" in codes(found)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: np.log(SAMPLE - p["mu"]), "returns nan in row 1 .* at mu = 11, s2 = 16"),
        (lambda p: p["sd"], "raised KeyError .* at mu = 11, s2 = 16"),
        (lambda p: normal_rows(p)[: 30 if p["s2"] < 20 else 29], "changed its length .* at mu = "),
        (lambda p: normal_rows(p) if p["s2"] < 20 else p["sd"], "raised KeyError .* at mu = "),
    ],
)
def test_faulty_functions_are_reported_with_the_parameters(function, message):
    with pytest.raises(InputError, match=message):
        fit(normal(function))


def test_arithmetic_error_at_a_trial_is_stepped_back_from_and_reported():
    rows = 0.01 * SAMPLE
    model = Likelihood(lambda p: math.log(p["v"]) + rows**2 / p["v"], {"v": 1.0})
    found = fit(model)
    assert found.estimates["v"] == pytest.approx(np.mean(rows**2))
    assert codes(found) == ["trial-failed"]


def test_wrong_gradient_is_refused():
    with pytest.raises(InputError, match="gradient for mu"):
        normal(gradient=lambda p: -normal_gradient(p) / 2)


def test_derivative_of_a_narrow_peak_far_from_zero():
    rows = 1e4 + 1e-3 * SAMPLE
    model = Likelihood(lambda p: np.log1p((1e3 * (rows - p["centre"])) ** 2), {"centre": 1e4})
    slope = model.differentiate(model.evaluate(np.array([1e4])))
    assert slope.scores[:, 0] == pytest.approx(-2e3 * SAMPLE / (1 + SAMPLE**2), rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda: normal(lambda p: -normal_rows(p)),
        lambda: Likelihood(lambda p: SAMPLE * p["a"], {"a": 1}),
        lambda: normal(lambda p: np.log(p["s2"]) + (np.ones(5) - p["mu"]) ** 2 / p["s2"]),
    ],
    ids=["wrong sign", "linear", "collapsing variance"],
)
def test_unbounded_likelihood_is_not_convergence(model):
    found = fit(model())
    assert (found.converged, codes(found)) == (False, ["objective-unbounded"])
    assert len(found.iterations) < 100


@pytest.mark.parametrize(
    ("initial", "options", "message"),
    [
        ([11, 16], {}, "no names"),
        ({"mu": "eleven", "s2": 16}, {}, "mu are not numbers"),
        ({"mu": 11, "s2": 16}, {"bounds": {"s2": 0}}, "s2 are not numbers"),
        ({"mu": 11, "s2": 16}, {"bounds": [(0, 20), (0, 99)]}, "bounds have no names"),
        ({"mu": 11, "s2": 16}, {"fixed": {"mu": 10}}, "names alone"),
    ],
)
def test_bad_parameters(initial, options, message):
    with pytest.raises(InputError, match=message):
        Likelihood(normal_rows, initial, **options)


def test_a_slope_that_starts_at_zero_is_found_in_any_unit():
    def slope(unit):
        dose, sign = unit * (SAMPLE - SAMPLE.mean()), np.where(np.arange(len(SAMPLE)) % 3, 1, -1)
        found = fit(
            Likelihood(lambda p: 2 * np.logaddexp(0, sign * (p["a"] + p["b"] * dose)), {"a": 0, "b": 0})
        )
        return unit * found.estimates["b"]

    assert slope(1e-13) == pytest.approx(slope(1), rel=1e-4)
