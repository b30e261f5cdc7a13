"""A subject that a resample repeats is computed once, but only where its inputs are the same."""

import numpy as np
from helpers.predpp import control, records
from pytest import approx

from nlmestep import InitStep
from nlmestep.models.mixed.engine import Tasks


def test_only_equal_neighbours_are_left_out():
    tasks = Tasks(np.array([0, 0, 0, 1, 1, 2, 2]), np.array([1.0, 1, 1, 1, 2, 1, 1]))
    starts = np.array([[0.0, 1], [0, 1], [0, 2], [0, 2], [0, 2], [0, 2], [0, 2]])
    new, places = tasks.without_repeats(None, starts)
    assert new.tolist() == [0, 2, 3, 4, 5]
    assert places.tolist() == [0, 0, 1, 2, 3, 4, 4]
    assert tasks[new].without_repeats(starts[new]) is None


def test_a_resample_has_the_objectives_and_scores_of_its_subjects():
    data = records(*({"ID": i // 2 + 1, "TIME": i % 2, "DV": dv} for i, dv in enumerate([1, 2, 4, 3, 9, 7])))
    code = "$PRED\nY=THETA(1)*EXP(ETA(1))*(1 + EPS(1))"
    problem = InitStep(control(code, [3], "$OMEGA 0.3\n$SIGMA 0.1\n$ESTIMATION METHOD=1 INTER"), data=data)
    units = np.array([0, 0, 1, 2, 2, 2])
    model = problem.model.resample(units)
    point = model.evaluate(problem.start.x)
    assert point.unit_ofv == approx(problem.start.unit_ofv[units])
    assert model.differentiate(point).scores == approx(
        problem.model.differentiate(problem.start).scores[units]
    )
