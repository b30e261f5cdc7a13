"""Each task's log-likelihood as ρ(bᵀη − ½ηᵀHη), with b and ρ following the parameters.

b is linear in each parameter, on the scale that makes the conditional modes most nearly so. For
THETA*EXP(ETA) that is the logarithm, and then the etas are as well centred as MU referencing would have them.
1/ρ is linear in the residual variances.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.jit import functions as fn
from nlmestep.jit.dual import divide, equal, select
from nlmestep.jit.staged import Number
from nlmestep.models.mixed.engine import Engine, Tasks
from nlmestep.models.mixed.objective import times
from nlmestep.protocol.model import Undefined

_LINEAR, _LOGARITHMIC, _LOGIT = 0.0, 1.0, 2.0
_KNEE = 1e-2  # the share of its central value below which a logarithmic scale turns linear, to pass zero
_LEAST_SHARE, _MOST_SHARES = 0.1, 0.98  # of the residual variance: for one parameter to count, and for all


@dataclass(frozen=True, eq=False)
class Quadratics:
    """The directions are the engine's."""

    H: Floats  # tasks × etas × etas
    b: Floats  # tasks × etas, where each parameter is 0 on its scale
    drift: Floats  # tasks × etas × directions: the slopes of b
    scales: Floats  # directions × the three further arguments of `on_scale`
    variance: Floats  # directions × 3: each parameter adds c₀ + c₁x + c₂x² to 1/ρ − 1


def on_scale(x: Number, kind: Number, first: Number, second: Number) -> Number:
    """`first` is a logarithm's knee; a logit lies between `first` and `second`."""
    ratio = divide(x, first)
    size = fn.absolute(ratio)
    inverse_sinh = select(ratio < 0, -1.0, 1.0) * fn.log(size + fn.sqrt(size * size + 1.0))
    logit = fn.log(x - first) - fn.log(second - x)
    return select(equal(kind, _LINEAR), x, select(equal(kind, _LOGARITHMIC), inverse_sinh, logit))


def quadratics_at(
    engine: Engine, tasks: Tasks, x: Floats, modes: np.ndarray, lows: Floats, highs: Floats
) -> Quadratics:
    """From the modes at `x`, and from those with each parameter in turn at its low and its high value."""
    outer, parameters, count = engine.outer(x), engine.program.layout.parameters, len(engine.directions)
    precision, H = outer.root_inverse.T @ outer.root_inverse, np.ascontiguousarray(modes["H"])
    covariances = np.linalg.inv(H + precision)

    def information(found: np.ndarray) -> float:
        return float(np.einsum("tij,tij->", covariances, found["H"]))

    def linear_term(found: np.ndarray, rho: float) -> Floats:
        return times(H + precision / rho, found["z"] @ outer.root.T)

    b = linear_term(modes, 1.0)
    drift, origins = np.zeros((*b.shape, count)), np.zeros(count)
    scales, shares = np.tile([_LINEAR, 1.0, 1.0], (count, 1)), np.zeros((count, 3))
    for j, place in enumerate(engine.directions if engine.n else ()):
        item, centre, ends = parameters.items[parameters.free[place]], x[place], (lows[place], highs[place])
        sides = [_modes_with(engine, tasks, x, place, value, modes) for value in ends]
        if not (ends[0] < centre < ends[1] and information(modes) > 0):
            continue
        # SIGMA is a variance, and a theta that acts on the residuals is taken to be an SD.
        power, rhos = 1 if item.name.startswith("SIGMA") else 2, np.ones(2)
        if centre != 0 and (power == 2 or item.lower == 0):
            relative = (np.array(ends) / centre) ** power - 1
            growths = information(modes) / np.array([information(side) for side in sides])
            share = min((growths - 1) @ relative / (relative @ relative), _MOST_SHARES)
            if share > _LEAST_SHARE:
                shares[j, [0, power]], rhos = (-share, share / centre**power), 1 / (1 + share * relative)
        changes = np.array([linear_term(side, rho) - b for side, rho in zip(sides, rhos, strict=True)])
        scales[j], drift[..., j] = _best_scale(centre, ends, (item.lower, item.upper), changes, covariances)
        origins[j] = on_scale(float(centre), *scales[j].tolist())
    shares *= _MOST_SHARES / max(-shares[:, 0].sum(), _MOST_SHARES)
    return Quadratics(H, b - drift @ origins, drift, scales, shares)


def _modes_with(
    engine: Engine, tasks: Tasks, x: Floats, place: int, value: float, modes: np.ndarray
) -> np.ndarray:
    """With one parameter moved. Where the model fails, the modes are taken to stay."""
    moved = x.copy()
    moved[place] = value
    try:
        found = engine.search(engine.outer(moved), tasks, modes["z"], patient=True)
    except Undefined:
        return modes
    return np.where(found["failure"] == 0, found, modes)


def _best_scale(
    centre: float,
    ends: tuple[float, float],
    bounds: tuple[float, float],
    changes: Floats,
    covariances: Floats,
) -> tuple[tuple[float, float, float], Floats]:
    """The scale on which the changes of b at the two ends lie closest to a line, and that line's slopes."""
    candidates = [(_LINEAR, 1.0, 1.0)]
    candidates += [(_LOGARITHMIC, _KNEE * abs(float(centre)), 1.0)] * bool(ends[0] * ends[1] > 0)
    candidates += [(_LOGIT, *bounds)] * all(map(math.isfinite, bounds))
    lines = []
    for scale in candidates:
        steps = np.array([on_scale(float(end), *scale) - on_scale(float(centre), *scale) for end in ends])
        slopes = np.tensordot(steps, changes, 1) / (steps @ steps)
        misses = changes - np.multiply.outer(steps, slopes)
        lines.append((np.einsum("eti,tij,etj->", misses, covariances, misses), scale, slopes))
    return min(lines, key=lambda line: line[0])[1:]
