"""The examples, the matrix form, hard starts, bounds, diagnostics and the report's formulas."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import CASES, DATA, THREE

from nlmestep import RAM, CovStep, EstStep, InitStep, InputError

EXAMPLES = DATA.parent / "controlfiles"
SCORES = pd.read_csv(DATA / "holzinger.csv")
STATUS = pd.read_csv(DATA / "hodge_treiman.csv", index_col=0)
INDICATORS = """
    xi =~ NA*income + L1*income + L2*occupation + L3*education; xi ~~ 1*xi
    eta =~ church + K2*memberships + K3*friends; eta ~ G*xi; eta ~~ zeta*eta
"""
MIMIC = """
    xi =~ 0; xi ~ 1*income + L2*occupation + L3*education; xi ~~ 0*xi
    eta =~ church + K2*memberships + K3*friends; eta ~ G*xi; eta ~~ zeta*eta
    income ~~ occupation + education; occupation ~~ education
"""


def fit_of(syntax, data=SCORES, **options):
    return EstStep(InitStep(RAM(syntax, data, **options)))


def codes(fit):
    return [diagnostic.code for diagnostic in fit.problem.diagnostics + fit.diagnostics]


@pytest.mark.parametrize(
    ("name", "chisq", "df"),
    [
        ("indicators", 17.462319, 8),
        ("mimic", 12.521842, 6),
        ("unidentified", 17.462319, 7),
        ("factors", 85.305522, 24),
        ("democracy", 40.179489, 38),
    ],
)
def test_examples_have_lavaans_chi_square(name, chisq, df):
    statistics = EstStep(InitStep(EXAMPLES / f"ram_{name}.ctl")).findings.statistics
    assert (statistics["chisq"], statistics["df"]) == pytest.approx((chisq, df), rel=1e-7)


@pytest.mark.parametrize(
    ("syntax", "method", "statistic", "optimum"),
    [
        (INDICATORS, "ls", "rmse", 0.02855240252),
        (INDICATORS, "ml", "discrepancy", 0.03294777218),
        (MIMIC, "ls", "rmse", 0.02438767119),
        (MIMIC, "ml", "discrepancy", 0.02362611606),
    ],
    ids=["indicators-ls", "indicators-ml", "mimic-ls", "mimic-ml"],
)
def test_the_optimum_is_reached_from_every_parameter_at_one(syntax, method, statistic, optimum):
    model = RAM(syntax, STATUS, n=530)
    fit = EstStep(InitStep(model, method=method, init=dict.fromkeys(model.parameters.free_names, 1.0)))
    assert fit.converged
    assert fit.findings.statistics[statistic] == pytest.approx(optimum, rel=1e-8)
    # Only there do the ones make a covariance matrix singular.
    assert ("start-moved" in codes(fit)) == (syntax == MIMIC and method == "ml")


@pytest.mark.parametrize("method", ["ml", "ls"])
@pytest.mark.parametrize(
    ("syntax", "ridge"),
    [
        (INDICATORS.replace("church", "NA*church + K1*church"), {"K1", "K2", "K3", "G", "zeta"}),
        (MIMIC.replace("0*xi", "other*xi"), {"zeta", "other"}),
    ],
    ids=["no scale", "two disturbances"],
)
def test_unidentified_parameters_are_named(syntax, ridge, method):
    covariance = CovStep(EstStep(InitStep(RAM(syntax, STATUS, n=530), method=method)))
    assert [set(direction) for direction in covariance.unidentified] == [ridge]
    assert set(covariance.se.index[covariance.se.isna()]) == ridge


@pytest.mark.parametrize("name", ["higher order", "latent feedback", "fiml in groups"])
@pytest.mark.parametrize(("column", "factor"), [("x1", 1e4), ("x2", 1e4), ("x4", 1e-4), ("x5", -1e-4)])
def test_the_units_of_a_variable_do_not_matter(name, column, factor):
    case = CASES[name]
    frame = case.frame()
    plain = fit_of(case.syntax, frame, **case.options)
    scaled = fit_of(case.syntax, frame.assign(**{column: frame[column] * factor}), **case.options)
    before, after = CovStep(plain), CovStep(scaled)
    assert scaled.converged and codes(scaled) == codes(plain) and not after.unidentified
    assert scaled.findings.statistics["chisq"] == pytest.approx(plain.findings.statistics["chisq"])
    assert list(abs(scaled.point.x / after.se)) == pytest.approx(
        list(abs(plain.point.x / before.se)), rel=1e-4
    )


def test_least_squares_can_follow_maximum_likelihood_although_it_frees_the_covariates():
    model = RAM(CASES["least squares with covariates"].syntax, SCORES)
    switched, direct = EstStep(InitStep(model), method="ls"), EstStep(InitStep(model, method="ls"))
    assert switched.estimates.to_dict() == pytest.approx(direct.estimates.to_dict(), abs=1e-6)


def matrices():
    names = [*STATUS.columns, "xi", "eta"]
    B, D = (pd.DataFrame(0, names, names, dtype=object) for _ in range(2))
    B.loc[names[:3], "xi"], B.loc[names[3:6], "eta"] = ["L1", "L2", "L3"], [1, "K2", "K3"]
    B.loc["eta", "xi"] = "G"
    for name, cell in zip(names, [*(f"v{i}" for i in range(6)), 1, "zeta"], strict=True):
        D.loc[name, name] = cell
    return B, D


def test_matrices_give_the_model_that_syntax_gives():
    B, D = matrices()
    B.loc["occupation", "xi"], D.loc["church", "income"] = "L1", "c"
    model = RAM.from_matrices(B, D, STATUS, n=530, latent=["xi", "eta"], formulas="path := G*K2")
    fit = EstStep(InitStep(model))
    written = fit_of(INDICATORS.replace("L2", "L1") + "income ~~ c*church; path := G*K2", STATUS, n=530)
    shared = ["L1", "L3", "K2", "K3", "G", "zeta", "c"]
    assert fit.estimates[shared].to_dict() == pytest.approx(written.estimates[shared].to_dict(), abs=1e-6)
    assert fit.findings.statistics == pytest.approx(written.findings.statistics, rel=1e-6)
    assert fit.findings.derived["path"][0] == pytest.approx(fit.estimates["G"] * fit.estimates["K2"])


def test_faulty_matrices_are_refused():
    B, D = matrices()
    with pytest.raises(InputError, match="eta is not in the data"):
        RAM.from_matrices(B, D, STATUS, n=530, latent=["xi"])
    with pytest.raises(InputError, match="neither a number nor a name"):
        RAM.from_matrices(B.replace("G", "2*G"), D, STATUS, n=530, latent=["xi", "eta"])
    D.loc["church", "income"], D.loc["income", "church"] = "c", "d"
    with pytest.raises(InputError, match="not symmetric"):
        RAM.from_matrices(B, D, STATUS, n=530, latent=["xi", "eta"])


@pytest.mark.parametrize(
    ("addition", "options"),
    [("", {"positive": True}), ("; x8 ~~ lower(0)*x8", {}), ("; x8 ~~ v*x8; 0 < 2*v", {})],
)
def test_a_bound_prevents_a_heywood_case(addition, options):
    syntax = CASES["heywood"].syntax
    free, bounded = fit_of(syntax), fit_of(syntax + addition, **options)
    assert codes(free) == ["heywood-case"] and "x8" in free.diagnostics[0].message
    assert bounded.converged and "heywood-case" not in codes(bounded)
    assert bounded.ofv == pytest.approx(fit_of(syntax + "; x8 ~~ 0*x8").ofv, abs=1e-4)


@pytest.mark.parametrize(
    ("syntax", "code"),
    [
        ("f =~ x1 + x2", "negative-df"),
        ("f =~ x4 + x1; g =~ x5 + x3", "impossible-correlations"),
        ("x1 ~ 2*x2; x2 ~ 0.8*x1", "unstable-loop"),
        ("x1 ~ a*x2; d := log(-a)", "undefined-definition"),
        ("x1 ~ x2 + x3; x2 ~ 1", "uncorrelated-predictors"),
    ],
)
def test_diagnostics(syntax, code):
    assert code in codes(fit_of(syntax))


def test_least_squares_points_out_unequal_scales():
    model = RAM("f =~ x4 + x5 + x6 + x1", SCORES.assign(x1=SCORES.x1 / 100))
    assert "unequal-scales" in codes(EstStep(InitStep(model, method="ls")))
    assert codes(EstStep(InitStep(model))) == []


def test_dropped_rows_are_counted():
    problem = InitStep(RAM(THREE, SCORES.assign(x1=SCORES.x1.mask(SCORES.index < 9))))
    assert problem.model.n_units == 292
    assert problem.diagnostics[0].message.startswith("9 of the 301 rows were dropped")


def test_gaps_that_leave_the_test_of_fit_in_doubt():
    odd, syntax = SCORES.index % 2 == 1, "f =~ x4 + x5 + x6 + x1"
    apart = fit_of(syntax, SCORES.assign(x1=SCORES.x1.mask(odd), x6=SCORES.x6.where(odd)), fiml=True)
    assert "pairs-never-observed" in codes(apart)
    sparse = fit_of(syntax, SCORES.assign(x1=SCORES.x1.where(SCORES.index < 4)), fiml=True)
    assert "no-saturated-fit" in codes(sparse) and np.isnan(sparse.findings.statistics["chisq"])


@pytest.mark.parametrize(
    "syntax",
    ["f =~ x1 + x2 + -0.5*x3; f ~ x4; x5 ~ f + x4; x2 ~~ x5", CASES["feedback"].syntax],
    ids=["recursive", "feedback"],
)
def test_the_formulas_of_the_covariances_give_the_fitted_ones(syntax):
    fit = pickle.loads(pickle.dumps(fit_of(syntax)))
    sections, known, checked = fit.findings.sections, {}, 0
    for line in sections["Implied covariances"].replace("\n ", "").splitlines():
        left, right = line.split(" = ")
        arithmetic = re.sub(r"\[(.*?)\]", lambda name: f"({fit.estimates[name[1]]})", right)
        known[left] = eval(arithmetic.replace("^", "**"), {}, known)
        if pair := re.findall(r"x\d", left):
            assert known[left] == pytest.approx(sections["Fitted covariances"].loc[pair[0], pair[-1]])
            checked += 1
    assert checked == len(np.tril_indices(len(sections["Fitted covariances"]))[0])


def test_equations_and_reduced_form():
    sections = fit_of("x4 ~ a*x1; x5 ~ b*x4 + -2*x1").findings.sections
    assert sections["Equations"].splitlines() == ["x4 = a*x1 + u(x4)", "x5 = b*x4 - 2*x1 + u(x5)"]
    assert "x5 = b*u(x4) + u(x5) + (-2 + a*b)*u(x1)" in sections["Reduced form"].splitlines()


@pytest.mark.parametrize("seed", range(4))
def test_the_shape_of_a_latent_basis_curve_is_found_without_starting_values(seed):
    random, shape = np.random.default_rng(seed), [0, 1, 2.5, 4, 4.5]
    level, rise = random.normal([5, 1], [1, 0.15], (1000, 2)).T
    rows = level[:, None] + np.outer(rise, shape) + random.normal(size=(1000, 5))
    syntax = """
        i =~ 1*a + 1*b + 1*c + 1*d + 1*e; s =~ 0*a + 1*b + c + d + e
        a + b + c + d + e ~ 0*1; i + s ~ 1
    """
    fit = EstStep(InitStep(RAM(syntax, pd.DataFrame(rows, columns=list("abcde")))), maxeval=100)
    assert fit.converged
    assert fit.estimates[["s=~c", "s=~d", "s=~e"]].tolist() == pytest.approx(shape[2:], rel=0.15)


def test_specific_factors_whose_loadings_differ_in_sign_are_found():
    names, specific = list("abcdefghi"), [0.6, -0.5, -0.7]
    loadings = np.column_stack([np.linspace(1.2, 0.8, 9), np.kron(np.eye(3), specific).T])
    syntax = """
        p =~ a + b + c; q =~ d + e + f; r =~ g + h + i; all =~ a + b + c + d + e + f + g + h + i
        all ~~ 0*p + 0*q + 0*r; p ~~ 0*q + 0*r; q ~~ 0*r
    """
    matrix = pd.DataFrame(loadings @ loadings.T + 0.5 * np.eye(9), names, names)
    fit = EstStep(InitStep(RAM(syntax, matrix, n=500)), maxeval=100)
    assert fit.estimates[["p=~b", "p=~c"]].tolist() == pytest.approx([-0.5 / 0.6, -0.7 / 0.6], rel=1e-4)


def test_effects_coding_does_not_depend_on_the_unit():
    syntax = """
        f =~ NA*x4 + a*x4 + b*x5 + c*x6; a + b + c == 3
        g =~ NA*x1 + d*x1 + e*x2 + h*x3; d + e + h == 3
    """
    small, large = (InitStep(RAM(syntax, unit * SCORES.filter(like="x"))) for unit in (1, 1000))
    loadings = [EstStep(problem, maxeval=30).estimates[list("abcdeh")].tolist() for problem in (small, large)]
    assert loadings[1] == pytest.approx(loadings[0], rel=1e-5)
