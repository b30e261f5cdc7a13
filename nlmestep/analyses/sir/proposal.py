"""Importance sampling from multivariate t distributions that learn from the draws so far."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlmestep.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Proposal:
    centre: Floats
    scale: Floats  # the covariance of the normal distribution that it widens

    @property
    def df(self) -> float:
        """Heavy tails keep the weights bounded, but in many dimensions they waste most draws."""
        return 4 + len(self.centre) / 2

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        normal = random.standard_normal((count, len(self.centre))) @ np.linalg.cholesky(self.scale).T
        return self.centre + normal * np.sqrt(self.df / random.chisquare(self.df, (count, 1)))

    def log_density(self, u: Floats) -> Floats:
        """Up to a constant that depends only on the dimension."""
        root = np.linalg.cholesky(self.scale)
        squares = (np.linalg.solve(root, (u - self.centre).T) ** 2).sum(axis=0)
        return -np.log(np.diag(root)).sum() - (self.df + len(self.centre)) / 2 * np.log1p(squares / self.df)

    def adapted(self, u: Floats, weights: Floats) -> Proposal:
        """Moved towards the weighted moments, as far as there are effective draws for each number."""
        weights = np.minimum(weights, 1 / math.sqrt(len(weights)))  # lest it collapse onto one draw
        weights = weights / weights.sum()
        size, p = effective_size(weights), len(self.centre)
        centre = self.centre + size / (size + p) * (weights @ u - self.centre)
        observed = (u - centre).T * weights @ (u - centre)
        return Proposal(centre, self.scale + size / (size + p * (p + 1)) * (observed - self.scale))


def importance_weights(u: Floats, log_target: Floats, proposals: Sequence[Proposal]) -> Floats:
    """Normalised weights of equally many draws from each proposal, taken as draws from their mixture."""
    logs = log_target - np.logaddexp.reduce([proposal.log_density(u) for proposal in proposals])
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def effective_size(weights: Floats) -> float:
    """The number of independent draws that would give a mean as precisely."""
    return float(1 / (weights @ weights))
