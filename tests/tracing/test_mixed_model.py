"""MixedModel against published figures, control files and NumPy itself."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT
from scipy import integrate, special, stats

from nlmestep import CovStep, EstStep, InitStep, InputError, MixedModel, PostHocEta, TabStep
from nlmestep.control import parse_control

THEO = pd.read_csv(ROOT / "data" / "theo.csv")
START = {
    "theta": {"KA": 2, "V": 50, "K": 0.1},
    "bounds": dict.fromkeys(["KA", "V", "K"], (0, None)),
    "omega": 0.1 + 0.1 * np.identity(3),
    "sigma": [0.1, 0.1],
}
SMALL = pd.DataFrame(
    {
        "ID": [1, 1, 1, 2, 2, 2],
        "x": [0.2, 0.5, 0.9, 0.3, 1e-5, 0.7],
        "arm": ["a", "a", "b", "b", "a", "c"],
        "DV": [1.0, 0.0, 2.0, 3.0, 1.0, 0.0],
    }
)


def oral(theta, eta, eps, row):
    ka, v, k = np.array([theta["KA"], theta["V"], theta["K"]]) * np.exp(eta)
    f = 320 / v * ka / (ka - k) * (np.exp(-k * row["TIME"]) - np.exp(-ka * row["TIME"]))
    return {"Y": f * (1 + eps[0]) + eps[1], "IPRED": f, "CL": k * v}


def line(theta, eta, eps, row):
    return theta["a"] * row["x"] + eta[0] + eps[0]


def small(function=line, data=SMALL, **options):
    return MixedModel(function, data, **{"theta": {"a": 0.6}, "omega": 0.3, "sigma": 0.5} | options)


def marginal(predictions, omega=0.3, sigma=0.5):
    """The exact objective of SMALL under a random intercept."""
    normal = stats.multivariate_normal(cov=omega + sigma * np.identity(3))
    residuals = (SMALL["DV"].to_numpy() - np.asarray(predictions, dtype=float)).reshape(2, 3)
    return -2 * normal.logpdf(residuals).sum() - 6 * math.log(2 * math.pi)


@pytest.fixture(scope="module")
def theophylline():
    return MixedModel(oral, THEO, **START)


def test_first_order_gives_the_published_figures(theophylline):
    problem = InitStep(theophylline, method="fo")
    fit = EstStep(problem)
    assert (problem.ofv, fit.ofv) == pytest.approx((141.3076, 57.32106), abs=1e-4)
    assert CovStep(fit).se.iloc[:3].tolist() == pytest.approx([0.6411, 1.685, 0.02307], rel=2e-3)


def test_the_default_method_gives_nonmems_focei_objective(theophylline):
    fit = EstStep(InitStep(theophylline))
    assert fit.converged
    assert fit.ofv == pytest.approx(92.83087, abs=1e-4)
    assert fit.model.parameters.labels == {"THETA1": "KA", "THETA2": "V", "THETA3": "K"}


def test_returned_values_are_tabulated_at_the_modes(theophylline):
    fit = EstStep(InitStep(theophylline), maxeval=0)
    table, etas = TabStep(fit), PostHocEta(fit).set_index("ID").loc[THEO["ID"]]
    assert table["IPRED"].to_numpy() == pytest.approx(table["CIPREDI"].to_numpy())
    assert table["CL"].to_numpy() == pytest.approx(5 * np.exp(etas["ETA2"] + etas["ETA3"]).to_numpy())
    assert TabStep(fit, ["BWT"])["BWT"].tolist() == THEO["BWT"].tolist()


def test_laplace_starts_where_the_control_file_does(theophylline):
    control = InitStep(ROOT / "controlfiles" / "theo_focei.ctl", method="laplacei")
    assert InitStep(theophylline, method="laplacei").ofv == pytest.approx(control.ofv, abs=1e-7)


def test_a_model_of_a_lambda_pickles_and_resamples():
    model = pickle.loads(pickle.dumps(small(lambda theta, eta, eps, row: line(theta, eta, eps, row))))
    point = model.evaluate(model.parameters.start)
    assert point.ofv == pytest.approx(marginal(0.6 * SMALL["x"]))
    twice = model.resample(np.array([1, 1])).evaluate(model.parameters.start)
    assert twice.ofv == pytest.approx(2 * point.unit_ofv[1])


FORMULAS = {
    "arithmetic": lambda a, x: (2 - a) / (1 + x) * -x + 3**x - x**a + abs(a - x) + (+a) + np.square(x),
    "exponents": lambda a, x: np.expm1(a * x) / x + np.log1p(x) / x + np.log2(x) + np.exp2(a) + np.log10(a),
    "roots": lambda a, x: np.sqrt(x) + np.reciprocal(a) + np.logaddexp(a, x) + np.float_power(x, 2),
    "angles": lambda a, x: np.sin(x) + np.cos(a) * np.tan(x) + np.arcsin(x) + np.arccos(x) - np.arctan(a),
    "hyperbolic": lambda a, x: np.sinh(x) + np.cosh(a) + np.tanh(a * x),
    "steps": lambda a, x: np.floor(-7 * x) + np.ceil(3 * x) + np.trunc(-4 * x) + (-5 * x) % a + 5 * x // a,
    "limits": lambda a, x: np.minimum(a, x) + 2 * np.maximum(0.4, x) + np.clip(x, 0.25, a) + np.sign(x - a),
    "where": lambda a, x: np.where((x > 0.25) & ~(x >= a) | (x == 0.9), np.log(x), a) + (x != 0.2) * a,
    "unused branch": lambda a, x: np.where(x < a, np.sqrt(a - x), np.log(x - a)),
    "select": lambda a, x: np.select([x <= 0.3, x < 0.8], [a, a * x], default=-1),
    "scipy": lambda a, x: special.expit(a - x) + special.logit(x) + special.gammaln(a + x) + special.ndtr(x),
    "errors": lambda a, x: special.erf(a - x) + 2 * special.erfc(a * x),
    "arrays": lambda a, x: np.exp(-x * np.array([1, 2, 3])) @ (a * np.array([3, 2, 1])) + np.sum([a, x]),
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_a_traced_formula_means_what_it_does_on_floats(formula):
    def exact(a):
        with np.errstate(invalid="ignore"):
            return marginal([formula(np.float64(a), x) for x in SMALL["x"].to_numpy()])

    model = small(lambda theta, eta, eps, row: formula(theta["a"], row["x"]) + eta[0] + eps[0])
    point = model.evaluate(np.array([0.61, 0.5, 0.3]))
    assert point.ofv == pytest.approx(exact(0.61), rel=1e-10)
    slope = (exact(0.61 + 1e-6) - exact(0.61 - 1e-6)) / 2e-6
    assert model.differentiate(point).gradient[0] == pytest.approx(slope, rel=1e-6, abs=1e-6)


def test_a_long_recursion_is_traced_once_for_each_step():
    def settle(theta, eta, eps, row):
        value = row["x"]
        for _ in range(200):
            value += theta["a"] * value * (1 - value)
        return value + eta[0] + eps[0]

    assert InitStep(small(settle)).ofv == pytest.approx(marginal(np.ones(6)))


def test_columns_keep_their_own_names_and_may_hold_text():
    data = SMALL.rename(columns={"ID": "who", "DV": "y", "x": "L2"}).assign(DATE=9.0, ID=0, Y=2.0)
    data = data.assign(who=data["who"].map({1: "Ann", 2: "Bo"})).set_index(np.arange(6)[::-1])

    def function(theta, eta, eps, row):
        shift = (row["arm"] == "b") + 2 * (row["arm"] != "a")
        return theta["a"] * row["L2"] + shift + row["DATE"] * row["ID"] + row["Y"] + eta[0] + eps[0]

    expected = 0.6 * SMALL["x"] + SMALL["arm"].map({"a": 2, "b": 5, "c": 4})
    model = small(function, data, subject="who", observed="y")
    assert InitStep(model).ofv == pytest.approx(marginal(expected))


def test_rows_with_mdv_are_left_out():
    extra = pd.DataFrame({"ID": [2], "x": [np.nan], "DV": [np.nan], "MDV": [1]})
    model = small(data=pd.concat([SMALL.assign(MDV=0), extra]))
    assert InitStep(model).ofv == pytest.approx(marginal(0.6 * SMALL["x"]))


@pytest.mark.parametrize("response", ["likelihood", "-2ll"])
def test_counts_come_close_to_quadrature(response):
    def poisson(theta, eta, eps, row):
        log_mean = theta["a"] * row["x"] + eta[0]
        log_p = row["DV"] * log_mean - np.exp(log_mean) - special.gammaln(row["DV"] + 1)
        return np.exp(log_p) if response == "likelihood" else -2 * log_p

    def density(eta, rows):
        counts = stats.poisson.pmf(rows["DV"], np.exp(0.6 * rows["x"] + eta))
        return counts.prod() * stats.norm.pdf(eta, scale=0.1)

    exact = sum(
        -2 * math.log(integrate.quad(density, -1, 1, args=(rows,))[0]) for _, rows in SMALL.groupby("ID")
    )
    assert InitStep(small(poisson, omega=0.01, sigma=(), response=response)).ofv == pytest.approx(
        exact, abs=5e-4
    )


def test_censored_rows_match_a_control_file():
    def censored(theta, eta, eps, row):
        f, below = theta["a"] * row["x"] + eta[0], row["DV"] < 0.5
        return {"Y": np.where(below, special.ndtr(0.5 - f), f + eps[0]), "F_FLAG": below}

    text = """$PROBLEM
        $INPUT ID X DV
        $DATA unused
        $PRED
        F = THETA(1)*X + ETA(1)
        F_FLAG = 0
        Y = F + EPS(1)
        IF (DV.LT.0.5) THEN
          F_FLAG = 1
          Y = PHI(0.5 - F)
        ENDIF
        $THETA 0.6
        $OMEGA 0.3
        $SIGMA 0.5
        $ESTIMATION METHOD=1 LAPLACE INTERACTION"""
    control = InitStep(parse_control(text, "m3.ctl"), data=SMALL[["ID", "x", "DV"]])
    assert InitStep(small(censored)).ofv == pytest.approx(control.ofv)


def test_zeros_and_fixed_names_decide_what_is_estimated():
    omega = np.diag([0.3, 0.2, 0.1, 0.0, 0.4])
    omega[0, 1] = omega[1, 0] = 0.05
    model = small(theta={"a": 1, "b": 2}, omega=omega, fixed=["b", "OMEGA(3,3)", "SIGMA"])
    assert model.parameters.free_names == ("THETA1", "OMEGA(1,1)", "OMEGA(2,1)", "OMEGA(2,2)", "OMEGA(5,5)")


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda t, eta, eps, row: eta[0] if row["x"] > 0 else 0, "np.where"),
        (lambda t, eta, eps, row: max(t["a"], 0), "np.maximum"),
        (lambda t, eta, eps, row: math.exp(eta[0]), "np.exp for math.exp"),
        (lambda t, eta, eps, row: eta[row["x"]], "np.select|counted from 0"),
        (lambda t, eta, eps, row: stats.norm.cdf(eta[0]), "np.where"),
        (lambda t, eta, eps, row: special.j0(eta[0]), "j0 cannot be compiled"),
        (lambda t, eta, eps, row: np.mean(row["x"]), "np.mean cannot be compiled"),
        (lambda t, eta, eps, row: row["x"].mean(), "no attribute 'mean'"),
        (lambda t, eta, eps, row: t["a"] * SMALL["x"].to_numpy(), "a single row"),
        (lambda t, eta, eps, row: t["b"], "The thetas are a"),
        (lambda t, eta, eps, row: row["X"], "no column 'X'"),
        (lambda t, eta, eps, row: row["arm"] == "d", "It holds 'a', 'b', 'c'"),
        (lambda t, eta, eps, row: t["a"] * row["arm"], "does not hold numbers"),
        (lambda t, eta, eps, row: eta[1], "counted from 0"),
        (lambda t, eta, eps, row: None, "returns no Y"),
        (lambda t, eta, eps, row: {"Y": eps[0], "x": 1}, "cannot be called X"),
        (lambda t, eta, eps, row: {"Y": eps[0], "ylo": 1}, "cannot be called YLO"),
        (lambda t, eta: eta[0], r"function\(theta, eta, eps, row\)"),
    ],
)
def test_an_untraceable_function_is_told_what_to_write(function, advice):
    with pytest.raises(InputError, match=advice) as refusal:
        small(function)
    assert str(refusal.value).startswith(f"{__file__}:{function.__code__.co_firstlineno}: ")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"omega": [[1, 2], [2, 1]]}, "omega is not positive definite"),
        ({"omega": [[1, 0], [0.5, 1]]}, "not a symmetric matrix"),
        ({"omega": [[1], [0.5, 1]]}, "not an array"),
        ({"omega": [[1, 0, 0.1], [0, 1, 0], [0.1, 0, 1]]}, "blocks or a band"),
        ({"omega": []}, "omega is empty"),
        ({"sigma": -1}, "sigma is not positive definite"),
        ({"sigma": (), "function": lambda t, eta, eps, row: eta[0]}, "no residual error"),
        ({"omega": [[1, 0.1], [0.1, 1]], "fixed": ["OMEGA(1,1)"]}, "cannot be fixed"),
        ({"fixed": "b"}, "no initial value"),
        ({"bounds": {"a": (1, 2)}}, "not a number within"),
        ({"response": "loglik"}, "no response"),
        ({"subject": "Subject"}, "no column 'Subject'"),
        ({"data": SMALL.sort_values("x")}, "not together"),
        ({"data": SMALL.assign(x=[1, 2, np.nan, 4, 5, 6])}, "DataFrame:3"),
        ({"data": SMALL.assign(DV=[1, 2, 3, "BLQ", 5, 6])}, "DataFrame:4"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        small(**options)


def test_threads_are_set_on_a_copy():
    model = small()
    before = model.threads
    assert EstStep(InitStep(model, threads=before + 1), maxeval=0).model.threads == before + 1
    assert model.threads == before
