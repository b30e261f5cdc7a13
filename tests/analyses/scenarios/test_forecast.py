"""A new patient's forecast, against the posterior worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT
from scipy import stats

from nlmestep import EstStep, InitStep, InputError, PostHocEta, forecast

LINE = """$PRED
SLOPE = THETA(1) + ETA(1)
Y = SLOPE*TIME + EPS(1)
$THETA 2
$OMEGA 0.5
$SIGMA 0.8
$EST METHOD=1 MAXEVAL=0
"""
FITTED = pd.DataFrame({"ID": [1, 1, 2, 2], "TIME": [1, 2] * 2, "DV": [2.1, 4.2, 1.5, 3.3]})
PATIENT = pd.DataFrame({"time": [0, 1, 2, 4], "dv": [None, 3.1, 5.2, None]})


def test_a_linear_model_has_its_exact_posterior(fit_of):
    found = forecast(
        fit_of(LINE, FITTED), PATIENT, times=[0, 4], targets="trough>11", samples=2000, points=16
    )
    precision = 1 / 0.5 + 5 / 0.8
    slope = stats.norm((2 / 0.5 + (3.1 + 2 * 5.2) / 0.8) / precision, precision**-0.5)
    expected = np.array([2, slope.mean(), *slope.interval(0.95)])
    np.testing.assert_allclose(found.table.loc["SLOPE"][:2], expected[:2], rtol=1e-6)
    np.testing.assert_allclose(found.curve.loc[4], 4 * expected, rtol=0.03)
    np.testing.assert_allclose(found.table.loc["AUC"], 8 * expected, rtol=0.03)
    assert found.targets["trough>11"] == pytest.approx(slope.sf(11 / 4), abs=0.035)
    assert found.observations.to_dict() == {1: 3.1, 2: 5.2} and not found.diagnostics


@pytest.mark.parametrize("name", ["pheno", "censored"])
def test_a_fitted_subject_gets_their_own_etas_again(name):
    fit = EstStep(InitStep(ROOT / f"controlfiles/{name}.ctl"), maxeval=0)
    records = pd.read_csv(ROOT / f"data/{name}.csv", na_values=".").query("ID == 2")
    records = records.set_axis([column.name for column in fit.problem.spec.data.columns], axis=1)
    if name == "censored":
        assert records["BLQ"].any()
        records["DV"] = records["DV"].mask(records["BLQ"] == 1)
    found = forecast(fit, records, samples=10).table["estimate"]
    np.testing.assert_allclose(found[["ETA1", "ETA2"]], PostHocEta(fit).iloc[1][["ETA1", "ETA2"]], atol=1e-5)


def test_a_skewed_posterior_over_two_subpopulations(fit_of):
    mixed = "SLOPE = THETA(1)*MIXNUM**2*EXP(ETA(1))"
    text = LINE.replace("SLOPE = THETA(1) + ETA(1)", mixed).replace("$SIGMA 0.8", "$SIGMA 9")
    fit = fit_of(text + "$MIX\nNSPOP = 2\nP(1) = 0.4\nP(2) = 0.6", FITTED)
    found = forecast(fit, PATIENT, times=[4], samples=2000, points=8)
    slopes = np.linspace(0.01, 15, 3000)
    prior = 0.4 * stats.lognorm.pdf(slopes, 0.5**0.5, scale=2) + 0.6 * stats.lognorm.pdf(
        slopes, 0.5**0.5, scale=8
    )
    below = np.cumsum(prior * stats.norm.pdf(3.1, slopes, 3) * stats.norm.pdf(5.2, 2 * slopes, 3))
    tails = np.interp(found.table.loc["SLOPE", ["lower", "upper"]], slopes, below / below[-1])
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=0.011)


def test_a_patient_far_from_the_population_is_doubted(fit_of):
    found = forecast(fit_of(LINE, FITTED), PATIENT.assign(dv=1000 * PATIENT["dv"]), samples=5)
    assert [doubt.code for doubt in found.diagnostics] == ["unusual-patient"]


@pytest.mark.parametrize(("records", "cause"), [(FITTED, "one patient"), (PATIENT[["time"]], "no sample")])
def test_refusals(fit_of, records, cause):
    with pytest.raises(InputError, match=cause):
        forecast(fit_of(LINE, FITTED), records)
