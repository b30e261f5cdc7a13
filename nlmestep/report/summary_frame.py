"""The summary's table of estimates as a DataFrame."""

import pandas as pd

from nlmestep.covariance.result import Covariance
from nlmestep.covariance.wald import wald_table
from nlmestep.protocol.by_label import by_label
from nlmestep.report.estimates import estimates_table
from nlmestep.report.layout import has_errors
from nlmestep.report.parameter_table import in_order
from nlmestep.steps.printing import is_covariance, paragraph
from nlmestep.steps.results import Fit

_KINDS = {
    "RSR": "The standard errors are robust: they come from the sandwich of the R and S matrices.",
    "R": "The standard errors come from the observed information (the R matrix), and assume that the model "
    "is right.",
    "S": "The standard errors come from the outer product of the scores (the S matrix), and assume that the "
    "model is right.",
    "EXPECTED": "The standard errors come from the expected information, and assume that the model is right.",
    "DRAWS": "The estimates are posterior means, and the standard errors are posterior standard deviations.",
}
_ORDER = ["label", "estimate", "fixed", "se", "rse", "z", "t", "p", "lower", "upper"]


def summary_frame(fit: Fit, covariance: Covariance | None) -> pd.DataFrame:
    table = estimates_table(fit, covariance).astype({"fixed": bool}).rename_axis("parameter")
    if "p" not in table and not fit.posterior:
        # A variance of 0 lies on a boundary, where this test does not hold.
        tested = [name for name in table.index if name.startswith("THETA") or is_covariance(name)]
        table = table.join(wald_table(table["estimate"], table.loc[tested, "se"])[["z", "p"]])
    table = in_order(table, _ORDER)
    if fit.posterior:
        words = f"{_KINDS['DRAWS']} The intervals hold the central 95% of the draws."
    elif covariance and has_errors(covariance):
        words = f"{_KINDS[covariance.matrix]} The intervals are 95% Wald intervals."
    elif covariance:
        words = "The covariance step gave no standard errors, and its diagnostics say why."
    else:
        words = "There are no standard errors yet. CovStep(fit).summary() has them."
    table.attrs["standard_errors"] = words
    verdict = "The search did not converge. " * (fit.converged is False)
    return by_label(table, fit.model.parameters, paragraph(verdict + words))
