"""The first stage: one variable's regression on the covariates, by probit or by least squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from nlmestep.base.arrays import Bools, Floats, Ints
from nlmestep.models.ram.ordinal.normal import FAR, between, density

_NEWTON_STEPS = 40
_SETTLED = 1e-9  # a step, in the response's standard deviations


@dataclass(frozen=True, eq=False)
class Margin:
    """Arrays have a row for each row of the data. One in which the variable is missing has scores of 0."""

    locations: Floats  # the thresholds, or the intercept
    slopes: Floats
    variance: float  # given the covariates
    present: Bools
    scores: Floats  # of the log likelihood, by the locations, the slopes and a continuous variable's variance
    # The two limits of the standardized response or, if it is observed, that alone; and their derivatives.
    limits: Floats
    tangents: Floats
    codes: Ints | None = None  # each row's category, from 0

    @cached_property
    def influence(self) -> Floats:
        """Each row's share of the error in the estimates, with the scores' products as the information."""
        return self.scores @ np.linalg.inv(self.scores.T @ self.scores)

    @cached_property
    def expected(self) -> Floats:
        """The standardized response's mean, given what was observed."""
        if self.codes is None:
            return self.limits[0]
        return (density(self.limits[0]) - density(self.limits[1])) / between(*self.limits) * self.present


def linear_margin(values: Floats, covariates: Floats) -> Margin:
    present = ~np.isnan(values)
    design = np.column_stack([np.ones(len(values)), covariates]) * present[:, None]
    weights = np.linalg.lstsq(design[present], values[present])[0]
    residuals = np.nan_to_num(values) - design @ weights
    variance = float(np.mean(residuals[present] ** 2))
    z, design = residuals / np.sqrt(variance), design / np.sqrt(variance)
    scores = np.column_stack([design * z[:, None], (z * z - present) / (2 * variance)])
    tangents = -np.column_stack([design, z / (2 * variance)])
    return Margin(weights[:1], weights[1:], variance, present, scores, z[None], tangents[None])


def probit_margin(codes: Ints, present: Bools, covariates: Floats) -> Margin | None:
    """None if the covariates separate the categories, so that the likelihood has no maximum."""
    counts = np.bincount(codes[present])
    count, steps = len(counts) - 1, np.eye(len(counts), len(counts) + 1)
    below, above = steps[:, 1:-1], np.roll(steps, 1, axis=1)[:, 1:-1]
    tangents = np.array([np.column_stack([side[codes], -covariates]) for side in (below, above)])
    tangents *= present[:, None]
    open_ends = np.array([(codes == 0) | ~present, (codes == count) | ~present])

    def limits_at(estimates: Floats) -> Floats:
        return np.where(open_ends, [[-FAR], [FAR]], (tangents @ estimates).clip(-FAR, FAR))

    thresholds = [NormalDist().inv_cdf(share) for share in np.cumsum(counts)[:-1] / counts.sum()]
    estimates = np.append(thresholds, np.zeros(covariates.shape[1]))
    for _ in range(_NEWTON_STEPS):
        limits = limits_at(estimates)
        probabilities = between(*limits)
        pulls = density(limits) / probabilities * [[-1], [1]]
        scores = np.einsum("sn,snk->nk", pulls, tangents)
        information = scores.T @ scores + sum(
            (t.T * w) @ t for t, w in zip(tangents, pulls * limits, strict=True)
        )
        try:
            step = np.linalg.solve(information, scores.sum(axis=0))
        except np.linalg.LinAlgError:
            return None
        if abs(tangents @ step).max() < _SETTLED:
            return Margin(estimates[:count], estimates[count:], 1.0, present, scores, limits, tangents, codes)
        floor = np.log(probabilities).sum() - 1e-8
        while np.log(between(*limits_at(estimates + step))).sum() < floor:
            step /= 2
        estimates = estimates + step
    return None
