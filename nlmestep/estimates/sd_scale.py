"""OMEGA and SIGMA as SDs and correlations. Each function gives values and errors, with NaN for the thetas."""

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.estimates.layout import NonmemLayout
from nlmestep.protocol.parameters import Parameters


def of_estimates(
    parameters: Parameters, values: Floats, spread: Floats | None = None
) -> tuple[Floats, Floats]:
    """The errors are the delta method's. `spread` is the covariance of all the values, NaN where unknown."""
    layout = NonmemLayout.of(parameters)
    scaled, errors = np.full((2, len(values)), np.nan)
    spread = np.full((len(values),) * 2, np.nan) if spread is None else spread
    for triangle in (layout.omega, layout.sigma):
        for (row, column), index in triangle.items():
            involved = [index, triangle[row, row], triangle[column, column]]
            value, first, second = values[involved]
            if first * second <= 0:
                scaled[index] = 0.0
                continue
            if row == column:
                scaled[index], slope = np.sqrt(value), np.array([0.5 / np.sqrt(value), 0, 0])
            else:
                scale = 1 / np.sqrt(first * second)
                scaled[index] = value * scale
                slope = scale * np.array([1, -value / first / 2, -value / second / 2])
            block = spread[np.ix_(involved, involved)]
            # A fixed variance adds no uncertainty, but one without a standard error leaves it unknown.
            unknown = np.isnan(np.diag(block)) & np.isin(involved, parameters.free)
            if np.isfinite(block[0, 0]) and not unknown.any():
                errors[index] = np.sqrt(max(slope @ np.nan_to_num(block) @ slope, 0))
    return scaled, errors


def of_draws(parameters: Parameters, draws: Floats) -> tuple[Floats, Floats]:
    """The posterior means and SDs."""
    layout = NonmemLayout.of(parameters)
    means, sds = np.full((2, draws.shape[1]), np.nan)
    for triangle in (layout.omega, layout.sigma):
        for (row, column), index in triangle.items():
            scale = np.sqrt(draws[:, triangle[row, row]] * draws[:, triangle[column, column]])
            values = np.sqrt(scale) if row == column else draws[:, index] / np.where(scale > 0, scale, 1.0)
            means[index], sds[index] = values.mean(), values.std(ddof=1) if np.ptp(values) else np.nan
    return means, sds
