"""Draws from $PRIOR TNPRI, which is normal on the unbounded scale on which NONMEM searches.

That scale is the logarithm of a theta's distance from its one bound, the logit between two, and the Cholesky
factor of a block with the logarithm of its diagonal. NONMEM's own shifts and factors leave the law the same.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from nlmestep.base.arrays import Floats, Ints
from nlmestep.base.errors import InputError, Location
from nlmestep.control.spec import TransformedNormal
from nlmestep.protocol.parameters import Parameters
from nlmestep.simulation.admissible import is_within_level, lower_triangle

_DIFFERENCE = 1e-6  # on the unbounded scale, relative to a value beyond 1


def sampler_of(
    prior: TransformedNormal, level: float, parameters: Parameters, x: Floats, where: Location
) -> Callable[[np.random.Generator], Floats]:
    """A draw outside the prior's share `level` is NaN. What has no prior, or is fixed, stays as in `x`."""
    shared = [i for i in parameters.free if parameters.names[i] in prior.names]
    places = [prior.names.index(parameters.names[i]) for i in shared]
    if not shared:
        raise InputError(
            "no free parameter has a prior in the file of TNPRI", "Remove FIX, or TRUE=PRIOR.", where
        )
    blocks = [np.array(block) for block in parameters.blocks if not set(block).isdisjoint(shared)]
    thetas = [i for i in shared if parameters.names[i].startswith("THETA")]
    values = parameters.expand(x)
    values[shared] = np.array(prior.estimates)[places]
    centre = _unbounded(values, parameters, thetas, blocks)
    if not (np.isfinite(centre).all() and all(set(block) <= set(shared) for block in blocks)):
        cause = "the parameters do not have the bounds and the blocks of those in the file of TNPRI"
        raise InputError(cause, "Declare them as the earlier run did, with no zero inside a block.", where)

    def natural(change: Floats) -> Floats:
        moved = centre.copy()
        moved[shared] += change
        return _natural(moved, parameters, thetas, blocks)

    steps = np.diag(_DIFFERENCE * np.maximum(abs(centre[shared]), 1.0))
    jacobian = np.array([(natural(step) - natural(-step))[shared] / (2 * step.max()) for step in steps]).T
    root = np.linalg.solve(jacobian, np.linalg.cholesky(np.array(prior.covariance)[np.ix_(places, places)]))

    def draw(generator: np.random.Generator) -> Floats:
        z = generator.standard_normal(len(shared))
        is_inside = is_within_level(z, level)
        return natural(root @ z)[parameters.free] if is_inside else np.full(len(x), np.nan)

    return draw


def _unbounded(values: Floats, parameters: Parameters, thetas: list[int], blocks: list[Ints]) -> Floats:
    """NaN where a value is out of its range."""
    result = values.copy()
    for i in thetas:
        distances = np.array([values[i] - parameters.items[i].lower, parameters.items[i].upper - values[i]])
        if (bounded := np.isfinite(distances)).any():
            result[i] = (
                np.log(distances[bounded]) @ np.array([1, -1])[bounded] if distances.min() > 0 else np.nan
            )
    for block in blocks:
        try:
            root = np.linalg.cholesky(lower_triangle(values[block]))
            np.fill_diagonal(root, np.log(root.diagonal()))
            result[block] = root[np.tril_indices(len(root))]
        except np.linalg.LinAlgError:
            result[block] = np.nan
    return result


def _natural(values: Floats, parameters: Parameters, thetas: list[int], blocks: list[Ints]) -> Floats:
    result = values.copy()
    for i in thetas:
        lower, upper = parameters.items[i].lower, parameters.items[i].upper
        if np.isfinite(upper - lower):
            result[i] = lower + (upper - lower) * expit(values[i])
        elif np.isfinite(lower) or np.isfinite(upper):
            result[i] = lower + np.exp(values[i]) if np.isfinite(lower) else upper - np.exp(-values[i])
    for block in blocks:
        root = lower_triangle(values[block])
        np.fill_diagonal(root, np.exp(root.diagonal()))
        result[block] = (root @ root.T)[np.tril_indices(len(root))]
    return result
