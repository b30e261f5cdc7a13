"""Exact fits from a control file to what is made of them."""

import math
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers.quadrature import long_form, marginal, normal, problem_of
from helpers.workspace import ROOT, edit, furnish, nlmestep, record
from scipy.optimize import minimize

import nlmestep as api
from nlmestep import CovStep, EstStep, InitStep, InputError, MixedModel, PostHocEta, TabStep
from nlmestep.cli.progress import Watcher
from nlmestep.models.mixed.exact import integration

TOENAIL = ROOT / "controlfiles" / "toenail.ctl"
TIMES = np.array([1.0, 3.0, 6.0, 12.0])
_RANDOM = np.random.default_rng(2)
Y = 10 * np.exp(-0.2 * np.exp(_RANDOM.normal(0, 0.5, (25, 1))) * TIMES) + _RANDOM.normal(0, 1, (25, 4))
FRAME = long_form(Y, TIME=TIMES)
DECAY = "$PRED\nY = THETA(1)*EXP(-THETA(2)*EXP(ETA(1))*TIME) + EPS(1)\n"
SAEM = "$ESTIMATION METHOD=SAEM"
VALUES = "$THETA (0,8) (0,0.3)\n$OMEGA 0.1\n$SIGMA 2\n"


def true_objective(x):
    return marginal(lambda eta: normal(Y, x[0] * np.exp(-x[1] * np.exp(eta) * TIMES), x[2]), x[3]).sum()


@pytest.fixture(scope="module")
def decay():
    return EstStep(problem_of(FRAME, DECAY + VALUES + SAEM))


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(furnish(tmp_path))
    return tmp_path


def test_toenail_agrees_with_quadrature_in_r():
    """The figures are from a trapezoid rule of 161 points, checked by R's `integrate`."""
    check = api.check_approximation(EstStep(InitStep(TOENAIL, method="laplace")))
    assert (check.fit.ofv, check.exact_ofv) == pytest.approx((1255.6179, 1257.8504), abs=2e-3)
    assert check.subjects["difference"].sum() == pytest.approx(1255.6179 - 1257.8504, abs=2e-3)
    assert check.table.loc["THETA1", "shift"] == pytest.approx((2.52335 - 1.61829) / 0.78829, abs=2e-3)
    assert [doubt.code for doubt in check.diagnostics] == ["poor-approximation"]
    covariance = CovStep(EstStep(InitStep(TOENAIL)))
    for fit in (covariance.fit, check.exact):
        assert fit.ofv == pytest.approx(1250.7950, abs=2e-3)
        assert fit.point.x == pytest.approx([-1.61829, -0.16077, -0.39100, -0.13679, 4.00659**2], rel=2e-3)
    assert covariance.se.to_numpy()[:4] == pytest.approx([0.43427, 0.58394, 0.044380, 0.068013], rel=1e-3)
    with pytest.raises(InputError, match="exact already"):
        api.check_approximation(covariance)


@pytest.mark.parametrize(
    "values", ["(0,200) (0,5)\n$OMEGA 4\n$SIGMA 0.001", "(0,0.5) (0,0.002)\n$OMEGA 0.0001\n$SIGMA 500"]
)
def test_rough_initial_values_lead_to_the_same_optimum(decay, values):
    fit = EstStep(problem_of(FRAME, f"{DECAY}$THETA {values}\n{SAEM}"))
    assert fit.converged
    assert fit.point.x == pytest.approx(decay.point.x, rel=2e-3)


def test_profiles_and_tests_rest_on_the_true_likelihood(decay):
    def least_with(omega):
        return minimize(
            lambda u: true_objective([*decay.point.x[:3] * np.exp(u / 20), omega]), [0, 0, 0], tol=0.01
        ).fun

    upper = api.profile(decay, names=["OMEGA(1,1)"], jobs=1).intervals.iloc[0, 1]
    assert least_with(upper) - decay.ofv == pytest.approx(3.8415, abs=0.02)
    test = api.hypothesis_test(decay, [f"OMEGA(1,1) = {upper}"])
    assert test.table.loc["lr", "statistic"] == pytest.approx(3.8415, abs=0.02)


