import math
from dataclasses import replace

import numpy as np
import pytest
from helpers.textbook import SAMPLE, codes, example, fit, logistic, normal, trees

from nlmestep import InputError, Likelihood, profile
from nlmestep.control.spec import Theta


@pytest.mark.parametrize(
    ("model", "from_r"),
    [
        (normal, [[9.711916753876, 14.35709890835], [24.76079016666, 68.6209155855]]),
        (logistic, [[-22.78655746399, -19.76378227077], [1.520099166247, 1.751323401113]]),
        (trees, [[-75.682262473, -40.293055364], [4.16683898976, 5.2494820163], [0.072648626, 0.6058538423]]),
    ],
)
def test_intervals_agree_with_r(model, from_r):
    result = profile(fit(model()))
    assert result.intervals.to_numpy() == pytest.approx(np.array(from_r), rel=1e-6)
    assert not result.diagnostics


def test_curve_is_the_closed_form():
    curve = profile(fit(normal()), "mu").curves["mu"]
    expected = 30 * np.log1p((curve["value"] - SAMPLE.mean()) ** 2 / SAMPLE.var())
    assert len(curve) > 8
    assert list(curve["rise"]) == pytest.approx(list(expected), abs=1e-7)


def test_open_at_a_bound_and_where_the_objective_levels_off():
    model = Likelihood(
        lambda p: (SAMPLE - 12 - p["a"] / (1 + p["a"])) ** 2 / 40, {"a": 1}, bounds={"a": (0, None)}
    )
    result = profile(fit(model))
    assert result.intervals.isna().all(axis=None)
    assert codes(result) == ["profile-open-ended"] * 2
    assert "bound" in result.diagnostics[0].message
    assert "levels off" in result.diagnostics[1].message


def test_better_optimum_is_reported_and_profiled():
    wells = Likelihood(lambda p: 2 * (p["a"] ** 2 - 1) ** 2 + p["a"], {"a": 1})
    local = fit(wells)
    result = profile(local, level=0.9)
    assert local.estimates["a"] > 0 > result.fit.estimates["a"]
    assert "better-optimum" in codes(result)
    lower = result.table.loc["a", "lower"]
    assert 2 * (lower**2 - 1) ** 2 + lower - result.fit.ofv == pytest.approx(2.705543, abs=1e-4)


def test_mixed_model_limit_is_confirmed_by_a_fit_with_the_parameter_fixed():
    found = example("theo_fo")
    result = profile(found, ["THETA2", "OMEGA(2,2)"])
    limit = result.table.loc["THETA2", "upper"]
    spec = found.problem.spec
    refit = fit(replace(spec, thetas=(spec.thetas[0], Theta(limit, fixed=True), spec.thetas[2])))
    assert refit.ofv - found.ofv == pytest.approx(3.841459, abs=1e-3)
    assert 0 < result.table.loc["OMEGA(2,2)", "lower"] < found.estimates["OMEGA(2,2)"]
    assert math.isfinite(result.table.loc["OMEGA(2,2)", "upper"])


def test_processes_give_the_same_intervals():
    found, done = example("normal_ml"), []
    parallel = profile(found, jobs=2, progress=lambda *counts: done.append(counts))
    assert parallel.table.equals(profile(found).table)
    assert done[-1] == (4, 4)


@pytest.mark.parametrize(("options", "message"), [({"names": "s2"}, "is fixed"), ({"level": 95}, "level")])
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        profile(fit(normal(fixed=["s2"])), **options)
