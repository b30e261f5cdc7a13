"""Coordinates that range over all numbers, for parameters with bounds and positive definite blocks.

The search's own transforms fold at a bound so as to reach it. A density needs a map that is one to one.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmestep.base.arrays import Floats
from nlmestep.optimize.links import COMPLEX_STEP
from nlmestep.optimize.objective import Block, Domain

_NEAREST = 1e-8  # an estimate on a boundary is taken to lie this share of its usual size inside


class Unbounded:
    """A logarithm for one bound, a logit for two, and a block's Cholesky factor with a logged diagonal.

    There is a coordinate for each element of x that the domain does not hold. Volume is that of x,
    divided by each element of x to its entry in `powers`.
    """

    def __init__(self, domain: Domain, powers: Floats | None = None) -> None:
        self.domain, size = domain, len(domain.lower)
        self.powers = np.zeros(size) if powers is None else powers
        self.moving = np.array([i for i in range(size) if i not in domain.held], dtype=np.int64)
        self._held = np.array([domain.held.get(i, 0.0) for i in range(size)])
        alone = np.isin(np.arange(size), self.moving)
        for block in domain.blocks:
            alone[block.places[block.places >= 0]] = False
        below, above = np.isfinite(domain.lower), np.isfinite(domain.upper)
        self._one, self._two = alone & (below != above), alone & below & above
        self._bound = np.where(below, domain.lower, domain.upper)[self._one]
        self._side = np.where(below, 1.0, -1.0)[self._one]
        self._lower, self._width = domain.lower[self._two], (domain.upper - domain.lower)[self._two]

    def __call__(self, u: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """For each row of u, x and its log volume element: NaN where a fixed variance leaves no room."""
        x = np.tile(self._held, (len(u), 1)).astype(u.dtype)
        x[:, self.moving] = u
        with np.errstate(all="ignore"):
            logs, logits = x[:, self._one], x[:, self._two]
            shares = 1 / (1 + np.exp(-logits))
            volume = logs.sum(axis=1) + (np.log(self._width) + 2 * np.log(shares) - logits).sum(axis=1)
            x[:, self._one] = self._bound + self._side * np.exp(logs)
            x[:, self._two] = self._lower + self._width * shares
            for block in self.domain.blocks:
                volume += self._multiply(block, x)
            volume -= np.log(x[:, self.powers > 0]) @ self.powers[self.powers > 0]
        return x, volume

    def derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        """∂x/∂u, and the gradient of the log volume."""
        x, volume = self(u + 1j * COMPLEX_STEP * np.eye(len(u)))
        return x.imag.T / COMPLEX_STEP, volume.imag / COMPLEX_STEP

    def locate(self, x: Floats) -> tuple[Floats, Floats]:
        """The coordinates of x, and for each the size of a large change; infinite where nothing says."""
        u, large = x.copy(), np.where(self._one | self._two, 1.0, math.inf)
        typical = self.domain.typical
        least = _NEAREST * _or_one(abs(typical[self._one] - self._bound))
        u[self._one] = np.log(np.where((gap := abs(x[self._one] - self._bound)) > 0, gap, least))
        gaps = np.array([x[self._two] - self._lower, self.domain.upper[self._two] - x[self._two]])
        gaps = np.where(gaps > 0, gaps, _NEAREST * np.minimum(self._width, 1.0))
        u[self._two] = np.log(gaps[0] / gaps[1])
        for block in self.domain.blocks:
            matrix = block.matrix(x)
            variances = _or_one(np.maximum(np.diag(matrix), np.diag(block.matrix(typical))))
            factor = np.linalg.cholesky(matrix + np.diag(_NEAREST * variances))
            for place, i, j in zip(block.places, *np.tril_indices(block.size), strict=True):
                if place >= 0:
                    u[place] = math.log(factor[i, i]) if i == j else factor[i, j]
                    large[place] = 1.0 if i == j else math.sqrt(variances[i])
        return u[self.moving], large[self.moving]

    def _multiply(self, block: Block, x: NDArray[Any]) -> NDArray[Any]:
        """Turns a block's coordinates in x into its elements. Row by row, the Jacobian is triangular."""
        factor = np.zeros((len(x), block.size, block.size), dtype=x.dtype)
        volume = np.zeros(len(x), dtype=x.dtype)
        for place, constant, i, j in zip(
            block.places, block.constants, *np.tril_indices(block.size), strict=True
        ):
            explained = (factor[:, i, :j] * factor[:, j, :j]).sum(axis=1)
            if place < 0 or place in self.domain.held:
                rest = self.domain.held.get(place, constant) - explained
                factor[:, i, j] = np.sqrt(rest) if i == j else rest / factor[:, j, j]
                volume += 0 * factor[:, i, j]  # passes a NaN on
            else:
                factor[:, i, j] = np.exp(x[:, place]) if i == j else x[:, place]
                volume += math.log(2) + 2 * x[:, place] if i == j else np.log(factor[:, j, j])
                x[:, place] = explained + factor[:, i, j] * factor[:, j, j]
        return volume


def _or_one(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)
