"""Directions in which the likelihood is level, as when two etas enter only as their sum.

Along one, the scores of the exact objective are all noise. The search would follow that noise to a bound, and
the covariance step would not see the ridge. FOCE has the same ridge and no noise, so its scores show where to
take the noise out.
"""

import numpy as np

from nlmestep.base.arrays import Floats

_LEVEL = 1e-5  # a singular value of scores whose columns have length 1. The modes' own error stays below it.
_NOISE = 4.0  # exact scores that are within so many times their noise agree that a direction is level


def level_directions(scores: Floats | None) -> tuple[Floats, Floats] | None:
    """V and W with `scores` V = 0 and WᵀV = I. With too few subjects, some V says nothing about the model."""
    if scores is None or not 0 < scores.shape[1] < len(scores) or not np.isfinite(scores).all():
        return None
    lengths = np.linalg.norm(scores, axis=0)
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.svd(scores / lengths, full_matrices=False)[1:]
    level = vectors[values < _LEVEL].T
    return (level / lengths[:, None], level * lengths[:, None]) if level.size else None


def projection(directions: tuple[Floats, Floats] | None, scores: Floats, noise: Floats) -> Floats:
    """What takes the level directions out of scores, unless the exact likelihood slopes along them."""
    identity = np.identity(scores.shape[1])
    if directions is None:
        return identity
    along, dual = directions
    slopes, noises = (np.linalg.norm(each @ along, axis=0) for each in (scores, noise))
    is_level = slopes <= _NOISE * noises + _LEVEL * np.linalg.norm(abs(scores) @ abs(along), axis=0)
    return identity - along[:, is_level] @ dual[:, is_level].T
