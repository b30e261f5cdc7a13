"""Names, estimates, standard errors and fit indices against those of lavaan 0.6-14."""

import json
from functools import cache

import numpy as np
import pytest
from helpers.lavaan_cases import CASES, FIGURES

from nlmestep import RAM, CovStep, EstStep, InitStep

LAVAAN = json.loads(FIGURES.read_text())


@cache
def fitted(name):
    case = CASES[name]
    return EstStep(InitStep(RAM(case.syntax, case.frame(), **case.options), method=case.method))


def theirs(name, column):
    figures = dict(zip(LAVAAN[name]["names"], LAVAAN[name][column], strict=True))
    figures.pop("p=~p", None)  # lavaan's placeholder for a latent variable with no indicators
    return figures


@pytest.mark.parametrize("name", CASES)
def test_names_and_estimates(name):
    fit = fitted(name)
    defined = {key: value for key, (value, _) in fit.findings.derived.items()}
    assert fit.converged
    assert fit.estimates.to_dict() | defined == pytest.approx(theirs(name, "estimate"), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_standardized_solution(name):
    ours = fitted(name).findings.paths.drop_duplicates("name").set_index("name")["standardized"].to_dict()
    expected = theirs(name, "standardized")
    assert ours == pytest.approx({key: expected[key] for key in ours}, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_fit_indices(name):
    fit = fitted(name)
    ours = {**fit.findings.statistics, "n": fit.model.n_units, "logl": -fit.ofv / 2}
    for index, expected in LAVAAN[name]["fit"].items():
        # lavaan finds the limits of RMSEA, and the unrestricted moments under FIML, to about 1e-4.
        rough = ".ci." in index or (index == "srmr" and "fiml" in name)
        found = ours[index.replace(".ci.", "_").replace(".", "_")]
        assert found == pytest.approx(expected, rel=1e-4 if rough else 1e-5, abs=1e-7), index


@pytest.mark.parametrize("matrix", ["EXPECTED", "R", "S", "RSR"])
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.method == "ml"])
def test_standard_errors(name, matrix):
    covariance = CovStep(fitted(name), matrix=matrix)
    ours = covariance.se.to_dict() | covariance.derived["se"].to_dict()
    expected = {key: error for key, error in theirs(name, matrix).items() if key in ours or error > 1e-6}
    if name == "constraints":  # == fixes this definition, and lavaan takes the root of a rounded zero
        expected["gap"] = 0.0
    assert (covariance.matrix, covariance.unidentified) == (matrix, ())
    assert ours == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_r_squared_of_a_regression_is_the_textbook_one():
    frame = CASES["saturated regression"].frame()
    design = np.column_stack([np.ones(len(frame)), frame[["x4", "x7"]]])
    rss = np.linalg.lstsq(design, frame["x1"])[1][0]
    found = fitted("saturated regression").findings.sections["R-squared"].loc["x1", "R2"]
    assert found == pytest.approx(1 - rss / len(frame) / frame["x1"].var(ddof=0))
