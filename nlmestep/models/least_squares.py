"""Least squares: the model itself, and the public way to build one from a Python function."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from nlmestep.base.arrays import Bools, Floats, Ints
from nlmestep.base.errors import InputError
from nlmestep.models.shared.information_criteria import information_criteria
from nlmestep.models.shared.python_function import Bounds, Function, Supplied, Undefined, named_parameters
from nlmestep.models.shared.units import Units
from nlmestep.protocol.model import Findings, Model, Point, Slope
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


class LeastSquares(SumOfSquares):
    """Minimises the weighted sum of squares of `residuals(p)`, where p is a dict of the parameters.

    The function returns a vector, or rows × responses. `weights` multiply the squares and are
    broadcast against it; a weight of 0 drops a residual, even a NaN. `jacobian(p)` adds a last axis
    with every parameter, in the order of `initial`. `bounds` maps names to (lower, upper), with None
    for no bound. The rows, or the `clusters` that label them, are the independent units.
    """

    def __init__(
        self,
        residuals: Function,
        initial: Mapping[str, float],
        *,
        bounds: Bounds | None = None,
        fixed: Collection[str] = (),
        weights: ArrayLike = 1.0,
        jacobian: Function | None = None,
        clusters: ArrayLike | None = None,
    ) -> None:
        parameters = named_parameters(initial, bounds, fixed)
        function = Supplied(residuals, parameters, "residual function")
        if len(function.shape) not in (1, 2):
            raise InputError(
                f"the residual function returns the shape {function.shape}",
                "Return each residual, as a vector or as rows × responses, and not their sum.",
            )
        function.check_order("weights", weights)
        function.check_order("clusters", clusters)
        spread = _spread(weights, function.shape)
        used = spread > 0
        derivative = None if jacobian is None else Supplied(jacobian, parameters, "Jacobian")
        source = _Weighted(function, derivative, used, np.sqrt(spread[used]))
        source.check()
        units = Units.of_clusters(clusters, len(used)).cells(used.reshape(len(used), -1))
        super().__init__(parameters, source, units, np.log(spread[used]))


@dataclass(frozen=True, eq=False)
class _Weighted:
    function: Supplied
    derivative: Supplied | None
    used: Bools
    roots: Floats  # of the weights of the residuals that are used

    def residuals(self, x: Floats) -> Floats:
        values = self.function.require_finite(np.where(self.used, self.function(x), 0.0), x)
        return self.roots * values[self.used]

    def jacobian(self, x: Floats) -> Floats:
        if self.derivative is None:
            return self.roots[:, None] * self.function.jacobian(x)[self.used]
        return self.roots[:, None] * self.derivative(x)[self.used][:, self.function.parameters.free]

    def check(self) -> None:
        parameters = self.function.parameters
        self.residuals(parameters.start)
        if self.derivative is None:
            return
        if self.derivative.shape != (expected := (*self.function.shape, len(parameters.items))):
            raise InputError(
                f"the Jacobian has the shape {self.derivative.shape}, not {expected}",
                "Give each residual's derivative for every parameter, the fixed ones too.",
            )
        numerical = self.roots[:, None] * self.function.jacobian(parameters.start)[self.used]
        self.derivative.check_derivatives(self.jacobian(parameters.start), numerical)


def _spread(weights: ArrayLike, shape: tuple[int, ...]) -> Floats:
    remedy = "Give a finite weight of 0 or more for each residual, response or (as a column) row."
    try:
        spread = np.broadcast_to(np.asarray(weights, dtype=float), shape)
    except ValueError as error:
        raise InputError(f"the weights do not fit residuals of the shape {shape}", remedy) from error
    if not (np.isfinite(spread) & (spread >= 0)).all():
        raise InputError("a weight is negative or not finite", remedy)
    return spread
