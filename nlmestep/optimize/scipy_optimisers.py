"""SciPy's optimisers, made to move a search so that they keep a path and face the same test as ours."""

import math

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.optimize import matrices
from nlmestep.optimize.search_state import SearchState


class _Failed(Exception):
    """Stops L-BFGS-B, whose line search cannot step back from a point that has no value."""


def nelder_mead(state: SearchState, first: Floats | None) -> None:
    from scipy.optimize import minimize

    origin, scale, size = state.u, _scale(state, first), len(state.u)

    def value(v: Floats) -> float:
        trial = state.attempt(origin + scale * v - state.u)
        if trial.ofv < state.ofv:
            state.accept(trial, math.nan)
        return trial.ofv

    options = {
        "initial_simplex": np.vstack([np.zeros(size), np.eye(size)]),
        "adaptive": size > 2,
        "xatol": math.inf,
        "fatol": 0.01 * state.settings.aim * state.dispersion + state.rounding,
        "maxfev": 400 * size,  # by then the simplex has usually collapsed, and a new one does better
    }
    minimize(value, np.zeros(size), method="Nelder-Mead", options=options)


def lbfgsb(state: SearchState, first: Floats | None) -> None:
    scale = _scale(state, first)
    for shrinkage in 0.25 ** np.arange(15):
        try:
            return _lbfgsb_within(state, scale, shrinkage * state.transform.reach(state.u) / scale)
        except _Failed:
            continue


def _lbfgsb_within(state: SearchState, scale: Floats, box: Floats) -> None:
    from scipy.optimize import minimize

    origin, unit = state.u, state.dispersion or 1.0

    def value_and_gradient(v: Floats) -> tuple[float, Floats]:
        u = origin + scale * v
        trial = state.attempt(u - state.u)
        if (slope := state.differentiate(trial)) is None:
            raise _Failed
        if trial.ofv < state.ofv:
            state.move(trial.step, slope, math.nan)
        return trial.ofv / unit, slope.gradient @ state.transform.jacobian(u) * scale / unit

    options = {"ftol": 1e-15, "gtol": 0.1 * math.sqrt(state.settings.aim), "maxcor": 30}
    bounds = np.column_stack([-box, box])
    minimize(value_and_gradient, 0 * box, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def _scale(state: SearchState, first: Floats | None) -> Floats:
    """About a standard error of each coordinate: both methods expect all to be of a size."""
    matrix, sizes = matrices.guide(state) if first is None else first, state.transform.sizes(state.u)
    return np.clip(np.sqrt(state.dispersion / abs(np.diag(matrix))), 1e-8 * sizes, sizes / 2)
