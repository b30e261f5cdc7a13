"""A subject's objective from its definition, with a global search for the mode. Nothing here is nlmestep's.

All derivatives are differences. They are taken in z, where η = Lz and Ω = LLᵀ, so ln|Ω| + ln|A| is one term.
"""

import warnings
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from helpers.generated.predictions import TIGHT, predict
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import log_ndtr, logsumexp, ndtri
from scipy.stats import qmc

STEP = 4e-3  # of the differences, in standard deviations of the etas
LOOSE = 1e-7  # the solver's tolerance while the search only compares basins
SAMPLES, DESCENTS = 128, 5
DISTINCT = 1e-2  # descents that end further apart in height have found different modes
# A descent may try absurd etas, at which millions of infusions would overlap. This limit is in SDs.
FURTHEST = 12
UNDEFINED = 1e12  # stands for the objective where the model fails
# On a kink the curvature from differences doubles when the step is halved. Elsewhere it barely moves.
KINK = 2e-3


class Objective(NamedTuple):
    value: float
    on_kink: bool  # then the approximation, which needs derivatives at the mode, has no one value


def omega_root(study):
    return np.linalg.cholesky(block_diag(*(block.matrix for block in study.omega)))


def objectives(study, subject, hint=None):
    """The objective at the highest mode, and then any others that the manual's rule allows.

    By that rule, the mode that a search from η = 0 reaches stays if its objective is lower. Which one that is
    depends on the search, so the mode at the `hint`, the etas under test, may stand for it.
    """
    shares = [1.0]
    if "mixture" in study.features:
        shares = [study.thetas["SHARE"].value, 1 - study.thetas["SHARE"].value]

    def mixed(parts):
        total = -2 * logsumexp([-part.value / 2 for part in parts], b=shares)
        # A subpopulation that is 30 above the total adds under 1e-6 to it, kink or not.
        return Objective(float(total), any(part.on_kink and part.value < total + 30 for part in parts))

    choices = (Subject(study, subject, n).objectives(hint) for n in range(1, len(shares) + 1))
    return [mixed(parts) for parts in product(*choices)]


class Subject:
    def __init__(self, study, subject, subpopulation=1):
        self.study, self.root, self.zero = study, omega_root(study), np.zeros(len(study.etas))
        rows = study.subjects[subject]
        seen = [(row["DV"], row["LOQ"], row["BLQ"]) for row in rows if not row["MDV"]]
        self.y, self.limit, censored = np.array(seen, dtype=float).T
        self.censored = censored == 1
        self._predict = cache(
            lambda z, tolerance: predict(study, rows, self.root @ z, subpopulation, tolerance)
        )

    def moments(self, z, tolerance=TIGHT):
        mean, variance = self._predict(tuple(z), tolerance)
        if self.study.method.endswith("i"):
            return np.array([mean, variance])
        # Without interaction, a measured value has the variance at η = 0. A censored row's Y is as written.
        return np.array([mean, np.where(self.censored, variance, self._predict(tuple(self.zero), TIGHT)[1])])

    def inner(self, z, tolerance=TIGHT):
        """−2 log p(y | η) + ηᵀΩ⁻¹η, whose lowest point is the mode."""
        if not np.abs(z).max() < FURTHEST:
            return UNDEFINED
        try:
            with warnings.catch_warnings(action="error"):
                mean, variance = self.moments(z, tolerance)
                measured = np.log(variance) + (self.y - mean) ** 2 / variance
                below = -2 * log_ndtr((self.limit - mean) / np.sqrt(variance))
        except (ArithmeticError, ValueError, Warning):
            return UNDEFINED
        return min(np.where(self.censored, below, measured).sum() + z @ z, UNDEFINED)

    def objectives(self, hint):
        if self.study.method == "fo":
            (mean, variance), (G, _) = self.moments(self.zero), _slopes(self.moments, self.zero)
            covariance, residual = G @ G.T + np.diag(variance), self.y - mean
            value = np.linalg.slogdet(covariance)[1] + residual @ np.linalg.solve(covariance, residual)
            return [Objective(value, False)]
        starts = [self.zero, *([] if hint is None else [np.linalg.solve(self.root, hint)])]
        near, far = [*map(self._descent, starts)], [*map(self._descent, self._basins())]
        top = min(near + far, key=lambda end: end.fun)
        highest = self._at_mode(top.x)
        others = (self._at_mode(end.x) for end in near if top.fun + DISTINCT < end.fun < UNDEFINED)
        return [highest, *(other for other in others if other.value < highest.value)]

    def _at_mode(self, start):
        z, on_kink = self._polished(start)
        if self.study.method.startswith("laplace"):
            curvature = (4 * _hessian(self.inner, z, STEP) - _hessian(self.inner, z, 2 * STEP)) / 6
        else:
            variance, (G, W) = self.moments(z)[1][:, None], _slopes(self.moments, z)
            curvature = np.identity(len(z)) + G.T @ (G / variance) + 0.5 * W.T @ (W / variance**2)
        return Objective(self.inner(z) + np.linalg.slogdet(curvature)[1], on_kink)

    def _descent(self, start):
        options = {"eps": 1e-4 if self.study.needs_solver else 1e-7, "ftol": 1e-4}
        return minimize(self.inner, start, (LOOSE,), "SLSQP", options=options)

    def _polished(self, z):
        """The mode by Newton's method, and whether it lies on a kink."""
        for _ in range(8):
            hessian = _hessian(self.inner, z, STEP)
            step = np.linalg.solve(hessian, _slopes(self.inner, z))
            if np.abs(step).max() < 1e-6:
                bend = np.diag(_hessian(self.inner, z, 2 * STEP)) / np.diag(hessian) - 1
                return z, np.abs(bend).max() > KINK
            if self.inner(z - step) > self.inner(z) + 1e-7:
                break
            z = z - step
        return z, True

    def _basins(self):
        """Of Sobol points spread twice as wide as η, the lowest of those that lie below their neighbours."""
        points = 2 * ndtri(qmc.Sobol(len(self.zero), seed=1).random(SAMPLES))
        values = np.array([self.inner(z, LOOSE) for z in points])
        neighbours = KDTree(points).query(points, len(self.zero) + 2)[1]
        lowest = np.flatnonzero((values <= values[neighbours].min(axis=1)) & (values < UNDEFINED))
        return points[lowest[np.argsort(values[lowest])][:DESCENTS]]


def _slopes(function, z):
    """Central differences of order four, with the etas along the last axis."""

    def along(step):
        near, far = (function(z + k * step) - function(z - k * step) for k in (1, 2))
        return (8 * near - far) / (12 * STEP)

    return np.stack([along(step) for step in STEP * np.identity(len(z))], axis=-1)


def _hessian(function, z, size):
    steps = size * np.identity(len(z))

    def second(step):
        return (function(z + step) - 2 * function(z) + function(z - step)) / size**2

    result = np.diag([second(step) for step in steps])
    for i, j in combinations(range(len(z)), 2):
        result[i, j] = result[j, i] = (second(steps[i] + steps[j]) - result[i, i] - result[j, j]) / 2
    return result
