"""The analytic derivatives, away from the optimum, against differences and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import CASES, DATA, TWO
from scipy.stats import multivariate_normal

from nlmestep import RAM, CovStep, EstStep, InitStep

NAMES = ["latent feedback", "constraints", "fiml in groups", "fiml growth", "partial invariance"]
SCORES = pd.read_csv(DATA / "holzinger.csv")


def displaced(name, method):
    case = CASES[name]
    problem = InitStep(RAM(case.syntax, case.frame(), **case.options), method=method)
    x = problem.start.x
    return problem.model, x + np.random.default_rng(1).uniform(-0.03, 0.03, len(x))


def differences(function, x, step=1e-5):
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))])


@pytest.mark.parametrize(
    ("name", "method"), [(n, m) for n in NAMES for m in ("ml", "ls") if m == "ml" or "fiml" not in n]
)
def test_gradient_scores_and_hessian(name, method):
    model, x = displaced(name, method)
    point = model.evaluate(x)
    slope, hessian = model.differentiate(point), model.hessian(point)
    size = abs(hessian).max()
    assert slope.gradient == pytest.approx(differences(lambda x: model.evaluate(x).ofv, x), abs=1e-8 * size)
    assert slope.scores.sum(axis=0) == pytest.approx(slope.gradient, abs=1e-11 * size)
    expected = differences(lambda x: model.differentiate(model.evaluate(x)).gradient, x)
    assert hessian == pytest.approx(expected, abs=1e-7 * size)


def test_fiml_is_the_sum_of_each_rows_normal_density():
    model, x = displaced("fiml", "ml")
    implied = model.evaluate(x).state[0].implied
    total = 0.0
    for row in CASES["fiml"].frame()[list(model.diagram.observed)].dropna(how="all").to_numpy():
        seen = ~np.isnan(row)
        total += multivariate_normal.logpdf(row[seen], implied.mu[seen], implied.sigma[seen][:, seen])
    assert model.evaluate(x).ofv == pytest.approx(-2 * total, rel=1e-12)


@pytest.mark.parametrize("name", ["mimic", "fiml in groups"])
def test_a_resampled_model_is_the_model_of_those_rows(name):
    case = CASES[name]
    frame = case.frame().dropna(how="all", subset=["x1", "x2", "x3", "x4", "x5", "x6"])
    units = np.sort(np.random.default_rng(2).integers(len(frame), size=len(frame)))
    model = RAM(case.syntax, frame, **case.options)
    resampled = pickle.loads(pickle.dumps(model.resample(units)))
    direct, x = RAM(case.syntax, frame.iloc[units], **case.options), model.parameters.start
    assert resampled.evaluate(x).ofv == pytest.approx(direct.evaluate(x).ofv, rel=1e-12)
    assert list(resampled.unit_values("ageyr")) == list(frame["ageyr"].iloc[units])


def test_least_squares_sandwich_agrees_with_the_jackknife():
    syntax = "f =~ x4 + x5 + x6 + x1; f ~ ageyr; x4 ~ a*1; x6 ~ a*1"
    fit = EstStep(InitStep(RAM(syntax, SCORES), method="ls"))
    # The sandwich is the limit of leaving out ever less of a row, so one of many copies of it is left out.
    n, copies, pulls = len(SCORES), 30, []
    everyone, hessian = np.tile(np.arange(n), copies), fit.model.hessian(fit.point)
    for row in range(n):
        model = fit.model.resample(np.delete(everyone, row))
        pulls.append(np.linalg.solve(hessian, model.differentiate(model.evaluate(fit.point.x)).gradient))
    assert CovStep(fit).se.to_numpy() == pytest.approx(copies * np.sqrt(n * np.var(pulls, axis=0)), rel=0.01)


def test_least_squares_sandwich_of_a_matrix_is_that_of_normal_rows():
    names = [f"x{i}" for i in range(1, 7)]
    rows = np.random.default_rng(3).multivariate_normal(np.zeros(6), SCORES[names].cov(), size=100_000)
    frame = pd.DataFrame(rows, columns=names)
    from_rows = CovStep(EstStep(InitStep(RAM(TWO, frame), method="ls")))
    from_matrix = CovStep(EstStep(InitStep(RAM(TWO, frame.cov(), n=len(frame)), method="ls")))
    assert from_matrix.matrix == "RSR"
    assert from_matrix.se.to_numpy() == pytest.approx(from_rows.se.to_numpy(), rel=0.02)
