"""The frozen results of InitStep and EstStep."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlmestep.base.errors import Diagnostic
from nlmestep.control.spec import Estimation, Spec
from nlmestep.protocol.model import Findings, Model, Point, Slope
from nlmestep.steps.printing import (
    METHOD_TITLES,
    Printed,
    counted,
    objective,
    paragraph,
    parameter_table,
    verdict_word,
)


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Printed):
    """A model that is read, compiled and evaluated at its initial values."""

    model: Model  # under the first step's method
    spec: Spec  # with command-line overrides applied; `steps` is empty only if nothing is to be estimated
    start: Point
    diagnostics: tuple[Diagnostic, ...]
    seconds: float

    @property
    def ofv(self) -> float:
        return self.start.ofv

    def _heading(self) -> str:
        start = f"\nInitial objective {objective(self.ofv)} ({METHOD_TITLES[self.model.method]})"
        return heading(self) + start * bool(self.spec.steps)

    def _table(self) -> pd.DataFrame:
        parameters = self.model.parameters
        bounds = np.array([(item.lower, item.upper) for item in parameters.items]).reshape(-1, 2)
        lower, upper = np.where(np.isfinite(bounds), bounds, np.nan).T
        return parameter_table(parameters, lower=lower, initial=parameters.expand(self.start.x), upper=upper)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printed):
    """The outcome of one estimation step."""

    problem: Problem
    model: Model  # under this step's method
    step: Estimation
    point: Point
    slope: Slope | None  # None after an evaluation alone
    converged: bool | None  # None after an evaluation alone
    message: str  # why the search stopped
    iterations: pd.DataFrame  # a row each, from 0: ofv, step, evaluations, NAME..., gradient:NAME...
    findings: Findings
    diagnostics: tuple[Diagnostic, ...]  # of this step, those of its findings included
    seconds: float
    previous: Fit | None = None  # the step before

    @property
    def ofv(self) -> float:
        return self.point.ofv

    @property
    def estimates(self) -> pd.Series:
        parameters = self.model.parameters
        return pd.Series(parameters.expand(self.point.x), index=parameters.names, name="estimate")

    def _heading(self) -> str:
        return f"{heading(self.problem)}\n{verdict(self)}"

    def _table(self) -> pd.DataFrame:
        return parameter_table(self.model.parameters, estimate=self.estimates.to_numpy())

    def _doubts(self) -> tuple[Diagnostic, ...]:
        return tuple(dict.fromkeys((*self.problem.diagnostics, *self.diagnostics)))


def heading(problem: Problem) -> str:
    spec = problem.spec
    return f"{spec.where.file}{': ' if spec.title else ''}{spec.title}\n{_counts(problem.model)}"


def verdict(fit: Fit) -> str:
    """How the last step ended, after a line for each earlier one."""
    earlier: list[str] = []
    step = fit.previous
    while step:
        ending = f"{verdict_word(step.converged)}, objective {objective(step.ofv)}"
        earlier.insert(0, f"Earlier step, {METHOD_TITLES[step.model.method]}: {ending}")
        step = step.previous
    line = f"{METHOD_TITLES[fit.model.method]}: {verdict_word(fit.converged)}"
    value = f"Objective {objective(fit.ofv)}{' (with the prior)' * fit.model.has_prior}"
    if fit.converged is not None:
        line += f" after {counted(len(fit.iterations) - 1, 'iteration')}"
        line += "" if fit.converged else f": {fit.message}"
        value += f", from {objective(fit.iterations['ofv'].iloc[0])}"
    return "\n".join([*earlier, paragraph(line), value])


def _counts(model: Model) -> str:
    units = f" in {model.n_units} independent units" if 1 < model.n_units != model.n_observations else ""
    if any(name.startswith("OMEGA(") for name in model.parameters.names):
        units = f" of {counted(model.n_units, 'subject')}"
    free = counted(len(model.parameters.free), "parameter")
    return f"{counted(model.n_observations, 'observation')}{units}, {free} to estimate"
