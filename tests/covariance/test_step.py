"""The covariance step on sound models, against published figures and calculations of its own."""

import pickle
import subprocess
import sys

import numdifftools
import numpy as np
import pandas as pd
import pytest
from helpers.textbook import GIRTH, HEIGHT, ROOT, SAMPLE, VOLUME, example, fit, normal, normal_rows, trees

from nlmestep import CovStep, EstStep, InitStep, InputError, Likelihood
from nlmestep.covariance import r_matrix
from nlmestep.covariance.step import check_matrix


@pytest.fixture(scope="module")
def theo():
    return CovStep(example("theo_fo"))


@pytest.fixture(scope="module")
def conditional():
    return example("theo_focei")


def test_theophylline_gives_the_figures_published_for_nmw(theo):
    assert theo.matrix == "RSR"
    assert list(theo.se[:3]) == pytest.approx([0.6411, 1.685, 0.02307], rel=5e-4)
    assert list(theo.eigenvalues.iloc[[0, -1]]) == pytest.approx([0.000252, 4.772], rel=1e-3)
    assert (theo.r.iloc[0, 0], theo.s.iloc[0, 0]) == pytest.approx((17.92, 78.3), rel=1e-3)
    assert theo.condition_number == pytest.approx(4.772 / 0.000252, rel=2e-3)
    assert theo.condition_number_sqrt**2 == pytest.approx(theo.condition_number)


def test_the_matrices_agree_with_each_other(theo):
    r, s, se = theo.r.to_numpy(), theo.s.to_numpy(), theo.se.to_numpy()
    assert theo.inverse.to_numpy() == pytest.approx(r @ np.linalg.solve(s, r), rel=1e-6)
    assert theo.cov.to_numpy() == pytest.approx(theo.corr.to_numpy() * np.outer(se, se))
    assert CovStep(theo.fit, matrix="r").cov.to_numpy() == pytest.approx(np.linalg.inv(r), rel=1e-6)
    assert CovStep(theo.fit, matrix="S").cov.to_numpy() == pytest.approx(np.linalg.inv(s), rel=1e-6)


def test_r_is_half_the_second_differences_of_the_objective(conditional):
    covariance, x = CovStep(conditional, matrix="R"), conditional.point.x
    r = covariance.r.to_numpy()
    spreads = np.diag(r) ** -0.5
    hessian = numdifftools.Hessian(lambda u: conditional.model.evaluate(x + u * spreads).ofv, step=0.004)(
        0 * x
    )
    assert r * np.outer(spreads, spreads) == pytest.approx(hessian / 2, abs=1e-3)


def test_an_evaluation_at_the_estimates_gives_the_same_errors(conditional):
    problem = InitStep(ROOT / "controlfiles/theo_focei.ctl", init=conditional.estimates.to_dict(), maxeval=0)
    evaluated = CovStep(EstStep(problem))
    assert evaluated.fit.slope is None
    assert list(evaluated.se) == pytest.approx(list(CovStep(conditional).se), rel=1e-4)


def test_a_sound_model_costs_one_gradient_a_parameter_and_three_for_the_check(conditional, monkeypatch):
    calls, steps, differentiate = [], [], conditional.model.differentiate
    monkeypatch.setattr(conditional.model, "differentiate", lambda at: calls.append(at) or differentiate(at))
    CovStep(conditional, progress=lambda done, total: steps.append((done, total)))
    assert len(calls) == 14 and steps == [(done, 11) for done in range(1, 12)]


def test_a_normal_sample_has_its_closed_forms():
    n, z = len(SAMPLE), SAMPLE - SAMPLE.mean()
    found, v = fit(normal()), SAMPLE.var()
    assert list(CovStep(found, matrix="R").se ** 2) == pytest.approx([v / n, 2 * v**2 / n], rel=1e-5)
    assert CovStep(found).cov.to_numpy() == pytest.approx(np.cov(z, z**2, bias=True) / n, rel=1e-5)
    assert not CovStep(found).diagnostics


def test_least_squares_has_the_classical_errors_and_whites():
    found, design = fit(trees()), np.column_stack([GIRTH**0, GIRTH, HEIGHT])
    bread, residuals = np.linalg.inv(design.T @ design), VOLUME - design @ found.point.x
    classical, white = CovStep(found), bread @ (design.T * residuals**2) @ design @ bread
    assert classical.matrix == "EXPECTED"
    assert classical.cov.to_numpy() == pytest.approx(residuals.var(ddof=3) * bread, rel=1e-6)
    assert CovStep(found, matrix="RSR").cov.to_numpy() == pytest.approx(white, rel=1e-5)


def test_one_step_influence_is_close_to_refitting():
    influence, n = CovStep(fit(normal())).influence, len(SAMPLE)
    refitted = [np.delete(SAMPLE, i).mean() - SAMPLE.mean() for i in range(n)]
    assert list(influence.index) == list(range(1, n + 1))
    assert list(influence["mu"] * n / (n - 1)) == pytest.approx(refitted, abs=1e-5)


def test_the_control_file_chooses_the_matrix_unless_it_is_overridden():
    found = example("normal_ml")
    assert found.problem.spec.covariance.matrix == "R"
    assert (CovStep(found).matrix, CovStep(found, matrix="S").matrix) == ("R", "S")


@pytest.mark.parametrize(
    ("total", "matrix", "cause"),
    [
        (False, "T", "no matrix called T"),
        (False, "EXPECTED", "expected information"),
        (True, "S", "this model has none"),
    ],
)
def test_a_matrix_that_the_model_lacks_is_refused_before_or_after_the_search(total, matrix, cause):
    model = normal(lambda p: normal_rows(p).sum()) if total else normal()
    with pytest.raises(InputError, match=cause):
        CovStep(fit(model), matrix=matrix)
    with pytest.raises(InputError, match=cause):
        check_matrix(InitStep(model), matrix)


def test_a_problem_is_not_a_fit():
    with pytest.raises(InputError, match="result of EstStep"):
        CovStep(InitStep(normal()))


def test_the_result_prints_and_pickles(theo):
    assert "MATRIX=RSR" in repr(theo) and "0.641" in repr(theo) and "[ill-conditioned]" in repr(theo)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(theo)).cov, theo.cov)
    model = Likelihood(lambda p: (SAMPLE - p["mu"]) ** 2, {"mu": 1, "<script>": 1})
    html = CovStep(fit(model))._repr_html_()
    assert "<table" in html and "no-effect" in html and "<script>" not in html


def test_a_mixed_model_does_without_scipy():
    code = (
        "import sys; from nlmestep import CovStep, EstStep, InitStep;"
        "CovStep(EstStep(InitStep('controlfiles/theo_fo.ctl'))); assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize("matrix", ["RSR", "S"])
def test_one_sided_differences_give_the_errors_of_central_ones(conditional, monkeypatch, matrix):
    quick = CovStep(conditional, matrix=matrix).sections["Standard errors from each matrix"]
    monkeypatch.setattr(r_matrix, "one_sided", lambda *_: None)
    careful = CovStep(conditional, matrix=matrix).sections["Standard errors from each matrix"]
    assert not quick.equals(careful)
    assert quick.to_numpy() == pytest.approx(careful.to_numpy(), rel=3e-4)
