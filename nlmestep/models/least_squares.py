"""Least squares on a Python function."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nlmestep.base.arguments import checked
from nlmestep.base.arrays import Bools, Floats
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.models.shared.fixed_parameters import PythonModel
from nlmestep.models.shared.python_function import Bounds, Function, Supplied, named_parameters
from nlmestep.models.shared.sum_of_squares import SumOfSquares
from nlmestep.models.shared.units import Units
from nlmestep.models.shared.vectors import Shapes
from nlmestep.protocol.model import Model
from nlmestep.protocol.parameters import Parameters

_MOST_COMPARED = 50  # rows and columns of a square result
_NO_RANK = 1e-10  # a singular value this share of the largest is rounding


class LeastSquares(SumOfSquares, PythonModel):
    """A model that minimises a weighted sum of squared residuals.

    Parameters
    ----------
    residuals : callable
        `residuals(p)`, where p is a dict of the parameters, returns a vector, or rows × responses.
    initial : mapping
        The initial value of each parameter, by name. An array, list or Series is a vector of parameters,
        which `p` holds as an array or a Series, and results call `name[0]`, `name[1]` and so on.
    bounds : mapping, optional
        (lower, upper) by name, with None for no bound. For a vector, each end is one value or an array.
    fixed : collection of str, optional
        The parameters that are not estimated.
    weights : array_like, default 1
        They multiply the squares, and are broadcast against the residuals. A weight of 0 drops a residual,
        even a NaN.
    jacobian : callable, optional
        `jacobian(p)` adds to the residuals a last axis with every parameter, in the order of `initial`.
    clusters : array_like, optional
        A label for each row's independent unit. By default each row is one.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmestep import EstStep, InitStep, LeastSquares
    >>> x, y = np.array([0, 1, 2, 3]), np.array([1.1, 2.9, 4.9, 7.1])
    >>> line = LeastSquares(lambda p: y - p["a"] - p["b"] * x, {"a": 0.5, "b": 1.0})
    >>> EstStep(InitStep(line)).estimates.round(3).to_dict()
    {'a': 1.0, 'b': 2.0}
    """

    @checked
    def __init__(
        self,
        residuals: Function,
        initial: Mapping[str, ArrayLike],
        *,
        bounds: Bounds | None = None,
        fixed: Collection[str] = (),
        weights: ArrayLike = 1.0,
        jacobian: Function | None = None,
        clusters: ArrayLike | None = None,
    ) -> None:
        parameters, shapes = named_parameters(initial, bounds, fixed), Shapes.of(initial)
        function = Supplied(residuals, parameters, shapes, "residual function")
        if len(function.shape) not in (1, 2):
            raise InputError(
                f"the residual function returns the shape {function.shape}",
                "Return each residual, as a vector or as rows × responses, and not their sum.",
            )
        if len(function.shape) == 2 and function.shape[0] == function.shape[1] > 1:
            self.diagnostics = (_check_square(function(parameters.start)),)
        function.check_order("weights", weights)
        function.check_order("clusters", clusters)
        spread = _spread(weights, function.shape)
        used = spread > 0
        derivative = None if jacobian is None else Supplied(jacobian, parameters, shapes, "Jacobian")
        source = _Weighted(function, derivative, used, np.sqrt(spread[used]))
        source.check()
        units = Units.of_clusters(clusters, len(used)).cells(used.reshape(len(used), -1))
        super().__init__(parameters, source, units, np.log(spread[used]))

    def _with_parameters(self, parameters: Parameters) -> Model:
        other, source = copy.copy(self), self.source
        assert isinstance(source, _Weighted)
        derivative = source.derivative and source.derivative.of(parameters)
        other.source = replace(source, function=source.function.of(parameters), derivative=derivative)
        other.parameters = parameters
        return other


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
        if fault := self.function.fault_in_data(self.used):
            raise fault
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


def _check_square(residuals: Floats) -> Diagnostic:
    """A column minus a vector pairs each observation with every prediction, which has rank 2 at most."""
    size = len(residuals)
    remedy = "Give the observations and the predictions one shape, as with y.ravel()."
    chosen = np.linspace(0, size - 1, min(size, _MOST_COMPARED)).astype(int)
    part = np.nan_to_num(residuals[np.ix_(chosen, chosen)], posinf=0.0, neginf=0.0)
    if size > 2 and np.linalg.matrix_rank(part, rtol=_NO_RANK) in (1, 2):
        cause = f"the residual function returns the shape {residuals.shape}, from a column and a vector"
        raise InputError(cause, f"{remedy} If every pair is meant, return them as one vector.")
    message = f"The residuals are {size} × {size}, as when a vector is taken from a column. {remedy}"
    return Diagnostic("square-residuals", f"{message} All is well if there are {size} responses.")


def _spread(weights: ArrayLike, shape: tuple[int, ...]) -> Floats:
    remedy = "Give a finite weight of 0 or more for each residual, response or (as a column) row."
    try:
        spread = np.broadcast_to(np.asarray(weights, dtype=float), shape)
    except ValueError as error:
        raise InputError(f"the weights do not fit residuals of the shape {shape}", remedy) from error
    if not (np.isfinite(spread) & (spread >= 0)).all():
        raise InputError("a weight is negative or not finite", remedy)
    return spread
