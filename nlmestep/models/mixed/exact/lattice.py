"""Randomly shifted lattice rules for an integrand that is near the standard normal density.

Points of the unit cube are sent through a long-tailed quantile function. The integrand then falls to zero at
the cube's faces, so it is smooth and periodic, and for such functions a lattice converges much faster than
Sobol points do. With one eta it is the trapezoid rule. Each random shift gives an independent estimate.
See Dick, Kuo and Sloan (2013), Acta Numerica 22, section 5.
"""

import math
from functools import cache

import numpy as np

from nlmestep.base.arrays import Floats, Ints

# Primes, each about √2 times the one before.
SIZES = np.array([
    7, 11, 17, 23, 31, 43, 61, 89, 127, 181, 251, 359, 509, 719, 1021, 1447, 2039, 2887, 4093, 5791, 8191,
    11579, 16381, 23167, 32749,
])  # fmt: skip

_TAILS = 5.0  # in SDs. The density falls exponentially up to here, and as a power beyond.
_MIRRORED_FROM = 6  # etas. Then half the lattice with its mirror image, which cancels skewness, does better.
_EDGE = 1e-15  # keeps a point off the faces of the cube
_SEARCHED = 2_000_000  # points of all the candidates for one element of a generating vector


def size_for(wanted: Floats | float) -> Ints:
    """The least size with so many points, or else the largest."""
    return SIZES[np.minimum(np.searchsorted(SIZES, wanted), len(SIZES) - 1)]


def standard_nodes(size: int, shifts: Floats) -> tuple[Floats, Floats]:
    """Nodes u and the logs of their weights, which make Σ w exp(−½ uᵀu) exactly 1.

    `shifts` is … × etas, from 0 to 1. The nodes are … × about `size` × etas.
    """
    n = shifts.shape[-1]
    is_mirrored = n >= _MIRRORED_FROM
    points = _lattice(int(size_for(0.45 * size)) if is_mirrored else size, n) + shifts[..., None, :]
    points = np.clip(points - np.floor(points), _EDGE, 1 - _EDGE)
    # Wider nodes make the integrand smoother, but waste points. The balance was found by trial.
    width = min(0.55 + 0.28 * math.log(size) / max(n, 1), 1.3)
    rest = 1 - points
    growth = np.exp(np.log(points / rest) * (width / _TAILS))
    nodes = (growth - 1 / growth) * (_TAILS / 2)  # the hyperbolic sine of a logistic variable
    log_weights = np.log((growth + 1 / growth) / (points * rest)) @ np.ones(n)
    log_weights -= log_sum(log_weights - 0.5 * squares(nodes))[..., None]
    if is_mirrored:
        return np.concatenate([nodes, -nodes], axis=-2), np.tile(log_weights - math.log(2), 2)
    return nodes, log_weights


def squares(vectors: Floats) -> Floats:
    return np.einsum("...i,...i->...", vectors, vectors)


def log_sum(logs: Floats) -> Floats:
    """log Σ exp over the last axis. SciPy's takes longer than the model does."""
    top = logs.max(axis=-1)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


@cache
def _lattice(size: int, n: int) -> Floats:
    """Built a coordinate at a time, each minimising the worst-case error for periodic functions."""
    counts = np.arange(size)
    steps = counts / size
    # In many dimensions, only the projections on a few coordinates can be filled evenly.
    factors = 1 + min(0.5, 2 / max(n, 1)) * 2 * math.pi**2 * (steps**2 - steps + 1 / 6)
    candidates = np.arange(2, size // 2 + 1)
    if len(candidates) * size > _SEARCHED:
        golden = (math.sqrt(5) - 1) / 2  # spreads the candidates without a pattern
        candidates = candidates[(np.arange(_SEARCHED // size) * golden % 1 * len(candidates)).astype(int)]
    table = factors[np.outer(candidates, counts) % size]
    generator, product = [1], factors
    while len(generator) < n:
        errors = table @ product
        best = int((errors <= errors.min() * (1 + 1e-12)).argmax())  # rounding must not decide a tie
        generator.append(candidates[best])
        product = product * table[best]
    return np.outer(counts, generator[:n]) % size / size
