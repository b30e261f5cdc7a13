"""One group at a point, with what its reports are made of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.sample import Sample
from nlmestep.models.ram.structure import Implied
from nlmestep.protocol.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Solution:
    diagram: Diagram
    arrows: tuple[Arrow, ...]
    implied: Implied
    sample: Sample
    covariance: Floats  # the one that was fitted
    parameters: Parameters

    @cached_property
    def free(self) -> list[bool]:
        """Whether each arrow is estimated, if only through a constraint."""
        moves = dict(
            zip(self.parameters.names, np.count_nonzero(self.parameters.jacobian, axis=1), strict=True)
        )
        return [bool(moves[arrow.name]) for arrow in self.arrows]

    @property
    def residuals(self) -> Floats:
        return self.covariance - self.implied.sigma

    @property
    def mean_residuals(self) -> Floats:
        return self.sample.mean - self.implied.mu

    @property
    def within(self) -> str:
        return f" in the group {self.sample.label}" if self.sample.label else ""

    @np.errstate(all="ignore")
    def standardized(self, *, observed: bool) -> Floats:
        """The arrows with the latent variables at variance 1, and the observed ones too if asked.

        A covariance of disturbances becomes their correlation, as in lavaan.
        """
        implied, layout = self.implied, self.implied.layout
        scaled = (np.arange(layout.n_variables) >= layout.n_observed) | observed
        sd = np.where(scaled, np.sqrt(np.diag(implied.C)), 1.0)
        own = np.where(scaled, np.sqrt(abs(np.diag(implied.D))), 1.0)
        i, j = layout.rows, layout.columns
        factors = np.select(
            [layout.in_b, layout.variances, layout.in_d],
            [sd[j] / sd[i], sd[i] ** -2, 1 / (own[i] * own[j])],
            1 / sd[i],
        )
        return np.where(implied.values == 0, 0.0, implied.values * factors)

    @np.errstate(all="ignore")
    def r_squared(self) -> dict[str, float]:
        """For each variable that has causes: 1 − its disturbance's share of its variance."""
        layout, shares = self.implied.layout, np.diag(self.implied.D) / np.diag(self.implied.C)
        return {self.diagram.variables[i]: 1 - shares[i] for i in np.unique(layout.rows[layout.in_b])}