def test_sir_and_the_bootstrap_spread_as_the_standard_errors_say(decay):
    se = CovStep(decay).se["THETA2"]
    for found in (api.sir(decay, 60, jobs=1), api.bootstrap(decay, 12, jobs=1)):
        assert 0.5 < found.se["THETA2"] / se < 1.6


def test_a_ridge_is_diagnosed_and_not_lost_in_noise():
    code = DECAY.replace("ETA(1))*TIME", "ETA(1) + ETA(2))*TIME").replace(
        "THETA(1)*", "THETA(1)*EXP(ETA(3))*"
    )
    covariance = CovStep(EstStep(problem_of(FRAME, f"{code}{VALUES}$OMEGA 0.2 0.01 FIX\n{SAEM}")))
    assert covariance.fit.converged
    assert [sorted(names) for names in covariance.unidentified] == [["OMEGA(1,1)", "OMEGA(2,2)"]]


def test_a_variance_of_zero_is_reached_and_diagnosed(decay):
    """The second eta would move the first two samples apart, and in these data they agree."""
    y = np.c_[Y[:, :1], Y]
    frame = long_form(y, TIME=[1, *TIMES], SIGN=[1, -1, 0, 0, 0])
    fit = EstStep(problem_of(frame, f"{DECAY}Y = Y + SIGN*ETA(2)\n{VALUES}$OMEGA 0.3\n{SAEM}"))
    without = EstStep(problem_of(frame, DECAY + VALUES + SAEM))
    assert fit.converged
    assert fit.ofv == pytest.approx(without.ofv, abs=0.005)
    assert "on-boundary" in [doubt.code for doubt in CovStep(fit).diagnostics]


def test_results_have_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(integration, "_BLOCK_WORK", 20_000)
    one, three = (CovStep(EstStep(problem_of(FRAME, DECAY + VALUES + SAEM, threads=n))) for n in (1, 3))
    assert one.fit.ofv == three.fit.ofv
    assert one.cov.equals(three.cov)


def test_a_model_in_python_keeps_what_its_function_returns(decay):
    def function(theta, eta, eps, row):
        rate = theta["rate"] * np.exp(eta[0])
        return {"Y": theta["size"] * np.exp(-rate * row["TIME"]) + eps[0], "RATE_I": rate}

    model = MixedModel(function, FRAME, theta={"size": 8, "rate": 0.3}, omega=[0.1], sigma=[2])
    fit = EstStep(InitStep(model, method="exact"))
    assert fit.ofv == pytest.approx(decay.ofv, abs=1e-3)
    rates = fit.point.x[1] * np.exp(PostHocEta(fit)["ETA1"].to_numpy())
    assert TabStep(fit)["RATE_I"].to_numpy()[::4] == pytest.approx(rates)


def test_compare_tells_of_the_error_and_keeps_exact_apart(decay):
    def codes(*runs):
        return [doubt.code for doubt in api.compare(runs).diagnostics]

    assert codes(decay, decay) == ["within-error"]
    assert codes(decay, EstStep(problem_of(FRAME, DECAY + VALUES.replace("0.1", "0.1 FIX") + SAEM))) == []
    mixed = api.compare([decay, EstStep(decay.problem, method="focei")])
    assert "delta_ofv" not in mixed.table
    assert "one is the exact likelihood and the other is not" in mixed.diagnostics[0].message


