"""A RAM model behind the common protocol."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nlmestep.base.arrays import Bools, Floats, Ints
from nlmestep.base.errors import Diagnostic, InputError, Location
from nlmestep.control.spec import Estimation
from nlmestep.models.ram import fit_indices, markers
from nlmestep.models.ram.constraints import derived_at, parameters_of
from nlmestep.models.ram.diagnostics import (
    doubts_about_input,
    doubts_about_solution,
    doubts_about_squares,
    has_lone_rows,
)
from nlmestep.models.ram.diagram import Diagram
from nlmestep.models.ram.initial import inside, roomier, suggested_start, with_covariates, with_values
from nlmestep.models.ram.maximum_likelihood import GroupLikelihood
from nlmestep.models.ram.objective import RamSlope, Term, Wiring
from nlmestep.models.ram.observations import Rows
from nlmestep.models.ram.sample import Sample
from nlmestep.models.ram.sections import Sections, path_table
from nlmestep.models.ram.solution import Solution
from nlmestep.models.ram.structure import Implied
from nlmestep.models.ram.unweighted import GroupSquares, unbiased_covariance
from nlmestep.protocol.abilities import ExactHessian, UnitData
from nlmestep.protocol.model import Findings, Model, Point, Slope
from nlmestep.protocol.restarts import Restart, Restarts


class RamModel(Model, ExactHessian, Restarts, UnitData):
    """−2 log L given the covariates, or a sum of squares. `Point.state` holds each group's term."""

    method = "ml"
    default_optimizer = "gauss-newton"

    def __init__(
        self,
        diagram: Diagram,
        data: Rows | Sample,
        positive: bool,
        diagnostics: Sequence[Diagnostic],
        where: Location | None,
    ) -> None:
        self.stated, self.positive, self.where = diagram, positive, where
        self._take(data)
        self._parametrise()
        doubts = doubts_about_input(diagram, self.samples, len(self.parameters.free))
        self.diagnostics = (*diagnostics, *diagram.diagnostics, *doubts)

    def evaluate(self, x: Floats, near: Slope | None = None) -> Point:
        with np.errstate(all="ignore"):
            try:
                groups = self.wiring.implied(self.parameters.expand(x))
            except np.linalg.LinAlgError:
                cause = "I − B is singular, as when the paths round a feedback loop multiply to 1"
                return self._failure(x, cause, "Give those paths other fixed or starting values.")
            try:
                terms = tuple(map(self._term, groups, self.samples))
            except np.linalg.LinAlgError:
                remedy = "Look for variances fixed at 0, and for covariances that are too large for theirs."
                return self._failure(x, "the implied covariance matrix is not positive definite", remedy)
        ofv = sum(term.value for term in terms) - (self._of_covariates if self.is_likelihood else 0.0)
        if not math.isfinite(ofv):
            return self._failure(x, "the implied moments overflow", "Start from other values.")
        return Point(x, ofv, state=terms)

    def differentiate(self, point: Point) -> Slope:
        with np.errstate(all="ignore"):
            return RamSlope(point, self.wiring)

    def hessian(self, point: Point) -> Floats:
        return self.wiring.total(point.state, lambda term: term.hessian())

    def feasible_start(self, x: Floats) -> Floats:
        return self._feasible(x, np.ones(len(x), dtype=bool))

    def may_be_local(self, point: Point) -> bool:
        return any(markers.is_weak(term.implied) for term in point.state)

    def restarts(self, start: Floats, end: Point) -> Iterator[Restart]:
        values = self.parameters.expand(start)
        places = markers.markers_of(self.diagram, self.wiring, values)
        unmarked = copy.copy(self)
        unmarked.stated = markers.without_markers(self.diagram, self.wiring, places)
        unmarked._parametrise()
        first, last = values[self.wiring.items], self.parameters.expand(end.x)[self.wiring.items]

        def back(x: Floats) -> Floats:
            groups = unmarked.wiring.implied(unmarked.parameters.expand(x))
            with np.errstate(all="ignore"):
                return self._nearest(np.array(list(map(markers.rescaled, groups, places, first))))

        for arrows in markers.other_starts(self.wiring, first, last):
            yield Restart(unmarked, unmarked._nearest(arrows), back)

    def resample(self, units: Ints) -> Model:
        resampled = copy.copy(self)
        resampled._take(self._rows().take(units))
        resampled.parameters = with_covariates(self.parameters, self.wiring, resampled.samples)
        return resampled

    def unit_values(self, column: str) -> Floats:
        return self._rows().column(column)

    def for_step(self, step: Estimation) -> Model:
        if step.response != "prediction":
            raise InputError("LIKELIHOOD and -2LL do not suit a RAM model", "Remove it.", step.where)
        if step.method in (None, self.method):
            return self
        if step.method not in ("ml", "ls"):
            raise InputError(f"method {step.method} does not suit a RAM model", "Use ML or LS.", step.where)
        if not all(sample.patterns.present.all() for sample in self.samples):
            raise InputError(
                "least squares cannot use incomplete rows", "Use METHOD=ML, or drop MISSING=FIML.", step.where
            )
        other = copy.copy(self)
        other.method, other.is_likelihood = step.method, step.method == "ml"
        other._parametrise()
        return other

    def dispersion(self, point: Point) -> float:
        """For least squares, about the sampling variance of the most precise covariance."""
        if self.is_likelihood:
            return 1.0
        return min(float(np.diag(sample.covariance).min()) for sample in self.samples) ** 2 / self.n_units

    def findings(self, point: Point) -> Findings:
        groups = [term.implied for term in point.state]
        solutions = [
            Solution(self.diagram, arrows, implied, sample, covariance, self.parameters)
            for arrows, implied, sample, covariance in zip(
                self.wiring.arrows, groups, self.samples, self._covariances(), strict=True
            )
        ]
        summarise = fit_indices.of_likelihood if self.is_likelihood else fit_indices.of_squares
        derived = derived_at(self.diagram, self.parameters, point.x)
        of_scales = () if self.is_likelihood else doubts_about_squares(self.diagram, self.samples)
        return Findings(
            statistics=summarise(solutions, point.ofv),
            sections=Sections(solutions),
            derived=derived,
            paths=path_table(solutions),
            diagnostics=(*of_scales, *doubts_about_solution(solutions, derived)),
        )

    def _take(self, data: Rows | Sample) -> None:
        self.rows = data if isinstance(data, Rows) else None
        self.samples = data.samples() if isinstance(data, Rows) else (data,)
        self.has_lone_units = any(has_lone_rows(self.stated, sample) for sample in self.samples)
        self.n_units = self.n_observations = sum(sample.n for sample in self.samples)
        self._of_covariates = sum(fit_indices.of_covariates(self.stated, sample) for sample in self.samples)

    def _parametrise(self) -> None:
        # As in lavaan, least squares estimates the covariates' moments, since it cannot condition on them.
        self.diagram = self.stated if self.is_likelihood else replace(self.stated, covariates=())
        self.default_matrix = "R" if self.rows is None and self.is_likelihood else "RSR"
        parameters = parameters_of(self.diagram, self.positive)
        self.wiring = Wiring.of(self.diagram, parameters)
        self.parameters = with_covariates(parameters, self.wiring, self.samples)
        x = suggested_start(self.parameters, self.wiring, self.samples)
        if self.evaluate(x).failure:
            x = self._feasible(x, movable=np.isnan(parameters.start))
        self.parameters = with_values(self.parameters, self.parameters.expand(x))

    def _covariances(self) -> list[Floats]:
        return [s.covariance if self.is_likelihood else unbiased_covariance(s) for s in self.samples]

    def _term(self, implied: Implied, sample: Sample) -> Term:
        if self.is_likelihood:
            return GroupLikelihood(implied, sample, self.diagram.means)
        weight = (sample.n - 1) / (self.n_units - len(self.samples))
        return GroupSquares(implied, sample, self.diagram.means, weight)

    def _nearest(self, arrows: Floats) -> Floats:
        x = inside(self.parameters, markers.free_values(self.parameters, self.wiring, arrows))
        return self.feasible_start(x) if self.evaluate(x).failure else x

    def _feasible(self, x: Floats, movable: Bools) -> Floats:
        trials = roomier(self.parameters, self.wiring, x, movable)
        return next((trial for trial in trials if math.isfinite(self.evaluate(trial).ofv)), x)

    def _failure(self, x: Floats, cause: str, remedy: str) -> Point:
        return Point(x, math.inf, failure=InputError(cause, remedy, self.where))

    def _rows(self) -> Rows:
        if self.rows is None:
            raise InputError("a covariance matrix has no rows", "Give the raw data for this.", self.where)
        return self.rows
