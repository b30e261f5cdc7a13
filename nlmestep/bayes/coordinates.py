"""The parameters and their prior as kernels, in the coordinates that the sampler moves.

A position v gives u = centre + root·v, and u gives the parameters as in `optimize/unbounded.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.bayes.priors import Priors
from nlmestep.jit import functions as fn
from nlmestep.jit.builder import Array, Builder
from nlmestep.jit.dual import divide, plain, select
from nlmestep.jit.jacobian import jacobian
from nlmestep.jit.kernel import Kernel
from nlmestep.jit.matrices import Matrix
from nlmestep.jit.staged import WIDTH, Number
from nlmestep.jit.variables import lane_dual, lanes_of
from nlmestep.optimize.objective import Domain


def constrained(domain: Domain, u: Sequence[Number]) -> tuple[list[Number], Number]:
    """x, and the logarithm of the volume that it takes up, less a constant. `Unbounded` on staged numbers."""
    x = list(u)
    volume: Number = 0.0
    in_blocks = {place for block in domain.blocks for place in block.places.tolist()}
    for i, (lower, upper) in enumerate(zip(domain.lower.tolist(), domain.upper.tolist(), strict=True)):
        if i in in_blocks or not (math.isfinite(lower) or math.isfinite(upper)):
            continue
        if math.isfinite(upper - lower):
            share = divide(1.0, 1.0 + fn.exp(-u[i]))
            x[i], volume = lower + (upper - lower) * share, volume + 2 * fn.log(share) - u[i]
        else:
            x[i], volume = (
                lower + fn.exp(u[i]) if math.isfinite(lower) else upper - fn.exp(u[i]),
                volume + u[i],
            )
    for block in domain.blocks:
        factor: list[list[Number]] = [[] for _ in range(block.size)]
        cells = zip(
            block.places.tolist(),
            block.constants.tolist(),
            *np.array(np.tril_indices(block.size)).tolist(),
            strict=True,
        )
        for place, constant, i, j in cells:
            explained = sum(factor[i][p] * factor[j][p] for p in range(j))
            if place < 0:
                rest = constant - explained
                factor[i].append(fn.sqrt(rest) if i == j else divide(rest, factor[j][j]))
            else:
                factor[i].append(fn.exp(u[place]) if i == j else u[place])
                x[place] = explained + factor[i][j] * factor[j][j]
                volume += 2 * u[place] if i == j else fn.log(factor[j][j])
    return x, volume


class Coordinates:
    """Arrays that stay in place, and two kernels that are bound to them.

    `forward` reads `v` and fills `u` and `x`. `backward` reads a density's gradient `by_x`. It fills `by_v`,
    with the prior and the volume included, and `logs` with the log prior of v and that of x.
    """

    def __init__(
        self, domain: Domain, priors: Priors, centre: Floats, root: Floats, v: Floats, by_v: Floats
    ) -> None:
        self.u, self.x, self.by_x = np.zeros((3, len(centre)))
        self.logs = np.zeros(2)
        arguments = {"centre": centre, "root": np.ascontiguousarray(root), "v": v, "by_v": by_v} | vars(self)
        self.forward: Callable[[], None] = Kernel(_forward(domain)).bind(**arguments)
        self.backward: Callable[[], None] = Kernel(_backward(domain, priors)).bind(**arguments)


def _forward(domain: Domain) -> Builder:
    k, size = Builder(), len(domain.lower)
    u = Matrix.of(k, k.input("centre"), size) + _root(k, size).times(Matrix.of(k, k.input("v"), size))
    u.stored(k.output("u"))
    k.output("x").write(constrained(domain, list(k.output("u").read(size)))[0])
    return k


def _backward(domain: Domain, priors: Priors) -> Builder:
    k, size = Builder(), len(domain.lower)
    by_u, logs = k.array(size * WIDTH), k.array(2)
    with jacobian(k, by_u, size, 1) as slopes:
        x, volume = constrained(domain, list(map(lane_dual, k.input("u").read(size), slopes.seeds)))
        prior = priors.log_density(x)
        of_data = sum(value * slope for value, slope in zip(x, k.input("by_x").read(size), strict=True))
        slopes.add(0, lanes_of(of_data + prior + volume))
        logs.write([plain(prior + volume), plain(prior)])
    _root(k, size).T.times(Matrix.of(k, by_u, size, 1, WIDTH)).stored(k.output("by_v"))
    k.output("logs").write([select(_all_finite(k, k.output("by_v"), size), logs[0], math.nan), logs[1]])
    return k


def _root(k: Builder, size: int) -> Matrix:
    return Matrix.of(k, k.input("root"), size, size)


def _all_finite(k: Builder, values: Array, size: int) -> Number:
    total = k.cell(0.0)
    for i in k.range(0, size):
        total.add(values[i])
    return fn.is_finite(total.get())
