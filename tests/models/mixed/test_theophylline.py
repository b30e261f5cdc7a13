"""The theophylline examples against the figures published for the R package nmw and for NONMEM."""

import numpy as np
import pytest
from helpers.textbook import ROOT, example

import nlmestep
from nlmestep import CovStep, EstStep, InitStep


@pytest.fixture(scope="module")
def first_order():
    return example("theo_fo")


def test_first_order_objective(first_order):
    assert first_order.problem.ofv == pytest.approx(141.3076, abs=5e-5)
    assert first_order.ofv == pytest.approx(57.32106, abs=5e-6)
    assert first_order.converged


def test_first_order_covariance(first_order):
    cov = CovStep(first_order)
    assert cov.se.iloc[:3].tolist() == pytest.approx([0.6411, 1.685, 0.02307], rel=3e-4)
    assert cov.eigenvalues.iloc[[0, -1]].tolist() == pytest.approx([0.000252, 4.772], rel=2e-3)
    assert (cov.r.iloc[0, 0], cov.s.iloc[0, 0]) == pytest.approx((17.92, 78.3), rel=6e-4)


def test_post_hoc_etas(first_order):
    first = nlmestep.PostHocEta(first_order).iloc[0]
    assert first[["ETA1", "ETA2", "ETA3"]].tolist() == pytest.approx([-0.6367, -0.2323, -0.7365], abs=1e-4)


@pytest.mark.parametrize(("name", "ofv"), [("theo_focei", 92.83087), ("theo_laplace", 93.55870)])
def test_conditional_methods(name, ofv):
    fit = example(name)
    assert fit.converged
    assert fit.ofv == pytest.approx(ofv, abs=5e-6)


def test_a_keyword_overrides_the_control_file_and_leaves_the_problem_as_it_was():
    problem = InitStep(ROOT / "controlfiles/theo_fo.ctl")
    start = problem.start.x.copy()
    assert EstStep(problem, method="focei").ofv == pytest.approx(92.83087, abs=5e-6)
    assert problem.model.method == "fo"
    assert np.array_equal(problem.start.x, start)
