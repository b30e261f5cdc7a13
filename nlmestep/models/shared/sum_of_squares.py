"""A model whose objective is a sum of squared residuals, wherever they come from."""

import copy
import math
from typing import Protocol

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.base.errors import InputError
from nlmestep.models.shared.information_criteria import information_criteria
from nlmestep.models.shared.units import Units
from nlmestep.protocol.model import Findings, Model, Point, Slope, Undefined
from nlmestep.protocol.parameters import Parameters


class Residuals(Protocol):
    """A picklable source of residuals. Where it has none it may raise `Undefined` with the reason."""

    def residuals(self, x: Floats) -> Floats: ...
    def jacobian(self, x: Floats) -> Floats: ...


class SumOfSquares(Model):
    """The objective is the residual sum of squares. `Point.state` holds the residuals, unit by unit.

    `log_weights` are those of any weights that the source has already applied.
    """

    method = "ls"
    default_optimizer = "gauss-newton"
    default_matrix = "EXPECTED"

    def __init__(
        self, parameters: Parameters, source: Residuals, units: Units, log_weights: Floats | None = None
    ) -> None:
        self.parameters, self.source, self.log_weights = parameters, source, log_weights
        self._take(units)

    def evaluate(self, x: Floats, near: Slope | None = None) -> Point:
        try:
            residuals = self.source.residuals(x)[self.units.rows]
        except Undefined as failure:
            return Point(x, math.inf, failure=failure)
        with np.errstate(all="ignore"):
            unit_ofv = self.units.totals(residuals**2)
            rss = float(unit_ofv.sum())
        if not math.isfinite(rss):
            return Point(
                x, math.inf, failure=InputError("the sum of squares is not finite", "Start elsewhere.")
            )
        return Point(x, rss, unit_ofv, state=residuals)

    def differentiate(self, point: Point) -> Slope:
        try:
            jacobian = self.source.jacobian(point.x)[self.units.rows]
        except Undefined:
            return Slope(point, np.full(len(point.x), math.nan))
        with np.errstate(all="ignore"):
            scores = self.units.totals(2 * point.state[:, None] * jacobian)
            return Slope(point, scores.sum(axis=0), scores, 2 * jacobian.T @ jacobian)

    def resample(self, units: Ints) -> Model:
        resampled = copy.copy(self)
        resampled._take(self.units.resample(units))
        return resampled

    def findings(self, point: Point) -> Findings:
        n, rss = self.n_observations, point.ofv
        statistics = {"rss": rss, "rmse": math.sqrt(rss / n), "sigma": math.sqrt(self.dispersion(point))}
        if rss > 0:  # under normal errors, whose variance counts as a parameter
            weighting = 0.0 if self.log_weights is None else float(self.log_weights[self.units.rows].sum())
            minus_2ll = n * (math.log(2 * math.pi * rss / n) + 1) - weighting
            statistics |= information_criteria(minus_2ll, len(point.x) + 1, n)
        return Findings(statistics | {"df": self.residual_df})

    def dispersion(self, point: Point) -> float:
        return point.ofv / self.residual_df

    @property
    def residual_df(self) -> int:
        return self.n_observations - len(self.parameters.free)

    def _take(self, units: Units) -> None:
        self.units, self.n_units, self.n_observations = units, len(units), len(units.rows)
        if self.residual_df < 1:
            raise InputError(
                f"there are {self.n_observations} residuals for {len(self.parameters.free)} parameters",
                "Least squares needs more residuals than parameters. Fix some, or add data.",
            )
