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
from nlmestep.protocol.model import Model, Point
from nlmestep.steps.minimise import Minimum, minimise

_EVALUATIONS, _EVALUATIONS_EACH = 200, 20  # for the approximation: in all, and for each parameter
_DIGITS = 2  # to which it is minimised, which is to 1e-4 in −2 log L
# The share of the way back to the start. It lifts a variance that only the approximation takes to zero.
_RETREAT = 1e-3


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
    best, taken = start, 0
    for count in filter(lambda count: count > 1, counts):
        point = model.evaluate(path[count - 1].x + _RETREAT * (start.x - path[count - 1].x))
        if point.ofv < best.ofv:
            best, taken = point, count

    def numbered_on(iteration: int, ofv: float, x: Floats) -> None:
        if progress:
            progress(taken + iteration, ofv, x)

    found = minimise(model, best, step, progress=numbered_on)
    if not taken:
        return found
    later = (replace(at, evaluations=at.evaluations + path[taken - 1].evaluations) for at in found.path)
    return replace(found, path=(first, *path[1:taken], *later))
