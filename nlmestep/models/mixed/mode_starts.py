"""Where the searches for conditional modes start."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.models.mixed.engine import Engine, OuterParameters, Tasks
from nlmestep.models.mixed.gradients import Drift
from nlmestep.models.mixed.objective import inner_objective, times

DISTINCT = 1e-3  # two searches whose inner objectives differ by more have found different modes
_OFFSETS = (-2.0, -1.0, 1.0, 2.0)  # of the further starts along an eta that moves an event, in its SD
_WILD = 25.0  # the squared length of a predicted move that is not believed
# The error that a warm search may leave: in all, as a share of the objective's change, and in one task.
_ERROR_SHARE, _LARGEST_ERROR = 1e-3, 1e-2


def better_of(modes: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    return np.where(inner_objective(rivals) < inner_objective(modes) - DISTINCT, rivals, modes)


@dataclass(frozen=True, eq=False)
class Searches:
    """The searches at one set of parameters. Each gives a record of `mode_type` for every task."""

    engine: Engine
    tasks: Tasks
    outer: OuterParameters
    mceta: int

    def _from(self, start: Floats | None, *, iterate: bool = True, patient: bool = True) -> np.ndarray:
        starts = np.broadcast_to(0.0 if start is None else start, (len(self.tasks), self.engine.n))

        def search(block: slice) -> np.ndarray:
            return self.engine.search(
                self.outer, self.tasks[block], starts[block], iterate=iterate, patient=patient
            )

        return self.engine.map_modes(search, len(self.tasks))

    def at_zero(self) -> np.ndarray:
        return self._from(None, iterate=False, patient=False)

    def cold(self, *, patient: bool = False) -> np.ndarray:
        """From η = 0, and from the best of MCETA − 1 draws, which are the same in every call."""
        modes = self._from(None, patient=patient)
        if self.mceta > 1:
            first, *draws = np.random.default_rng(0).standard_normal((self.mceta - 1, self.engine.n))
            best = self._from(first, iterate=False)
            for draw in draws:
                best = better_of(best, self._from(draw, iterate=False))
            modes = better_of(modes, self._from(best["z"]))
        return modes

    def warm(self, outer: OuterParameters, modes: np.ndarray, drift: Drift, change: float) -> np.ndarray:
        """From where the modes at other parameters are predicted to have moved.

        The objective is predicted to `change` by so much, and its error need only be small beside that.
        """
        engine, root = self.engine, self.outer.root
        tolerance = min(_ERROR_SHARE * abs(change) / len(self.tasks), _LARGEST_ERROR) ** 2
        moved = (self.outer.x - outer.x)[engine.directions]
        omega_change, whiten = root @ root.T - outer.root @ outer.root.T, self.outer.root_inverse.T

        def search(block: slice) -> np.ndarray:
            old = modes[block]
            etas = old["z"] @ outer.root.T + drift.by_direction[block] @ moved
            z = (etas - times(drift.by_omega[block], old["g"] @ omega_change)) @ whiten
            tame = ((z - old["z"]) ** 2).sum(axis=1) < _WILD
            start = np.where(tame[:, None], z, old["z"])
            return engine.search(
                self.outer, self.tasks[block], start, drift.hessians[block], tolerance=tolerance
            )

        return engine.map_modes(search, len(self.tasks))

    @cached_property
    def from_zero(self) -> np.ndarray:
        return self.cold(patient=True)

    @cached_property
    def thorough(self) -> np.ndarray:
        """Also from either side along each eta that moves an event: it has a mode between any two samples."""
        engine, modes = self.engine, self.from_zero
        moved_by = engine.compiled.survey.variables
        timing = {eta for clock in ("now", "elapsed part") for eta in moved_by.get(clock) or ()}
        for axis, eta in zip(np.identity(engine.n), engine.program.etas, strict=True):
            for offset in _OFFSETS if eta in timing else ():
                modes = better_of(modes, self._from(offset * axis))
        return modes
