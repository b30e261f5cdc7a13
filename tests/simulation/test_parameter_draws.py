"""Replicates that draw their population parameters, and $SIMULATION's TRUE=PRIOR and BOOTSTRAP."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nlmestep import CovStep, EstStep, InputError, TabStep, forecast, simulate, sir
from nlmestep.jit.kernel import Kernel
from nlmestep.steps.further_problems import subproblems_after

LINE = """$PRED
A = THETA(1)
B = THETA(2)
W = OMEGA(1,1)
Y = A + B*TIME + ETA(1) + EPS(1)
$THETA 1 0.5
$OMEGA 1
$SIGMA 0.3
"""
EST = "$EST METHOD=1\n"
PRIOR = """$PRIOR NWPRI PLEV={level}
$THETAP 3 FIX 7 FIX
$THETAPV BLOCK(2) FIX 0.04 0.03 0.09
$OMEGAP 2 FIX
$OMEGAPD 12 FIX
$SIMULATION (3) TRUE=PRIOR
"""
ONE = pd.DataFrame({"ID": [1], "TIME": [4]})


def study():
    rng, data = (
        np.random.default_rng(1),
        pd.DataFrame({"ID": np.repeat(range(1, 41), 3), "TIME": [1, 2, 3] * 40}),
    )
    noise = rng.standard_normal(40).repeat(3) + 0.5 * rng.standard_normal(120)
    return data.assign(DV=1 + 0.5 * data["TIME"] + noise, ARM=1.0 * (data["ID"] > 30), SHARE=0.5)


def test_draws_have_the_covariance_of_the_estimates_and_compile_nothing(fit_of, monkeypatch):
    covariance, compiled, compile_ = CovStep(fit_of(LINE + EST, study())), [], Kernel.__init__
    monkeypatch.setattr(Kernel, "__init__", lambda *a, **k: compiled.append(compile_(*a, **k)))
    found = simulate(covariance.fit, 1500, data=ONE, items="A B W PRED ETA1", uncertainty=covariance)
    assert len(compiled) == 2  # the simulation and PRED
    names = ["THETA1", "THETA2", "OMEGA(1,1)"]
    np.testing.assert_allclose(found[["A", "B", "W"]].std(), covariance.se[names], rtol=0.06)
    np.testing.assert_allclose(found[["A", "B", "W"]].corr(), covariance.corr.loc[names, names], atol=0.08)
    np.testing.assert_allclose(found["PRED"], found["A"] + 4 * found["B"])
    assert stats.kstest(found["ETA1"] / np.sqrt(found["W"]), "norm").pvalue > 1e-3


def test_other_analyses_give_their_own_draws(fit_of):
    fit = fit_of(LINE + EST, study())
    sampled = sir(fit, 200)
    found = simulate(fit, 30, data=ONE, items="A B", uncertainty=sampled)
    assert set(zip(found["A"], found["B"], strict=True)) <= set(
        map(tuple, sampled.draws.iloc[:, :2].to_numpy())
    )
    with pytest.warns(UserWarning, match="4 replicates"):
        assert simulate(fit, 4, data=ONE, items="A", uncertainty="bootstrap")["A"].nunique() == 4
    for uncertainty, cause in [
        ("posterior", "no posterior"),
        ("wald", "no uncertainty"),
        (ONE, "no draws of"),
    ]:
        with pytest.raises(InputError, match=cause):
            simulate(fit, uncertainty=uncertainty)


def test_a_bayesian_fit_gives_its_posterior(problem_of):
    fit = EstStep(problem_of(LINE + EST, study().iloc[:30]), method="bayes", draws=100, seed=1)
    found = simulate(fit, 20, data=ONE, items="A", uncertainty="posterior")
    assert found["A"].nunique() > 10 and found["A"].isin(fit.posterior.draws["THETA1"]).all()
    assert forecast(fit, study().iloc[:3], samples=10).table.loc["ETA1"].notna().all()


def test_parameters_that_the_data_cannot_tell_apart_are_refused(fit_of):
    with pytest.raises(InputError, match="no standard error"):
        simulate(fit_of(LINE.replace("B*TIME", "B") + EST, study()), uncertainty="covariance")


def test_true_prior(problem_of):
    found = simulate(
        problem_of(LINE + PRIOR.format(level=0) + "ONLYSIM", study()), 1000, data=ONE, items="A B W"
    )
    np.testing.assert_allclose(found[["A", "B"]].mean(), [3, 7], atol=0.03)
    np.testing.assert_allclose(found[["A", "B"]].cov(), [[0.04, 0.03], [0.03, 0.09]], rtol=0.15)
    assert stats.kstest(12 * 2 / found["W"], stats.chi2(12).cdf).pvalue > 1e-3


def test_plev_truncates_the_prior(problem_of):
    found = simulate(
        problem_of(LINE + PRIOR.format(level=0.5) + "ONLYSIM", study()), 200, data=ONE, items="A B"
    )
    gaps = found[["A", "B"]].to_numpy() - [3, 7]
    distances = np.einsum("ri,ij,rj->r", gaps, np.linalg.inv([[0.04, 0.03], [0.03, 0.09]]), gaps)
    assert 0.9 < distances.max() / stats.chi2(2).median() <= 1


def test_a_fit_to_data_from_the_prior_simulates_from_its_estimates(fit_of):
    fit = fit_of(LINE + PRIOR.format(level=0.999) + EST, study())
    assert fit.estimates["THETA2"] == pytest.approx(7, abs=1)
    assert (simulate(fit, 3, data=ONE, items="B")["B"] == fit.estimates["THETA2"]).all()


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ("-1 STRAT=ARM", [30, 10]),
        ("20 STRAT=ARM NOREPLACE", [15, 5]),
        ("-1 STRAT=ARM STRATF=SHARE", [20, 20]),
    ],
)
def test_bootstrap_draws_subjects_with_their_observations(problem_of, options, sizes):
    problem = problem_of(f"{LINE}$SIM (1) SUBPROBLEMS=2 BOOTSTRAP={options}\n{EST}", study())
    problems = [problem, *subproblems_after(problem, problem.start.x)]
    first, second = (TabStep(EstStep(each, maxeval=0), "ID TIME ARM DV") for each in problems)
    assert (first["ARM"].value_counts().sort_index() // 3).tolist() == sizes and not first.equals(second)
    assert (
        first["DV"].tolist()
        == study()
        .set_index(["ID", "TIME"])["DV"][list(zip(first["ID"], first["TIME"], strict=True))]
        .tolist()
    )
    assert problem.model.n_units == sum(sizes) and (first["ID"].nunique() == sum(sizes)) == (
        "NOREPLACE" in options
    )


def test_bootstrap_without_estimation(problem_of):
    text = f"{LINE}$SIM (1) SUBPROBLEMS=3 BOOTSTRAP=5 ONLYSIM\n$TABLE ID DV IREP NOAPPEND FILE=drawn"
    problem = problem_of(text, study())
    [table], _ = problem.model.simulate(problem.start, problem.spec.tables)
    assert (
        table["IREP"].tolist() == np.repeat([1, 2, 3], 15).tolist() and table["DV"].isin(study()["DV"]).all()
    )
