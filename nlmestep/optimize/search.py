"""A whole search: descents, each followed by the convergence test and if need be by a fresh start."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from itertools import islice

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.optimize import matrices
from nlmestep.optimize.descent import OPTIMIZERS
from nlmestep.optimize.false_convergence import (
    Creeping,
    crept_outwards,
    falls_at_bound,
    is_in_pit,
    runaway,
    slide_along_kink,
)
from nlmestep.optimize.objective import Derivatives, Domain, Objective, Value
from nlmestep.optimize.search_state import Iterate, OutOfEvaluations, Settings, Trial, Walk

TOLERANCE = 1e-4  # in −2 log L: the estimates are within a hundredth of a standard error of the optimum
_CORRECTIONS = 4


class Status(Enum):
    CONVERGED = "the gradient shows a minimum"
    KINK = "the gradients on the two sides of a kink show a minimum"
    RUNAWAY = "the objective has no finite optimum"
    PIT = "the objective falls without limit"
    STALLED = "no step lowers the objective, though the gradient says that one should"
    EXHAUSTED = "the limit on evaluations was reached"


@dataclass(frozen=True, eq=False)
class Outcome:
    slope: Derivatives  # at the last point
    status: Status
    remaining: float  # the predicted decrease there, in −2 log L
    path: tuple[Iterate, ...]
    evaluations: int
    failures: tuple[Value, ...]  # the trial points that had no value
    runaway: tuple[int, ...]  # the places in x that head for infinity


def search(
    objective: Objective,
    domain: Domain,
    start: Derivatives,
    settings: Settings,
    hessian: Floats | None = None,
) -> Outcome:
    """Minimises from `start`, where `hessian` is the caller's estimate with respect to x, if it has one."""
    with np.errstate(all="ignore"):
        walk = Walk(objective, domain, start, settings)
        try:
            status, remaining = _settle(walk, hessian) if len(walk.u) else (Status.CONVERGED, 0.0)
        except OutOfEvaluations:
            walk.recentre()
            status, remaining = Status.EXHAUSTED, _remaining(walk, matrices.fresh(walk))
        except Creeping:
            status, remaining = Status.RUNAWAY, 0.0  # the gains have dwindled
        escaping = (runaway(walk) or crept_outwards(walk)) if remaining <= TOLERANCE else ()
    status = Status.RUNAWAY if escaping else status
    return Outcome(
        walk.slope, status, remaining, tuple(walk.path), walk.evaluations, tuple(walk.failures), escaping
    )


def _settle(walk: Walk, hessian: Floats | None) -> tuple[Status, float]:
    """Descends until the verdict survives a fresh start of the objective's inner searches."""
    first = None if hessian is None else matrices.in_chart(walk, hessian)
    while True:
        verdict = _descend(walk, first)
        if not _improves_on_recheck(walk):
            return verdict
        first = None


def _descend(walk: Walk, first: Floats | None) -> tuple[Status, float]:
    """When a descent gains nothing, BFGS is tried from the true Hessian, and then a kink is looked for."""
    while True:
        gained, first = _gains(walk, walk.settings.optimizer, first), None
        if is_in_pit(walk) or falls_at_bound(walk):
            return Status.PIT, math.inf
        if (remaining := _tested(walk)) <= (TOLERANCE / 100 if gained else TOLERANCE):
            return Status.CONVERGED, remaining
        if gained:
            continue
        exact, iterations = matrices.differenced(walk), len(walk.path)
        if _gains(walk, "bfgs", exact):
            continue
        exact = exact if len(walk.path) == iterations else matrices.differenced(walk)
        if (remaining := _remaining(walk, exact)) <= TOLERANCE:
            return Status.CONVERGED, remaining
        before = walk.ofv
        remaining = slide_along_kink(walk, matrices.fresh(walk), TOLERANCE)
        if not _is_lower(walk, before):
            return Status.KINK if remaining <= TOLERANCE else Status.STALLED, remaining


def _tested(walk: Walk) -> float:
    """The predicted decrease by a matrix that owes nothing to the optimiser, whose memory may have misled it.

    Scores miss the curvature along which no unit differs from the others, so where they promise a
    decrease the curvature is measured: a few gradients, where the whole Hessian takes two a parameter.
    """
    matrix = matrices.fresh(walk, caution=1e-4)
    remaining = _remaining(walk, matrix)
    if remaining > TOLERANCE and walk.slope.curvature is None and walk.slope.scores is not None:
        for corrected in islice(matrices.corrections(walk, matrix), _CORRECTIONS):
            if (measured := _remaining(walk, corrected)) <= TOLERANCE / 100:
                return measured
    return remaining


def _gains(walk: Walk, optimizer: str, first: Floats | None) -> bool:
    before = walk.ofv
    OPTIMIZERS[optimizer](walk, first)
    walk.recentre()
    return _is_lower(walk, before)


def _is_lower(walk: Walk, before: float) -> bool:
    return before - walk.ofv > 0.1 * TOLERANCE * walk.dispersion + walk.rounding


def _improves_on_recheck(walk: Walk) -> bool:
    point = walk.objective.recheck(walk.slope.point)
    lower = walk.ofv - point.ofv > TOLERANCE * walk.dispersion
    return lower and walk.accept(Trial(0 * walk.u, point.ofv, point), math.nan)


def _remaining(walk: Walk, matrix: Floats) -> float:
    """The predicted decrease in −2 log L, apart from what rounding accounts for."""
    # Scores never promise more than the number of units, which the rounding of a huge objective would hide.
    excused = min(walk.rounding, 0.01 * walk.dispersion) if walk.slope.curvature is None else walk.rounding
    decrease = matrices.predicted_decrease(matrix, walk.gradient) - excused
    return 0.0 if decrease <= 0 else decrease / max(walk.dispersion, 1e-300)
