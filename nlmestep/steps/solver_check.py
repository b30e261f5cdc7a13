"""Whether an objective rests on the ODE solver's steps, by a second evaluation with others."""

import math
from dataclasses import dataclass

from nlmestep.base.errors import Diagnostic
from nlmestep.protocol.model import Model, Point

# In −2 log L: it decides no test, and is far above what a sound solution moves by at the loosest tolerance.
_MATTERS = 0.01


@dataclass(frozen=True, eq=False)
class SolverCheck:
    """`tighter` is the model to go on with, or None if the objective stands."""

    tighter: Model | None = None
    diagnostics: tuple[Diagnostic, ...] = ()


def check_solver(model: Model, point: Point) -> SolverCheck:
    if (tighter := model.tightened()) is None:
        return _unconfirmed("the solver cannot be tightened further") if model.tightenings else SolverCheck()
    again = tighter.evaluate_again(point)
    if not math.isfinite(again.ofv):
        cause = again.failure.cause if again.failure else "the objective is not finite"
        return _unconfirmed(f"with a tighter tolerance {cause}")
    change = abs(again.ofv - point.ofv)
    if point.unit_ofv is not None and again.unit_ofv is not None:  # the subjects' changes may cancel
        change = max(change, float(abs(again.unit_ofv - point.unit_ofv).max(initial=0.0)))
    if change <= _MATTERS * model.dispersion(point):
        return SolverCheck()
    message = (
        f"With shorter steps and a tighter tolerance of the ODE solver, the objective moved by {change:.3g}. "
        "The run went on with those, and its estimates, standard errors and tables all use them. "
        "To have them from the start, raise TOL and ATOL."
    )
    return SolverCheck(tighter, (Diagnostic("solver-refined", message),))


def tightened(model: Model, times: int) -> Model:
    """The model with the solver that a fit ended with."""
    while model.tightenings < times and (tighter := model.tightened()):
        model = tighter
    return model


def _unconfirmed(reason: str) -> SolverCheck:
    message = (
        f"The objective could not be confirmed with other steps of the ODE solver: {reason}. It may be "
        "inexact. Look in $DES for jumps or singularities, and for amounts that are tiny in their units."
    )
    return SolverCheck(None, (Diagnostic("solver-unconfirmed", message),))
