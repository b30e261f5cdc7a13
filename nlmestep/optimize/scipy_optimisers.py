"""SciPy's optimisers, made to move a walk so that they keep a path and face the same test as ours."""

from __future__ import annotations

import math

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.optimize import matrices
from nlmestep.optimize.search_state import Walk


class _Failed(Exception):
    """Stops L-BFGS-B, whose line search cannot step back from a point that has no value."""


def nelder_mead(walk: Walk, first: Floats | None) -> None:
    from scipy.optimize import minimize

    origin, scale, size = walk.u, _scale(walk, first), len(walk.u)

    def value(v: Floats) -> float:
        trial = walk.attempt(origin + scale * v - walk.u)
        if trial.ofv < walk.ofv:
            walk.accept(trial, math.nan)
        return trial.ofv

    options = {
        "initial_simplex": np.vstack([np.zeros(size), np.eye(size)]),
        "adaptive": size > 2,
        "xatol": math.inf,
        "fatol": 0.01 * walk.settings.aim * walk.dispersion + walk.rounding,
        "maxfev": 400 * size,  # by then the simplex has usually collapsed, and a new one does better
    }
    minimize(value, np.zeros(size), method="Nelder-Mead", options=options)


def lbfgsb(walk: Walk, first: Floats | None) -> None:
    scale = _scale(walk, first)
    for shrinkage in 0.25 ** np.arange(15):
        try:
            return _lbfgsb_within(walk, scale, shrinkage * walk.chart.reach(walk.u) / scale)
        except _Failed:
            continue


def _lbfgsb_within(walk: Walk, scale: Floats, box: Floats) -> None:
    from scipy.optimize import minimize

    origin, unit = walk.u, walk.dispersion or 1.0

    def value_and_gradient(v: Floats) -> tuple[float, Floats]:
        u = origin + scale * v
        trial = walk.attempt(u - walk.u)
        if (slope := walk.differentiate(trial)) is None:
            raise _Failed
        if trial.ofv < walk.ofv:
            walk.move(trial.step, slope, math.nan)
        return trial.ofv / unit, slope.gradient @ walk.chart.jacobian(u) * scale / unit

    options = {"ftol": 1e-15, "gtol": 0.1 * math.sqrt(walk.settings.aim), "maxcor": 30}
    bounds = np.column_stack([-box, box])
    minimize(value_and_gradient, 0 * box, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def _scale(walk: Walk, first: Floats | None) -> Floats:
    """About a standard error of each coordinate: both methods expect all to be of a size."""
    matrix, sizes = matrices.guide(walk) if first is None else first, walk.chart.sizes(walk.u)
    return np.clip(np.sqrt(walk.dispersion / abs(np.diag(matrix))), 1e-8 * sizes, sizes / 2)
