"""The one loop that our own optimisers share, and the table of all optimisers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from nlmestep.base.arrays import Floats
from nlmestep.optimize import directions, matrices
from nlmestep.optimize import line_search as step_rules
from nlmestep.optimize import scipy_optimisers as borrowed
from nlmestep.optimize.false_convergence import Creeping, crept_outwards, is_in_pit
from nlmestep.optimize.search_state import Walk

_PATIENCE = 8  # iterations in a row that neither gain nor expect less than before
_NEGLIGIBLE = 1e-7  # a gain in −2 log L
_REVIEW = 50  # iterations between two readings of the whole path


@dataclass(frozen=True)
class Descent:
    direction: directions.Direction
    step_rule: Callable[[], step_rules.StepRule]

    def __call__(self, walk: Walk, first: Floats | None) -> None:
        """Walks until the direction expects too little, or until there is no more progress."""
        take_step = self.step_rule()
        least, idle = math.inf, 0
        for matrix in self.direction(walk, first):
            expected, before = matrices.predicted_decrease(matrix, walk.gradient), walk.ofv
            if expected <= walk.settings.aim * walk.dispersion or not take_step(walk, matrix):
                return
            gained = before - walk.ofv > _NEGLIGIBLE * walk.dispersion + walk.rounding
            idle = 0 if gained or expected < 0.9 * least else idle + 1
            least = expected if idle == 0 else least
            if idle == _PATIENCE or is_in_pit(walk):
                return
            if not walk.settings.to_the_limit and len(walk.path) % _REVIEW == 0 and crept_outwards(walk):
                raise Creeping


OPTIMIZERS: dict[str, Callable[[Walk, Floats | None], None]] = {
    "bfgs": Descent(directions.bfgs, step_rules.LineSearch),
    "newton": Descent(directions.newton, step_rules.Halving),
    "bhhh": Descent(directions.bhhh, step_rules.LineSearch),
    "gauss-newton": Descent(directions.gauss_newton, step_rules.Damping),
    "nelder-mead": borrowed.nelder_mead,
    "lbfgsb": borrowed.lbfgsb,
}