def test_saem_and_imp_run_unchanged_and_say_what_was_run(here, capsys):
    steps = "METHOD=ITS NITER=0\n$EST METHOD=SAEM NBURN=500\n$EST METHOD=IMP EONLY=1 ISAMPLE=3000"
    edit("theo.ctl", "METHOD=0 POSTHOC", steps)
    edit("theo.ctl", "KA = THETA(1)*EXP(ETA(1))", "MU_1 = LOG(THETA(1))\n  KA = EXP(MU_1 + ETA(1))")
    assert nlmestep("run", "theo.ctl", "--threads", 1) == 0
    found, said = record("theo_results/theo.json"), capsys.readouterr().out
    assert (found["method"], found["requested"], found["converged"]) == ("exact", "imp", True)
    assert [(step["method"], step["requested"]) for step in found["steps"]][:2] == [
        ("focei", "its"),
        ("exact", "saem"),
    ]
    assert found["steps"][0]["ofv_error"] is None
    assert found["steps"][2]["iterations"]["evaluations"] == [0]
    # By product Gauss-Hermite quadrature of 31 nodes on each axis.
    assert found["ofv"] == pytest.approx(93.0466, abs=3 * found["ofv_error"] + 1e-3)
    for text in (said, (here / "theo_results/theo.lst").read_text()):
        assert "Exact Likelihood (run in place of SAEM)" in text

    fit = api.load_fit("theo_results")
    assert (fit.ofv, fit.ofv_error) == (found["ofv"], found["ofv_error"])
    phi, etas = pd.read_csv("theo_results/theo.phi", sep=r"\s+", skiprows=29), PostHocEta(fit)
    assert phi["PHI(1)"].to_numpy() == pytest.approx(etas["MEAN1"] + math.log(fit.point.x[0]), abs=1e-5)
    assert phi["PHI(2)"].to_numpy() == pytest.approx(etas["MEAN2"], abs=1e-5)
    assert phi["PHC(3,3)"].to_numpy() == pytest.approx(etas["VAR3"], rel=1e-5)


def test_an_interrupted_fit_goes_on_to_the_same_optimum(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    follow = Watcher.iteration

    def interrupt(watcher, iteration, ofv, x):
        follow(watcher, iteration, ofv, x)
        if 1250.8 < ofv < 1251.5 and x[0] > -1.8:  # on the exact likelihood, short of its minimum
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Watcher, "iteration", interrupt)
        assert nlmestep("run", TOENAIL, "--no-cov") == 130
    assert "--init" in capsys.readouterr().err
    assert nlmestep("run", TOENAIL, "--no-cov", "--init", "toenail_results/toenail.ext") == 0
    fit = api.load_fit("toenail_results")
    assert fit.converged and fit.ofv == pytest.approx(1250.7950, abs=2e-3)
    assert fit.iterations["ofv"].max() < 1251.5


def test_the_approximation_command_stores_its_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert nlmestep("approximation", TOENAIL) == 2
    assert nlmestep("approximation", TOENAIL, "--method", "laplace", "--quiet") == 0
    found = record("toenail_results/toenail.approximation.json")
    assert (found["difference"], found["exact_estimates"]["THETA1"]) == pytest.approx(
        (-2.2325, -1.618), abs=2e-3
    )


def test_chain_writes_starts_that_another_run_reads(here, capsys):
    edit(
        "theo.ctl",
        "METHOD=0 POSTHOC",
        "METHOD=CHAIN FILE=s.chn NSAMPLE=6 ISAMPLE=1 ISAMPEND=6 IACCEPT=0.2 DF=9",
    )
    edit("theo.ctl", "$COVARIANCE PRINT=ERS", "$EST METHOD=0 MAXEVAL=0")
    assert nlmestep("run", "theo.ctl") == 0
    best = record("theo_results/theo.json")
    sets = pd.read_csv("theo_results/s.chn", sep=r"\s+", skiprows=1, index_col=0).drop(columns="OBJ")
    assert sets["THETA2"].between(40, 60).all() and sets["OMEGA(2,1)"].nunique() == 6
    objectives = [InitStep("theo.ctl", init=row.to_dict()).ofv for _, row in sets.iterrows()]
    assert best["ofv"] == pytest.approx(min(objectives))

    edit("theo.ctl", "NSAMPLE=6 ISAMPLE=1 ISAMPEND=6", "NSAMPLE=0 ISAMPLE=4")
    assert nlmestep("run", "theo.ctl", "--out", "second") == 2
    assert "s.chn, which METHOD=CHAIN reads, was not found" in capsys.readouterr().err
    shutil.copy("theo_results/s.chn", here)
    assert EstStep(InitStep("theo.ctl")).ofv == pytest.approx(objectives[3])
    assert EstStep(InitStep("theo.ctl", init=sets.loc[2].to_dict())).ofv == pytest.approx(objectives[1])
