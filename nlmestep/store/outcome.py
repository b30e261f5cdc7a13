"""What a run produced, as the reports need it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from nlmestep.base.errors import Diagnostic
from nlmestep.control.spec import Table
from nlmestep.covariance.ending import Ending
from nlmestep.covariance.of_draws import known_covariance
from nlmestep.covariance.result import Covariance
from nlmestep.protocol.model import Model, Point
from nlmestep.steps.results import Fit, Problem


@dataclass(frozen=True, eq=False)
class Outcome:
    """The stages of one problem."""

    problem: Problem
    fit: Fit | None = None  # None if nothing was to be estimated
    covariance: Covariance | None = None
    tables: tuple[tuple[Table, pd.DataFrame], ...] = ()
    notes: tuple[Diagnostic, ...] = ()  # doubts that belong to none of the stages
    subproblem: int = 0  # from 1, if the data were simulated
    replicates: int = 0  # under ONLYSIMULATION, how many each table holds one below another
    endings: tuple[Ending, ...] = ()  # of each of the steps
    further: tuple[Outcome, ...] = ()  # the further subproblems and problems

    @property
    def parts(self) -> tuple[Outcome, ...]:
        return (self, *self.further)

    @property
    def model(self) -> Model:
        return self.fit.model if self.fit else self.problem.model

    @property
    def point(self) -> Point:
        return self.fit.point if self.fit else self.problem.start

    @property
    def converged(self) -> bool | None:
        return self.fit.converged if self.fit else None

    @property
    def steps(self) -> list[tuple[Fit, Covariance | None]]:
        """Each estimation step in order. Only the last has a covariance step, but draws always have one."""
        steps = [(fit, self.covariance if fit is self.fit else None) for fit in history(self.fit)]
        return [(fit, known_covariance(fit, own)) for fit, own in steps]

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        stages = (self.problem, self.fit, self.covariance)
        raised = [diagnostic for stage in stages if stage for diagnostic in stage.diagnostics]
        return tuple(dict.fromkeys([*raised, *self.notes, *self._further_diagnostics()]))

    def _further_diagnostics(self) -> list[Diagnostic]:
        """Of each code that a further part raises anew, the first, with a count of the others."""
        found: dict[tuple[int, str], list[tuple[Outcome, Diagnostic]]] = {}
        for part in self.further:
            for diagnostic in part.diagnostics:
                if diagnostic not in (*self.problem.diagnostics, *self.notes):
                    found.setdefault((part.problem.spec.number, diagnostic.code), []).append(
                        (part, diagnostic)
                    )
        told = []
        for (number, code), [(part, first), *others] in found.items():
            place = f"Problem {number}" + f", subproblem {part.subproblem}" * bool(part.subproblem)
            more = f" (and {len(others)} more times)" * bool(others)
            told.append(Diagnostic(code, f"{place}{more}: {first.message}"))
        return told


def history(fit: Fit | None) -> list[Fit]:
    """The steps that led to a fit, itself last."""
    return [*history(fit.previous), fit] if fit else []
