"""The search of a costly objective, begun on its cheap approximation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError
from nlmestep.control.spec import Estimation
from nlmestep.optimize.search_state import Iterate, Progress
from nlmestep.optimize.transform import admits
from nlmestep.protocol.model import Model, Point, Slope
from nlmestep.steps.minimise import Minimum, domain_of, minimise

_EVALUATIONS, _EVALUATIONS_EACH = 200, 20  # for the approximation: in all, and for each parameter
_DIGITS = 2  # to which it is minimised, which is to 1e-4 in −2 log L
# The share of the way back to the start. It lifts a variance that only the approximation takes to zero.
_RETREAT = 1e-3
_WIDTH = 1e-3  # of a difference, in standard errors


def minimise_by_way_of(
    approximation: Model, model: Model, start: Point, step: Estimation, progress: Progress | None
) -> Minimum:
    """The path begins with the iterations on the approximation, and its objective, if they were of use."""
    first = Iterate(start.x, start.ofv, np.full(len(start.x), math.nan), math.nan, 1)
    path: Sequence[Iterate] = ()
    counts: list[int] = []  # of the iterations up to each point that may be the start
    with suppress(InputError):  # then the exact search has to go all the way
        limit = min(step.maxeval or math.inf, _EVALUATIONS + _EVALUATIONS_EACH * len(start.x))
        rough = replace(step, maxeval=int(limit), digits=_DIGITS)
        ending = minimise(approximation, start.x, rough, progress=progress)
        path, counts = ending.path, [len(ending.path)]
        # An approximation can lead astray, and then a point on its way may be better than its end.
        counts += [] if ending.converged and not ending.diagnostics else [len(path) // 2]
    best, taken, hessian = start, 0, None
    for count in filter(lambda count: count > 1, counts):
        point = model.evaluate(path[count - 1].x + _RETREAT * (start.x - path[count - 1].x))
        if point.ofv < best.ofv:
            best, taken = point, count
    if taken and taken == len(path) and ending.converged:
        hessian = _hessian(approximation, ending.slope)

    def numbered_on(iteration: int, ofv: float, x: Floats) -> None:
        if progress:
            progress(taken + iteration, ofv, x)

    found = minimise(model, best, step, hessian=hessian, progress=numbered_on)
    if not taken:
        return found
    later = (replace(at, evaluations=at.evaluations + path[taken - 1].evaluations) for at in found.path)
    return replace(found, path=(first, *path[1:taken], *later))


def _hessian(model: Model, slope: Slope) -> Floats | None:
    """By one-sided differences of the gradient, which are good enough to steer by."""
    assert slope.scores is not None
    x, domain, columns = slope.point.x, domain_of(model.parameters), []
    with np.errstate(all="ignore"):
        sizes = np.fmin(2 / np.linalg.norm(slope.scores, axis=0), np.maximum(abs(x), abs(domain.typical)))
    for step in np.diag(_WIDTH * np.where(sizes > 0, sizes, 1.0)):
        step = step if admits(domain, x + step) else -step
        point = model.evaluate(x + step, slope) if admits(domain, x + step) else None
        if not (point and math.isfinite(point.ofv)):
            return None
        columns.append((model.differentiate(point).gradient - slope.gradient) / step.sum())
    hessian = np.array(columns)
    return (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else None
