"""Small Bayesian fits, and a comparison of draws with a distribution that is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nlmestep import InitStep
from nlmestep.control import parse_control

pytest.importorskip("nutpie")

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def problem_of(text, **columns):
    head = f"$PROBLEM\n$INPUT {' '.join(columns)}\n$DATA none.csv\n"
    return InitStep(parse_control(head + text, Path("bayes.ctl")), data=pd.DataFrame(columns), threads=1)


def assert_follows(draws, cdf, effective=1000):
    """The share of the draws below five true quantiles, within four binomial errors of so many draws."""
    shares = (cdf(np.asarray(draws, dtype=float).ravel())[:, None] <= LEVELS).mean(axis=0)
    assert (abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / effective)).all(), shares


def cdf_on(grid, log_density):
    """By the trapezoid rule."""
    density = np.exp(log_density - log_density.max())
    areas = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid)))
    return lambda values: np.interp(values, grid, areas / areas[-1])


def codes(result):
    return [doubt.code for doubt in result.diagnostics]
