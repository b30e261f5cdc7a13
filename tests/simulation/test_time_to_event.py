"""Times of events, against the distributions that their hazards imply."""

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT
from scipy import stats

from nlmestep import InitStep, InputError, simulate

WEIBULL = """$PRED
CUMULATIVE = (THETA(1)*TIME)**THETA(2)
HAZ = THETA(1)*THETA(2)*(THETA(1)*TIME)**(THETA(2) - 1)
Y = EXP(-CUMULATIVE)
IF (DV.EQ.1) Y = Y*HAZ{slip}
$THETA 0.2 {shape}
$EST LIKELIHOOD
"""
SINGLE = pd.DataFrame({"ID": range(1, 51), "TIME": [3.0, 10.0] * 25, "DV": [1, 0] * 25})
REPEATED = """$PRED
IF (NEWIND.NE.2) LAST = 0
IF (NEWIND.NE.2) BEFORE = 0
CUMULATIVE = (THETA(1)*(TIME - LAST))**THETA(2)
Y = EXP(BEFORE - CUMULATIVE)
IF (DV.EQ.1) Y = Y*THETA(1)*THETA(2)*(THETA(1)*(TIME - LAST))**(THETA(2) - 1)
{memory}
$THETA 0.5 2
$EST LIKELIHOOD
"""
EPISODES = pd.DataFrame({"ID": np.repeat(range(1, 21), 3), "TIME": [2, 5, 10] * 20, "DV": [1, 1, 0] * 20})


def assert_follows(found, distribution, end):
    times = found["TIME"][found["DV"] == 1]
    assert stats.binomtest(len(times), len(found), distribution.cdf(end)).pvalue > 1e-3
    assert stats.kstest(times, lambda t: distribution.cdf(t) / distribution.cdf(end)).pvalue > 1e-3


@pytest.mark.parametrize(("shape", "hazard"), [(0.5, None), (2, None), (0.7, "haz")])
def test_a_weibull_time(problem_of, shape, hazard):
    found = simulate(problem_of(WEIBULL.format(shape=shape, slip=""), SINGLE), 100, hazard=hazard)
    assert len(found) == 5000 and (found["TIME"][found["DV"] == 0] == 10).all()
    assert_follows(found, stats.weibull_min(shape, scale=5), 10)


def test_a_hazard_that_an_ode_integrates():
    problem = InitStep(ROOT / "controlfiles/survival.ctl")
    assert set(problem.model.endpoints(problem.start).kinds) == {"", "event"}
    design = pd.DataFrame({"ID": np.repeat(range(100), 2), "TIME": [0, 12] * 100, "EVID": [2, 0] * 100})
    found = simulate(problem, 20, data=design.assign(DOSE=400)).query("MDV == 0")
    assert_follows(found, stats.weibull_min(1.2, scale=10 * np.exp(0.4 / 1.2)), 12)


def test_repeated_events_on_the_calendar_are_a_poisson_process(problem_of):
    found = simulate(problem_of(REPEATED.format(memory="BEFORE = CUMULATIVE"), EPISODES), 50)
    counts = found.groupby(["replicate", "ID"])["DV"].sum()
    assert counts.mean() == pytest.approx(25, abs=0.5) and counts.var() == pytest.approx(25, rel=0.15)
    assert stats.kstest(found["TIME"][found["DV"] == 1], lambda t: (t / 10) ** 2).pvalue > 1e-3
    assert found.groupby(["replicate", "ID"]).last()[["TIME", "DV"]].eq([10, 0]).all(axis=None)


def test_a_clock_that_restarts_at_each_event(problem_of):
    found = simulate(problem_of(REPEATED.format(memory="IF (DV.EQ.1) LAST = TIME"), EPISODES), 100)
    gaps = found.groupby(["replicate", "ID"])["TIME"].diff().groupby([found["replicate"], found["ID"]]).nth(1)
    assert stats.kstest(gaps, stats.weibull_min(2, scale=2).cdf).pvalue > 1e-3


def test_dropout_between_visits_ends_a_subjects_records(problem_of):
    text = """$PRED
IF (NEWIND.NE.2) BEFORE = 0
STAYS = EXP(-THETA(1)*(TIME - BEFORE))
Y = DV*(1 - STAYS) + (1 - DV)*STAYS
BEFORE = TIME
$THETA 0.1
$EST LIKELIHOOD
"""
    data = EPISODES.assign(DV=[0, 0, 1, 0, 0, 0] * 10)
    data = data.drop(range(2, 60, 12))
    data.loc[range(1, 60, 12), "DV"] = 1  # these leave before the last visit
    found = simulate(problem_of(text, data), 200)
    visits = found.groupby("TIME")["DV"]
    np.testing.assert_allclose(visits.size() / 4000, np.exp([0, -0.2, -0.5]), atol=0.025)
    np.testing.assert_allclose(visits.mean(), 1 - np.exp([-0.2, -0.3, -0.5]), atol=0.03)
    assert found.groupby(["replicate", "ID"])["DV"].sum().max() == 1


def test_a_density_that_does_not_belong_to_the_survival_is_refused(problem_of):
    problem = problem_of(WEIBULL.format(shape=2, slip="/THETA(2)"), SINGLE)
    with pytest.raises(InputError, match="name the hazard"):
        simulate(problem)
    with pytest.raises(InputError, match="no variable RISK"):
        simulate(problem, hazard="RISK")


def test_covariates_that_end_at_an_event_are_doubted(problem_of):
    data = EPISODES.assign(DV=[0, 0, 1, 0, 0, 0] * 10, TIME=[2, 5, 8, 2, 5, 10] * 10, LEVEL=[1, 2, 3] * 20)
    text = """$PRED
IF (NEWIND.NE.2) BEFORE = 0
Y = EXP(-THETA(1)*LEVEL*(TIME - BEFORE))*(THETA(1)*LEVEL)**DV
BEFORE = TIME
$THETA 0.05
$EST LIKELIHOOD
"""
    with pytest.warns(UserWarning, match="LEVEL can change with time"):
        found = simulate(problem_of(text, data), 200)
    assert stats.binomtest(int(found["DV"].sum()), 4000, 1 - np.exp(-0.05 * (2 + 6 + 15))).pvalue > 1e-3


def test_a_survival_that_counts_from_the_last_event(problem_of):
    found = simulate(problem_of(REPEATED.format(memory="IF (DV.EQ.1) BEFORE = CUMULATIVE"), EPISODES), 30)
    assert found.groupby(["replicate", "ID"])["DV"].sum().mean() == pytest.approx(25, abs=0.7)
