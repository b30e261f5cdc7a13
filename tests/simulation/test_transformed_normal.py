"""The draws of $PRIOR TNPRI keep within their ranges, and have the earlier covariance where it is small."""

import numpy as np
import pytest

from nlmestep.base.errors import Location
from nlmestep.compiler.parameter_layout import layout_of
from nlmestep.control import parse_control
from nlmestep.control.spec import TransformedNormal
from nlmestep.simulation.admissible import is_admissible
from nlmestep.simulation.transformed_normal import sampler_of

TEXT = "$PROBLEM\n$PRED Y=1\n$THETA 1 (0,1) (-1,1,2) (-INF,1,3) 7\n$OMEGA BLOCK(2) 1 .1 1"
PARAMETERS = layout_of(parse_control(TEXT, "a.ctl")).parameters
SHARED = [0, 1, 2, 3, 5, 6, 7]  # the fifth theta is new
ESTIMATES = (-2.0, 3.0, 1.5, 2.0, 0.4, -0.2, 0.3)


def draws(variance, level):
    covariance = variance * (0.5 + 0.5 * np.eye(7))
    prior = TransformedNormal(tuple(PARAMETERS.names[i] for i in SHARED), ESTIMATES, covariance.tolist())
    draw, generator = (
        sampler_of(prior, level, PARAMETERS, PARAMETERS.start, Location("a")),
        np.random.default_rng(1),
    )
    return np.array([draw(generator) for _ in range(3000)]), covariance


def test_small_errors_come_back():
    found, covariance = draws(1e-6, 1.0)
    assert found[:, SHARED].mean(axis=0) == pytest.approx(ESTIMATES, abs=1e-4)
    assert np.cov(found[:, SHARED].T) == pytest.approx(covariance, abs=1e-7)  # 4 SE
    assert set(found[:, 4]) == {7}


def test_large_ones_stay_admissible_and_plev_trims_its_share():
    found, _ = draws(0.1, 0.8)
    trimmed = np.isnan(found[:, 0])
    assert trimmed.mean() == pytest.approx(0.2, abs=0.03)
    assert all(is_admissible(PARAMETERS, x) for x in found[~trimmed][:300])
