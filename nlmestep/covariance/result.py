"""The frozen result of CovStep."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from nlmestep.base.errors import Diagnostic
from nlmestep.steps.printing import Printed, parameter_table
from nlmestep.steps.results import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Covariance(Printed):
    """The uncertainty of a fit, labelled by its free parameters. NaN marks those with no standard error."""

    fit: Fit  # a new one if the step had to leave a saddle point
    matrix: str  # RSR, R, S or EXPECTED: the one that was used
    cov: pd.DataFrame
    se: pd.Series
    corr: pd.DataFrame
    inverse: pd.DataFrame
    r: pd.DataFrame  # NaN for parameters that are held on a boundary
    s: pd.DataFrame | None  # None if the model has no units
    eigenvalues: pd.Series  # of the correlation matrix, ascending
    condition_number: float  # largest ÷ smallest
    condition_number_sqrt: float
    unidentified: tuple[dict[str, float], ...]
    derived: pd.DataFrame  # estimate and se of the model's defined parameters
    influence: pd.DataFrame | None  # units × parameters: the change in each estimate without that unit
    sections: dict[str, pd.DataFrame | str]  # further tables for the report, by title
    diagnostics: tuple[Diagnostic, ...]
    seconds: float

    def _heading(self) -> str:
        if self.se.isna().all():
            return "The covariance step gave no standard errors."
        return f"Standard errors from MATRIX={self.matrix}. Condition number {self.condition_number:.5g}."

    def _table(self) -> pd.DataFrame:
        estimates = self.fit.estimates
        se = self.se.reindex(estimates.index)
        percent = (100 * se / estimates.abs().where(estimates != 0)).round(1)
        table = parameter_table(self.fit.model.parameters, estimate=estimates, se=se, **{"rse%": percent})
        return pd.concat([table, self.derived]) if len(self.derived) else table
