"""What a search knows of the function that it minimises, and of where it may look."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from nlmestep.base.arrays import Floats, Ints


class Value(Protocol):
    """The objective at `x`: infinite where it fails."""

    @property
    def x(self) -> Floats: ...
    @property
    def ofv(self) -> float: ...
    @property
    def error(self) -> float | None: ...  # of `ofv`, if that is a numerical integral
    @property
    def singularity(self) -> float: ...


class Derivatives(Protocol):
    """The gradient at a point and, if they are at hand, its terms by unit and a stand-in Hessian."""

    @property
    def point(self) -> Value: ...
    @property
    def gradient(self) -> Floats: ...
    @property
    def scores(self) -> Floats | None: ...
    @property
    def curvature(self) -> Floats | None: ...
    @property
    def score_errors(self) -> Floats | None: ...  # one draw of them, if the scores are numerical integrals


class Objective(Protocol):
    """A search hands back only the values and derivatives that the objective itself gave it."""

    def evaluate(self, x: Floats, near: Any = None) -> Value: ...
    def differentiate(self, point: Any) -> Derivatives: ...
    def recheck(self, point: Any) -> Value: ...
    def dispersion(self, point: Any) -> float: ...


@dataclass(frozen=True, eq=False)
class Block:
    """A matrix that must stay positive definite, as its lower triangle by rows."""

    places: Ints  # each element's place in x, or -1 for a constant
    constants: Floats  # the values of the constants; the other entries are not read

    @property
    def size(self) -> int:
        return math.isqrt(2 * len(self.places))

    @property
    def variances(self) -> Ints:
        """The places in x of the diagonal."""
        rows, columns = np.tril_indices(self.size)
        return self.places[(rows == columns) & (self.places >= 0)]

    def matrix(self, x: Floats) -> Floats:
        rows, columns = np.tril_indices(self.size)
        full = np.empty((self.size, self.size))
        full[rows, columns] = full[columns, rows] = np.where(self.places >= 0, x[self.places], self.constants)
        return full


@dataclass(frozen=True, eq=False)
class Domain:
    """Where `x` may go. Within a block the only bounds are the 0 below each variance."""

    lower: Floats
    upper: Floats
    typical: Floats  # values of a sensible size, such as the user's initial ones
    blocks: tuple[Block, ...] = ()
    held: Mapping[int, float] = field(default_factory=dict)  # by place in x
