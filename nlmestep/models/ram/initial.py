"""Giving the parameters their initial values, and the covariates their moments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nlmestep.base.arrays import Bools, Floats
from nlmestep.models.ram.objective import Wiring
from nlmestep.models.ram.sample import Sample
from nlmestep.models.ram.starts import guesses
from nlmestep.protocol.parameters import Parameters


def with_values(parameters: Parameters, values: Floats) -> Parameters:
    items = (
        replace(item, initial=float(value)) for item, value in zip(parameters.items, values, strict=True)
    )
    return replace(parameters, items=tuple(items))


def with_covariates(parameters: Parameters, wiring: Wiring, samples: Sequence[Sample]) -> Parameters:
    if not len(wiring.sampled):
        return parameters
    values, layout = np.array([item.initial for item in parameters.items]), wiring.layout
    rows, columns = layout.rows[wiring.sampled], layout.columns[wiring.sampled]
    for items, sample in zip(wiring.items, samples, strict=True):
        moments = np.where(layout.in_nu[wiring.sampled], sample.mean[rows], sample.covariance[rows, columns])
        values[items[wiring.sampled]] = moments
    return with_values(parameters, values)


def suggested_start(parameters: Parameters, wiring: Wiring, samples: Sequence[Sample]) -> Floats:
    """The user's own values, and for the rest what comes nearest to the guesses under the constraints."""
    given = parameters.start
    unknown, x = np.isnan(given), np.nan_to_num(given)
    known = parameters.expand(np.full(len(x), np.nan))[wiring.items]
    jacobian, offsets = np.concatenate(wiring.jacobians), parameters.expand(0 * x)[wiring.items]
    least = offsets - wiring.jacobians @ _least_squares(jacobian, offsets.ravel())
    wanted = [
        guesses(wiring.layout, *group) for group in zip(wiring.arrows, known, least, samples, strict=True)
    ]
    gaps = np.concatenate(wanted) - parameters.expand(x)[wiring.items].ravel()
    x[unknown] = _least_squares(jacobian[:, unknown], gaps)
    x = np.where(unknown, inside(parameters, x), x)
    intercepts = unknown & _only_on(wiring, wiring.layout.in_nu)
    if intercepts.any():
        x[intercepts] += _mean_step(parameters.expand(x), wiring, samples, intercepts)
    return np.where(unknown, inside(parameters, x), x)


def roomier(parameters: Parameters, wiring: Wiring, x: Floats, movable: Bools) -> Iterator[Floats]:
    """Points ever further from x towards a positive definite Σ: smaller covariances and loops."""
    layout = wiring.layout
    variances = movable & _only_on(wiring, layout.variances)
    covariances = movable & _only_on(wiring, layout.in_d & ~layout.variances)
    paths = movable & _only_on(wiring, layout.in_b)
    for attempt in range(1, 31):
        moved = np.where(covariances | (paths & (attempt > 2)), x / 2, x)
        moved = np.where(variances, np.where(x > 0, x * (2 if attempt > 1 else 1), 1.0), moved)
        yield (x := np.where(movable, inside(parameters, moved), x))


def _only_on(wiring: Wiring, arrows: Bools) -> Bools:
    """The free parameters that move none but these arrows."""
    return ~np.any(wiring.jacobians[:, ~arrows], axis=(0, 1))


def _mean_step(
    values: Floats, wiring: Wiring, samples: Sequence[Sample], intercepts: Bools
) -> Floats | float:
    """The means are linear in the intercepts, so one weighted regression fits them."""
    try:
        groups = wiring.implied(values)
    except np.linalg.LinAlgError:
        return 0.0
    designs, gaps = [], []
    for implied, J, sample in zip(groups, wiring.jacobians, samples, strict=True):
        a, _, c = implied.tangents
        weights = np.sqrt(sample.n / np.diag(sample.covariance))
        designs.append(weights[:, None] * (a * c) @ J[:, intercepts])
        gaps.append(weights * (sample.mean - implied.mu))
    return _least_squares(np.concatenate(designs), np.concatenate(gaps))


def _least_squares(design: Floats, target: Floats) -> Floats:
    """By the normal equations, with a trace of ridge for what the design leaves open."""
    products = design.T @ design
    ridge = np.diag(1e-10 * np.diag(products) + 1e-300)
    return np.linalg.solve(products + ridge, design.T @ target).astype(float)


def inside(parameters: Parameters, x: Floats) -> Floats:
    """Values on or beyond a bound, moved a little within it."""
    free = [parameters.items[i] for i in parameters.free]
    lower, upper = np.array([item.lower for item in free]), np.array([item.upper for item in free])
    size = np.maximum(abs(x), abs(np.clip(x, lower, upper)))
    margin = 0.1 * np.minimum(np.where(size > 0, size, 1.0), upper - lower)
    return np.where(x <= lower, lower + margin, np.where(x >= upper, upper - margin, x))
