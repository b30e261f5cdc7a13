"""Several starts, on objectives whose optima are known without a search of ours."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers.population import problem_of
from helpers.workspace import nlmestep, record
from scipy.optimize import minimize_scalar

from nlmestep import EstStep, InitStep, InputError, LeastSquares, Likelihood, load_fit
from nlmestep.steps.flip_flop import is_flip_flop
from nlmestep.steps.multistart import _preferred

TIMES = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
ORAL = """$PRED
KA = THETA(1)*EXP(ETA(1))
V = THETA(2)*EXP(ETA(2))
K = THETA(3)*EXP(ETA(3))/V
F = 100/V*KA/(KA - K)*(EXP(-K*TIME) - EXP(-KA*TIME))
Y = F + F*EPS(1)
$OMEGA 0.1 0.1 0.1
$SIGMA 0.02
$ESTIMATION METHOD=COND INTER
"""


def bateman(ka, v, k):
    return 100 / v * ka / (ka - k) * (np.exp(-k * TIMES) - np.exp(-ka * TIMES))


def oral(thetas, truth=(1.2, 20, 3)):
    rng = np.random.default_rng(3)
    ka, v, cl = np.array(truth)[:, None, None] * np.exp(0.3 * rng.standard_normal((3, 30, 1)))
    y = bateman(ka, v, cl / v) * (1 + 0.1 * rng.standard_normal((30, len(TIMES))))
    data = pd.DataFrame({"ID": np.repeat(range(1, 31), len(TIMES)), "TIME": np.tile(TIMES, 30)})
    return problem_of(f"{ORAL}$THETA {thetas}", data.assign(DV=y.ravel()))


def codes(fit):
    return [doubt.code for doubt in fit.diagnostics]


@pytest.mark.parametrize("thetas", ["(0,0.3) (0,4.5) (0,12)", "(0,0.3) (0,4.5) (0,5)"])
def test_a_rough_start_does_not_end_with_absorption_and_elimination_exchanged(thetas):
    good, rough = EstStep(oral("(0,1) (0,22) (0,3)")), oral(thetas)
    assert good.optima is None and good.estimates["THETA2"] == pytest.approx(20, rel=0.15)
    single, fit = EstStep(rough, starts=1), EstStep(rough)
    assert single.converged and single.ofv > good.ofv + 5 and single.estimates["THETA2"] < 5
    assert fit.converged and fit.ofv == pytest.approx(good.ofv, abs=1e-5)
    [doubt] = [doubt for doubt in fit.diagnostics if doubt.code == "several-optima"]
    assert f"{single.ofv:.3f}"[:-1] in doubt.message


@pytest.mark.parametrize(("limit", "is_exchanged"), [(1000.0, False), (1.0, True)])
def test_a_flip_flop_is_taken_unasked_only_if_it_is_much_better(monkeypatch, limit, is_exchanged):
    monkeypatch.setattr("nlmestep.steps.multistart._BETTER_FLIP_FLOP", limit)
    fit = EstStep(oral("(0,0.6) (0,80) (0,8)", truth=(0.15, 20, 24)))
    ka, v, cl = fit.estimates.iloc[:3]
    assert (ka < cl / v) == is_exchanged and "several-optima" in codes(fit)
    assert (fit.ofv < fit.optima["ofv"].min() + 0.01) == is_exchanged


@pytest.mark.parametrize(
    ("first", "usual", "chosen"),
    [(100, 92, 92), (200, 92, 92), (200, 115, 90), (100, 99.8, None), (115, 115, 90)],
)
def test_a_flip_flop_has_to_beat_the_best_other_optimum(monkeypatch, first, usual, chosen):
    """Each point is its own objective, and the flip-flop is at 90."""

    def at(ofv):
        return SimpleNamespace(x=ofv, ofv=ofv)

    monkeypatch.setattr("nlmestep.steps.multistart.is_flip_flop", lambda model, point: point.ofv == 90)
    model = SimpleNamespace(evaluate=at, dispersion=lambda point: 1.0)
    minimum = SimpleNamespace(point=at(first), converged=True)
    found = _preferred(model, [at(90), at(usual), at(first)], minimum, is_asked=False)
    assert (found and found.ofv) == chosen


@pytest.mark.parametrize(
    ("volumes", "is_exchanged"),
    [("V1 = 1\nV2 = 100", True), ("VC = 100\nV2 = 1", False), ("V2 = 1\nV3 = 100", True)],
)
def test_a_flip_flop_is_judged_by_the_central_volume(volumes, is_exchanged):
    code = f"$PRED\nKA = THETA(1)\nCL = 2\n{volumes}\nY = KA + ETA(1) + EPS(1)\n$THETA 1\n$OMEGA 1\n$SIGMA 1"
    problem = problem_of(code, pd.DataFrame({"ID": [1, 1, 2, 2], "DV": [1.0, 2.0, 0.5, 1.5]}))
    assert is_flip_flop(problem.model, problem.start) == is_exchanged


def test_a_rough_start_that_is_too_costly_to_check_is_named(monkeypatch):
    monkeypatch.setattr("nlmestep.steps.multistart._AFFORDABLE", 1000)
    fit = EstStep(oral("(0,0.3) (0,4.5) (0,12)"))
    assert fit.optima is None and "rough-start" in codes(fit)


def test_the_exact_search_starts_from_the_best_optimum_of_its_approximation(monkeypatch):
    rough = oral("(0,0.3) (0,4.5) (0,12)")
    fit = EstStep(rough, method="exact")
    assert fit.converged and fit.estimates["THETA2"] == pytest.approx(20, rel=0.15)
    [doubt] = fit.diagnostics
    assert doubt.code == "several-optima" and "FOCE approximation" in doubt.message
    monkeypatch.setattr("nlmestep.steps.multistart._AFFORDABLE", 1000)
    unchecked = EstStep(rough, method="exact")
    assert unchecked.estimates["THETA2"] < 5 and codes(unchecked) == ["rough-start"]


def test_an_exact_tie_is_listed_as_two_optima_whatever_the_number_of_jobs():
    y = bateman(1.0, 20, 0.3) + 0.02 * np.cos(np.arange(len(TIMES)))
    initial = {"ka": 0.8, "v": 15, "k": 0.4}
    model = LeastSquares(lambda p: y - bateman(**p), initial, bounds=dict.fromkeys(initial, (0, None)))
    fit = EstStep(InitStep(model), starts=10)
    first, second = fit.optima.iloc[0], fit.optima.iloc[1]
    assert first["ofv"] == pytest.approx(second["ofv"], rel=1e-3) and first["ka"] > first["k"]
    exchanged = [first["k"], first["v"] * first["k"] / first["ka"], first["ka"]]
    assert list(second[["ka", "v", "k"]]) == pytest.approx(exchanged, rel=1e-2)
    assert "several-optima" in codes(fit) and fit.optima["times found"].sum() <= 10
    pd.testing.assert_frame_equal(EstStep(InitStep(model), starts=10, jobs=2).optima, fit.optima)


def test_a_ridge_is_one_optimum():
    model = LeastSquares(lambda p: np.array([2.0, 3.0, 4.0]) - p["a"] - p["b"], {"a": 1, "b": 1})
    assert list(EstStep(InitStep(model), starts=6).optima["times found"]) == [6]


def test_the_lower_of_two_wells_is_found():
    def wells(x):
        return 4 * (x**2 - 4) ** 2 + 3 * x

    problem = InitStep(Likelihood(lambda p: np.array([wells(p["x"])]), {"x": 1.0}))
    lowest = minimize_scalar(wells, bounds=(-3, 0), method="bounded").x
    assert EstStep(problem).estimates["x"] > 0
    assert EstStep(problem, starts=12).estimates["x"] == pytest.approx(lowest, abs=1e-4)


def test_the_optima_are_printed_stored_and_loaded(folder, capsys):
    assert nlmestep("run", "theo.ctl", "--starts", 4, "--jobs", 1) == 0
    assert "times found" in capsys.readouterr().out
    stored = record("theo_results/theo.json")
    assert stored["steps"][-1]["optima"]["ofv"][0] == pytest.approx(stored["ofv"], abs=0.05)
    assert list(load_fit("theo_results").optima["ofv"]) == stored["steps"][-1]["optima"]["ofv"]


@pytest.mark.parametrize(("options", "cause"), [({"starts": 0}, "starts is 0"), ({"maxeval": 0}, "no step")])
def test_starts_that_cannot_be_followed_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        EstStep(oral("(0,1) (0,22) (0,3)"), **{"starts": 3} | options)


def test_a_theta_without_an_initial_value_gets_a_searched_one():
    problem = oral("(0,1.2) (0,,10000) (0,3)")
    assert 8 < problem.start.x[1] < 50  # the truth is 20, and the middle of the bounds 5,000
    assert problem.ofv < oral("(0,1.2) (0,5000) (0,3)").ofv
