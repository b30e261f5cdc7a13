"""28 parameters for 30 subjects, where the errors of the scores promise a decrease of their own."""

import re

import numpy as np
import pytest
from helpers.quadrature import long_form, problem_of

from nlmestep import CovStep, EstStep
from nlmestep.models.mixed.exact import integration

TIMES = np.array([0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48, 72])
THREE_PHASES = """$PRED
F = EXP(THETA(1) + ETA(1) - EXP(THETA(2) + ETA(2))*TIME)
F = EXP(THETA(3) + ETA(3) - EXP(THETA(4) + ETA(4))*TIME) + F
F = EXP(THETA(5) + ETA(5) - EXP(THETA(6) + ETA(6))*TIME) + F
Y = F + F*EPS(1)
$THETA 3.4 0.4 2.3 -1.4 0.7 -3.5
$OMEGA BLOCK(6) VALUES(0.1,0.01)
$SIGMA 0.005
$COVARIANCE MATRIX=R
$ESTIMATION METHOD=IMP INTERACTION"""


def study():
    random = np.random.default_rng(2)
    own = ([30, 1.5, 10, 0.25, 2, 0.03] * np.exp(0.35 * random.standard_normal((30, 6))))[..., None]
    y = (own[:, ::2] * np.exp(-own[:, 1::2] * TIMES)).sum(axis=1)
    return long_form(y * (1 + 0.06 * random.standard_normal(y.shape)), TIME=TIMES)


@pytest.fixture(scope="module")
def usual():
    """With no more nodes than the accuracy needs, as for an ODE."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(integration, "_SMALL_WORK", 1)
        patch.setattr(integration, "PASSING_BUDGET", 1e4)
        return CovStep(EstStep(problem_of(study(), THREE_PHASES)))


@pytest.fixture(scope="module")
def fine():
    return CovStep(EstStep(problem_of(study(), f"{THREE_PHASES} STDOBJ=0.012")))


def test_the_gain_that_is_left_is_within_the_stated_error(usual, fine):
    fit = usual.fit
    assert fit.converged and "within the integration error" in fit.message
    assert fine.fit.converged and fine.fit.ofv_error < fit.ofv_error / 3
    there = fine.fit.model.recheck(fine.fit.model.evaluate(fit.point.x))
    assert there.ofv - fine.fit.ofv < fit.ofv_error
    assert abs(fit.ofv - fine.fit.ofv) < 3 * fit.ofv_error
    assert (abs(fit.estimates - fine.fit.estimates) / fine.se).max() < 0.2


def test_the_stated_noise_of_the_standard_errors_is_about_the_true_one(usual, fine, monkeypatch):
    """Here it is near the limit of 5%, so the limit is moved to either side of it."""

    def messages(limit):
        monkeypatch.setattr("nlmestep.covariance.doubtful_errors._NOISY", limit)
        return [d.message for d in CovStep(usual.fit).diagnostics if d.code == "integration-noise"]

    [message] = messages(0.01)
    stated, true = int(re.search(r"about (\d+)%", message)[1]) / 100, abs(usual.se / fine.se - 1).max()
    assert true / 4 < stated < 4 * true and true < 0.2
    assert not messages(0.3)
    assert "integration-noise" not in [doubt.code for doubt in fine.diagnostics]
