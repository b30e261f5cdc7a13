"""Where THETA, OMEGA and SIGMA lie among a model's parameters, and what NONMEM calls things."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats, Ints
from nlmestep.covariance.result import Covariance
from nlmestep.protocol.parameters import Parameters
from nlmestep.steps.results import Fit, method_run

Triangle = dict[tuple[int, int], int]  # (row, column), from 1, to the index of the parameter


@dataclass(frozen=True)
class Layout:
    """All three are empty for a model whose parameters have other names."""

    thetas: list[int]
    omega: Triangle
    sigma: Triangle

    @classmethod
    def of(cls, parameters: Parameters) -> Layout:
        layout = cls([], {}, {})
        for index, name in enumerate(parameters.names):
            if element := re.fullmatch(r"(OMEGA|SIGMA)\((\d+),(\d+)\)", name):
                triangle = layout.omega if element[1] == "OMEGA" else layout.sigma
                triangle[int(element[2]), int(element[3])] = index
            elif re.fullmatch(r"THETA\d+", name):
                layout.thetas.append(index)
            else:
                return cls([], {}, {})
        return layout

    @property
    def is_nonmem(self) -> bool:
        return bool(self.thetas or self.omega or self.sigma)

    @property
    def by_columns(self) -> list[int]:
        """The order of NONMEM's listing: THETA, then OMEGA and SIGMA column by column."""
        triangles = (self.omega, self.sigma)
        return self.thetas + [
            part[place] for part in triangles for place in sorted(part, key=lambda p: p[::-1])
        ]

    def searched(self, parameters: Parameters) -> Ints:
        """The places in x, in the order in which NONMEM shows a search."""
        order = [index for index in self.by_columns or parameters.free if index in parameters.free]
        return np.searchsorted(parameters.free, order)


@dataclass(frozen=True)
class SearchPath:
    """A fit's iterations, taken by position: a parameter may be called `step` or `evaluations`."""

    ofv: Floats
    evaluations: Floats
    points: Floats
    gradients: Floats

    @classmethod
    def of(cls, fit: Fit) -> SearchPath:
        table = fit.iterations.to_numpy(dtype=float)
        return cls(table[:, 0], table[:, 2], *np.hsplit(table[:, 3:], 2))


def method_title(fit: Fit) -> str:
    title = method_run(fit) + " with Interaction" * fit.step.fo_interaction
    return title + (" (Evaluation)" if fit.converged is None else "")


def reported_constant(fit: Fit) -> float:
    """What LNTWOPI and OLNTWOPI add to the objective in the listing and the .ext file.

    The second concerns the density of the etas, which only the objective of a sampler holds.
    """
    individuals, asked = fit.findings.individuals, fit.step.constants
    if individuals is None:
        return 0.0
    count = individuals.n_normal * ("LNTWOPI" in asked)
    count += individuals.etas.size * ("OLNTWOPI" in asked and fit.posterior is not None)
    return count * math.log(2 * math.pi)


def has_errors(covariance: Covariance | None) -> bool:
    return covariance is not None and bool(covariance.se.notna().any())


def over_all(matrix: pd.DataFrame, parameters: Parameters) -> Floats:
    """A matrix over the free parameters, spread over them all with NaN for the others."""
    return matrix.reindex(index=parameters.names, columns=parameters.names).to_numpy(dtype=float, copy=True)


def standard_errors(parameters: Parameters, covariance: Covariance | None) -> Floats:
    """For every parameter; NaN where there is none."""
    if covariance is None:
        return np.full(len(parameters.items), np.nan)
    return covariance.se.reindex(parameters.names).to_numpy(dtype=float)


def correlations(covariance: Covariance) -> Floats:
    """The estimates' correlations, with standard errors on the diagonal as NONMEM prints them."""
    parameters = covariance.fit.model.parameters
    matrix = over_all(covariance.corr, parameters)
    np.fill_diagonal(matrix, standard_errors(parameters, covariance))
    return matrix


def on_sd_scale(fit: Fit, covariance: Covariance | None) -> tuple[Floats, Floats]:
    """OMEGA and SIGMA as SDs and correlations, and the delta method's errors of those. Thetas are NaN.

    For a Bayesian fit, the posterior means and SDs of the SDs and correlations.
    """
    if fit.posterior:
        return _draws_on_sd_scale(fit.posterior.all_items, Layout.of(fit.model.parameters))
    parameters, values = fit.model.parameters, fit.estimates.to_numpy()
    layout = Layout.of(parameters)
    scaled, errors = np.full((2, len(values)), np.nan)
    spread = over_all(covariance.cov, parameters) if covariance else np.full((len(values),) * 2, np.nan)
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


def _draws_on_sd_scale(draws: Floats, layout: Layout) -> tuple[Floats, Floats]:
    means, sds = np.full((2, draws.shape[1]), np.nan)
    for triangle in (layout.omega, layout.sigma):
        for (row, column), index in triangle.items():
            scale = np.sqrt(draws[:, triangle[row, row]] * draws[:, triangle[column, column]])
            values = np.sqrt(scale) if row == column else draws[:, index] / np.where(scale > 0, scale, 1.0)
            means[index], sds[index] = values.mean(), values.std(ddof=1) if np.ptp(values) else np.nan
    return means, sds
