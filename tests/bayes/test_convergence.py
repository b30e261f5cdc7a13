"""Posteriors that cannot be trusted are reported as such."""

import numpy as np
import pandas as pd
import pytest
from helpers.posteriors import codes, problem_of

from nlmestep import RAM, EstStep, InitStep, InputError, LeastSquares, Posterior
from nlmestep.bayes import convergence, requirements, rounds
from nlmestep.bayes.priors import Flat, Priors
from nlmestep.protocol.parameters import Parameter, Parameters


def posterior_of(x, diverging=None):
    items = (Parameter("A", 0.0), Parameter("B", 0.0))
    objective = (x**2).sum(axis=2, keepdims=True)
    arrays = {
        "x": x,
        "diverging": np.zeros(x.shape[:2], dtype=bool) if diverging is None else diverging,
        "convergence": convergence.statistics_of(np.concatenate([x, objective], axis=2)),
    }
    return Posterior(arrays, Priors(Parameters(items), tuple(Flat((item,)) for item in items)))


@pytest.fixture
def x():
    return np.random.default_rng(3).normal(size=(4, 1000, 2))


def test_independent_draws_pass(x):
    posterior = posterior_of(x)
    assert convergence.verdict_of(posterior)[0] and not list(convergence.doubts_about(posterior, ""))
    assert posterior.arrays["convergence"][:2, :2] == pytest.approx(4000, rel=0.15)


@pytest.mark.parametrize("change", [lambda b: b + 1, lambda b: 3 * b, lambda b: 0 * b])
def test_one_chain_that_differs_in_place_or_spread(x, change):
    x[2, :, 1] = change(x[2, :, 1])
    assert convergence.verdict_of(posterior_of(x)) == (False, "the chains disagree")
    doubt = next(convergence.doubts_about(posterior_of(x), ""))
    assert doubt.code == "chains-disagree" and "B (" in doubt.message and "A (" not in doubt.message


def test_a_divergence_is_placed(x):
    [doubt] = convergence.doubts_about(posterior_of(x, x[..., 1] < -2.5), "")
    assert doubt.code == "divergent-transitions" and "at low B." in doubt.message


@pytest.fixture
def short_chains(monkeypatch):
    monkeypatch.setattr(rounds, "_LEAST_DRAWS", 50)


def test_a_model_that_fails_within_its_posterior(short_chains):
    text = """$PRED Y = THETA(1)**2 + SQRT(THETA(1) + 0.5)*1E-9
        $THETA (-9, 1, 9)
        $ESTIMATION METHOD=NUTS -2LL NITER=200"""
    fit = EstStep(problem_of(text, DV=[0.0]))
    [doubt] = [doubt for doubt in fit.diagnostics if doubt.code == "divergent-transitions"]
    assert fit.converged is False and "round 2" in fit.posterior.sampler
    assert "low THETA1" in doubt.message and "On some, " in doubt.message
    assert fit.posterior.draws["THETA1"].min() >= -0.5


def test_too_few_subjects_for_a_flat_prior(short_chains):
    text = "$PRED Y = THETA(1) + ETA(1) + EPS(1)\n$THETA 1\n$OMEGA 1\n$SIGMA 1 FIX\n$ESTIMATION METHOD=NUTS"
    fit = EstStep(problem_of(text, ID=[1, 2], DV=[1.0, 4.0]), draws=200)
    assert fit.converged is False and "improper-prior" in codes(fit)
    assert "probably is" in fit.diagnostics[codes(fit).index("improper-prior")].message


def test_what_has_no_likelihood_is_refused():
    rows = pd.DataFrame(np.random.default_rng(4).integers(0, 3, (60, 3)), columns=list("abc"))
    for model in (
        LeastSquares(lambda p: rows["a"].to_numpy() - p["m"], {"m": 1.0}),
        RAM("a ~ b", rows, cluster="c"),
        RAM("a ~~ b", rows, ordered=["a", "b"]),
    ):
        with pytest.raises(InputError, match=r"does not suit|no likelihood"):
            InitStep(model, method="bayes")


def test_the_refusal_names_the_extra(monkeypatch):
    monkeypatch.setattr(requirements, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"nlmestep\[bayes\]"):
        problem_of("$PRED Y = THETA(1)**2\n$THETA 1\n$ESTIMATION METHOD=BAYES -2LL", DV=[0.0])
