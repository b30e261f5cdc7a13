"""What the rest of the program relies on in a mixed model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers.population import decays, problem_of, with_doses
from helpers.textbook import codes

from nlmestep import EstStep

DECAY = """$PRED
F = THETA(1)*EXP(ETA(1) - THETA(2)*EXP(ETA(2))*TIME)
Y = F*(1 + EPS(1))
$THETA (0,9) (0,0.35)
$OMEGA 0.1 0.15
$SIGMA 0.03
$EST METHOD=1 INTER
"""


def test_any_number_of_threads_gives_the_same_bits():
    one, three = (EstStep(problem_of(DECAY, decays(5000), threads=threads)) for threads in (1, 3))
    assert one.converged
    assert one.ofv == three.ofv
    assert np.array_equal(one.slope.scores, three.slope.scores)


def test_a_resampled_model_is_the_model_of_the_resampled_data():
    data, chosen = decays(), np.array([4, 4, 0, 2])
    model = problem_of(DECAY, data).model
    parts = [data[data["ID"] == unit + 1].assign(ID=place + 1) for place, unit in enumerate(chosen)]
    expected = problem_of(DECAY, pd.concat(parts)).ofv
    assert model.resample(chosen).evaluate(model.parameters.start).ofv == pytest.approx(expected, abs=1e-9)


def test_a_fit_pickles_and_its_model_still_works():
    fit = EstStep(problem_of(DECAY, decays()))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.model.evaluate(copy.point.x).ofv == pytest.approx(fit.ofv, abs=1e-6)


def test_shrinkage_follows_its_definitions():
    data = decays(20)
    fit = EstStep(problem_of(DECAY, data))
    found, estimates = fit.findings.individuals, fit.estimates
    omega, etas = estimates[["OMEGA(1,1)", "OMEGA(2,2)"]].to_numpy(), found.etas
    by_row = np.repeat(etas, 5, axis=0)
    f = estimates["THETA1"] * np.exp(by_row[:, 0] - estimates["THETA2"] * np.exp(by_row[:, 1]) * data["TIME"])
    weighted = (data["DV"] - f) / (f * np.sqrt(estimates["SIGMA(1,1)"]))
    assert found.eta_shrinkage == pytest.approx(100 * (1 - etas.std(axis=0, ddof=1) / np.sqrt(omega)))
    assert found.etabar_se == pytest.approx(etas.std(axis=0) / np.sqrt(20))
    assert found.eps_shrinkage == pytest.approx([100 * (1 - np.sqrt(np.mean(weighted**2)))])


@pytest.mark.parametrize(
    "kinetics",
    [
        "ADVAN1\n$PK\nALAG1 = THETA(2)*EXP(ETA(1))",
        "ADVAN6\n$MODEL COMP=GUT COMP=CENTRAL\n$DES\nR = 0\nIF (T.GT.LAG) R = 20*A(1)\nDADT(1) = -R\n"
        "DADT(2) = R - K*A(2)\n$PK\nLAG = THETA(2)*EXP(ETA(1))",
    ],
    ids=["ALAG", "a test on T"],
)
def test_a_better_mode_along_a_lag_time_is_used_and_named(kinetics):
    """From η = 0 the dose arrives after the only informative samples, so that search sees no slope."""
    body = f"""$SUBROUTINES {kinetics}
K = THETA(1)
$ERROR
Y = F + EPS(1)
$THETA (0,0.1) 3 FIX
$OMEGA 1 FIX
$SIGMA 25 FIX
$EST METHOD=1
"""
    data = with_doses(pd.DataFrame({"ID": 1, "TIME": [1.5, 2.0], "DV": [95.0, 90.0]}))
    evaluation, fit = (EstStep(problem_of(body, data, maxeval=maxeval)) for maxeval in (0, None))
    assert "several-modes" in codes(evaluation)
    assert evaluation.ofv < 20
    assert fit.ofv < 20
