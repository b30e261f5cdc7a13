"""Step rules. Each moves a walk downhill with a direction's matrix, or says that it could not.

A trial point where the objective or its derivatives fail only ever leads to a shorter step.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.optimize import matrices
from nlmestep.optimize.search_state import Trial, Walk

_SUFFICIENT = 1e-4  # the share of the decrease promised by the gradient that a step must deliver
_MAX_TRIALS = 40


class StepRule(Protocol):
    def __call__(self, walk: Walk, matrix: Floats) -> bool: ...


class Halving:
    def __call__(self, walk: Walk, matrix: Floats) -> bool:
        step = matrices.step_within_reach(walk, matrix)
        for multiple in 0.5 ** np.arange(_MAX_TRIALS):
            trial = walk.attempt(multiple * step)
            if _is_sufficient(walk, trial) and walk.accept(trial, multiple):
                return True
            if _is_hopeless(walk, trial):
                break
        return False


class LineSearch:
    """Parabolas through values alone, which cost far less than gradients. Steps may exceed 1."""

    def __init__(self) -> None:
        self.first = 1.0

    def __call__(self, walk: Walk, matrix: Floats) -> bool:
        failures, step = len(walk.failures), matrices.step_within_reach(walk, matrix)
        found = search_along(walk, step, self.first)
        # A region where the model fails teaches the matrix nothing, and will be in the way again.
        self.first = min(8 * walk.path[-1].step, 1.0) if len(walk.failures) > failures else 1.0
        return found


class Damping:
    """Levenberg and Marquardt's, with Nielsen's adjustment.

    It resists relative changes equally. Damping by the matrix's own diagonal would let a parameter
    that has lost its influence run off along the plateau.
    """

    def __init__(self) -> None:
        self.damping = 1e-6

    def __call__(self, walk: Walk, matrix: Floats) -> bool:
        squares = walk.chart.sizes(walk.u) ** 2
        scale = np.max(abs(np.diag(matrix)) * squares) / squares
        full = 2 * matrices.predicted_decrease(matrix, walk.gradient)
        for failures in range(_MAX_TRIALS):
            step = matrices.step_within_reach(walk, matrix + np.diag(self.damping * scale))
            promised = -float(walk.gradient @ step)
            expected = promised - float(step @ matrix @ step) / 2
            measurable, before = expected > walk.rounding, walk.ofv
            trial = walk.attempt(step)
            if _is_sufficient(walk, trial) and walk.accept(trial, promised / full):
                agreement = min((before - trial.ofv) / expected, 1.0) if measurable else 1.0
                self.damping *= max(0.1, 1 - (2 * agreement - 1) ** 3) if measurable else 1e-3
                self.damping = max(self.damping, 1e-60)
                return True
            if _is_hopeless(walk, trial):
                break
            self.damping *= 2.0 ** (failures + 1)
        return False


def search_along(walk: Walk, step: Floats, multiple: float = 1.0) -> bool:
    for count in range(_MAX_TRIALS):
        trial = walk.attempt(multiple * step)
        if _is_sufficient(walk, trial):
            if count == 0:
                trial, multiple = _extended(walk, trial, multiple)
            if walk.accept(trial, multiple):
                return True
        if _is_hopeless(walk, trial):
            break
        multiple *= min(max(_vertex(walk, trial), 0.1), 0.5) if math.isfinite(trial.ofv) else 0.25
    return False


def _extended(walk: Walk, trial: Trial, multiple: float) -> tuple[Trial, float]:
    """The trial, stretched for as long as the objective shows little sign of turning up."""
    while walk.ofv - trial.ofv > 100 * walk.rounding:
        room = float(np.min(walk.chart.reach(walk.u) / np.maximum(abs(trial.step), 1e-300)))
        stretch = min(_vertex(walk, trial), 10.0, room)
        if stretch < 1.6:
            break
        longer = walk.attempt(stretch * trial.step)
        if longer.ofv >= trial.ofv:
            break
        trial, multiple = longer, stretch * multiple
    return trial, multiple


def _vertex(walk: Walk, trial: Trial) -> float:
    """The multiple of a trial's step at which the parabola through it is lowest."""
    promised = -float(walk.gradient @ trial.step)
    shortfall = trial.ofv - walk.ofv + promised
    return promised / (2 * shortfall) if shortfall > 0 else math.inf


def _is_sufficient(walk: Walk, trial: Trial) -> bool:
    """Armijo's condition. Where rounding hides the change in value, the gradient is believed."""
    return trial.ofv <= walk.ofv + _SUFFICIENT * float(walk.gradient @ trial.step) + walk.rounding


def _is_hopeless(walk: Walk, trial: Trial) -> bool:
    """Whether a still shorter step would gain nothing worth having."""
    promised = -float(walk.gradient @ trial.step)
    return not promised > max(10 * walk.settings.aim * walk.dispersion, 10 * walk.rounding)
