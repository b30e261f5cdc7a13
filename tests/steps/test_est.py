from dataclasses import replace

import numpy as np
import pytest
from helpers.population import decays, problem_of
from helpers.textbook import GIRTH, HEIGHT, ROOT, SAMPLE, VOLUME, codes, example, fit, normal

from nlmestep import EstStep, InitStep, InputError
from nlmestep.base.errors import Location
from nlmestep.control.spec import Estimation, Spec
from nlmestep.steps.options import override


def test_newton_follows_the_textbook_path():
    expected = [
        [11, 16],
        [11.66624890165, 21.69560006624],
        [11.92099060435, 28.38335195889],
        [12.0096203101, 34.6061190973],
        [12.03176974737, 38.41342687448],
        [12.03443527542, 39.43133323578],
        [12.03450772658, 39.48814242074],
    ]
    path = example("normal_ml").iterations
    assert path[["THETA1", "THETA2"]].to_numpy()[:7] == pytest.approx(np.array(expected), rel=1e-6)
    assert (path["step"][1:] == 1).all()
    assert path["gradient:THETA1"][0] == pytest.approx(-2 * (SAMPLE - 11).sum() / 16)


def test_bhhh_takes_steps_longer_than_one():
    found = example("regression_bhhh")
    coefficients, rss, *_ = np.linalg.lstsq(np.column_stack([np.ones(31), GIRTH, HEIGHT]), VOLUME)
    assert found.converged
    assert list(found.estimates[:4]) == pytest.approx([*coefficients, np.sqrt(rss[0] / 31)], rel=1e-5)
    assert found.iterations["step"].max() > 1


@pytest.mark.parametrize(
    ("name", "from_r"),
    [
        ("logistic_ml", [-21.22639490517, 1.631968348228]),
        ("logistic_ls", [-20.14594841363, 1.552696749664]),
        ("thurstone_ml", [-0.66450867257, -0.20252148817, 0.23353637962, 0.04164934909]),
        ("thurstone_ls", [-0.67725421946, -0.19946495324, 0.22916764556, 0.03584059238]),
    ],
)
def test_examples(name, from_r):
    assert list(example(name).estimates[: len(from_r)]) == pytest.approx(from_r, rel=1e-5)


def test_maxeval_zero_evaluates_only():
    found = fit(normal(), maxeval=0)
    assert (found.converged, found.ofv, len(found.iterations)) == (None, found.problem.ofv, 1)


def test_maxeval_limits_the_search():
    found = fit(normal(), maxeval=3)
    assert found.converged is False
    assert found.ofv < found.problem.ofv
    assert found.iterations["evaluations"].max() <= 3
    assert codes(found) == ["evaluation-limit"]


def test_steps_follow_each_other():
    problem = InitStep(normal())
    steps = (Estimation(maxeval=3), Estimation(optimizer="newton"))
    found = EstStep(replace(problem, spec=replace(problem.spec, steps=steps)))
    assert (found.previous.converged, found.converged) == (False, True)
    assert found.iterations["ofv"][0] == found.previous.ofv


def test_progress_sees_every_iteration_and_may_interrupt():
    seen = []
    found = fit(normal(), progress=lambda iteration, ofv, x: seen.append((iteration, ofv)))
    assert seen == list(found.iterations["ofv"].items())

    def interrupt(iteration, ofv, x):
        if iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(normal(), progress=interrupt)


def test_method_replaces_every_step_and_keeps_the_last_ones_options():
    steps = (Estimation("hybrid", maxeval=5), Estimation("imp", response="-2ll", maxeval=77))
    spec = Spec(Location("run.ctl"), steps=steps)
    assert override(spec, method="Laplace").steps == (Estimation("laplace", response="-2ll", maxeval=77),)
    with pytest.raises(InputError, match="HYBRID is not supported"):
        override(spec)


@pytest.mark.parametrize("options", [{"optimizer": "adam"}, {"maxeval": -1}, {"method": "focei"}])
def test_bad_options(options):
    with pytest.raises(InputError):
        fit(normal(), **options)


@pytest.mark.parametrize(
    "start",
    [
        {"THETA2": 3, "THETA3": 0.02},
        {"THETA2": 500, "SIGMA(1,1)": 1e-4, "SIGMA(2,2)": 1e-3},
        {"THETA1": 10, "THETA2": 5, "THETA3": 0.5, "SIGMA(1,1)": 1e-3},
    ],
)
def test_mixed_model_from_poor_starts(start):
    found = EstStep(InitStep(ROOT / "controlfiles/theo_focei.ctl", init=start))
    assert found.converged
    assert found.ofv == pytest.approx(92.83087, abs=1e-4)  # NONMEM's
    assert len(found.iterations) < 80


def test_only_a_problem_is_estimated():
    with pytest.raises(InputError, match="not a Likelihood"):
        EstStep(normal())


@pytest.mark.parametrize("options", [{"maxeval": 0}, {"maxeval": 0, "method": "focei", "optimizer": "bfgs"}])
def test_an_evaluation_does_not_search_for_the_modes_again(options):
    code = "$PRED Y = THETA(1)*EXP(ETA(1) - 0.3*TIME)*(1 + EPS(1))\n$THETA 9\n$OMEGA 0.1\n$SIGMA 0.1\n"
    problem = problem_of(f"{code}$EST METHOD=1 INTER", decays())
    assert EstStep(problem, **options).point is problem.start
    assert EstStep(problem, maxeval=0, method="foce").ofv != pytest.approx(problem.ofv)
