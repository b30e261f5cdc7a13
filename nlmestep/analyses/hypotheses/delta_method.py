"""The delta method: standard errors for functions of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlmestep.analyses.shared.formulas import Formula, all_at, parse_formula
from nlmestep.analyses.shared.reference_fit import any_fit_of, caveats, covariance_of, reference_doubts
from nlmestep.base.arrays import Floats
from nlmestep.base.checks import check_level
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.bayes.posterior import summary_of
from nlmestep.covariance.result import Covariance
from nlmestep.estimates.wald import wald_table
from nlmestep.steps.printing import Tabled
from nlmestep.steps.results import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Delta(Tabled):
    """The result of `delta_method`.

    Attributes
    ----------
    table : DataFrame
        A row for each expression: `estimate`, `se`, `z` or `t`, `p`, `lower` and `upper`. For a Bayesian
        fit, the posterior mean and SD, the `median` and the central interval.
    cov : DataFrame
        The covariance matrix of the expressions.
    level : float
        The confidence level.
    diagnostics : tuple of Diagnostic
        Doubts about the result.
    draws : DataFrame or None
        For a Bayesian fit, each expression at each draw.
    """

    table: pd.DataFrame
    cov: pd.DataFrame
    level: float
    diagnostics: tuple[Diagnostic, ...]
    draws: pd.DataFrame | None = None

    def _heading(self) -> str:
        if self.draws is not None:
            return f"Posterior means and SDs from the draws, with central {100 * self.level:g}% intervals"
        return f"Delta method, with {100 * self.level:g}% intervals"


def delta_method(
    fit: Fit | Covariance, expression: str | Sequence[str] | Mapping[str, str], *, level: float = 0.95
) -> Delta:
    """Estimates, standard errors and Wald intervals of expressions in the parameters.

    Parameters
    ----------
    fit : Fit or Covariance
        The errors rest on the covariance given, or else on the fit's default one. For a Bayesian fit the
        expressions are evaluated at each draw, without any approximation.
    expression : str, sequence of str or mapping
        One expression, a list, or a mapping of named ones, in the syntax of abbreviated code.
    level : float, default 0.95
        The confidence level of the intervals.

    Returns
    -------
    Delta
        An expression in a parameter that has no standard error gets none.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, delta_method
    >>> fit = EstStep(InitStep("controlfiles/normal_ml.ctl"))
    >>> delta = delta_method(fit, {"SD": "SQRT(S2)"})
    >>> delta.table.loc["SD", ["estimate", "se"]].round(2).tolist()
    [6.28, 0.81]
    """
    texts = [expression] if isinstance(expression, str) else expression
    named = dict(texts) if isinstance(texts, Mapping) else {text: text for text in texts}
    if any_fit_of(fit).posterior:
        return _from_draws(any_fit_of(fit), named, level)
    covariance = covariance_of(fit)
    fit, names = covariance.fit, list(named)
    values, gradients = at_estimates([parse_formula(text, fit) for text in named.values()], fit)
    cov = propagate(gradients, covariance)
    table = pd.DataFrame({"estimate": values, "se": np.sqrt(np.diag(cov))}, index=names)
    table = table.join(wald_table(table["estimate"], table["se"], fit.model.residual_df, level))
    doubts = reference_doubts(fit) + caveats(covariance)
    if missing := ", ".join(table.index[table["se"].isna()]):
        message = (
            f"There is no standard error for {missing}, because a parameter involved has none. "
            "The covariance step says why."
        )
        doubts += (Diagnostic("wald-unavailable", message),)
    return Delta(table, pd.DataFrame(cov, index=names, columns=names), level, doubts)


def _from_draws(fit: Fit, named: Mapping[str, str], level: float) -> Delta:
    assert fit.posterior
    check_level(level)
    if not named:
        raise InputError("there is no expression", "Give at least one.")
    columns = {name: parse_formula(text, fit).at_draws(fit.posterior) for name, text in named.items()}
    for name, values in columns.items():
        if undefined := int((~np.isfinite(values)).sum()):
            raise InputError(
                f"{named[name]!r} is not finite at {undefined} of the {len(values)} draws",
                "Look for a division by zero, or a root or logarithm of a number that is not positive.",
            )
    draws = pd.DataFrame(columns, fit.posterior.draws.index)
    table = summary_of(draws, level).rename(columns={"mean": "estimate", "sd": "se"})
    return Delta(table, draws.cov(), level, reference_doubts(fit), draws)


def at_estimates(formulas: Sequence[Formula], fit: Fit) -> tuple[Floats, Floats]:
    """As `all_at`, but refuses what is not finite."""
    if not formulas:
        raise InputError("there is no expression", "Give at least one.")
    values, gradients = all_at(formulas, fit.model, fit.point.x)
    for formula, value, gradient in zip(formulas, values, gradients, strict=True):
        if not np.isfinite([value, *gradient]).all():
            raise InputError(
                f"{formula.text!r} or its slope is not finite at the estimates",
                "Look for a division by zero, or a root or logarithm of a number that is not positive.",
            )
    return values, gradients


def propagate(gradients: Floats, covariance: Covariance) -> Floats:
    """AVAᵀ, with NaN for each row of A that involves a parameter without a standard error."""
    cov = covariance.cov.to_numpy()
    result = gradients @ np.nan_to_num(cov) @ gradients.T
    unknown = (gradients[:, covariance.se.isna().to_numpy()] != 0).any(axis=1)
    result[unknown, :] = result[:, unknown] = np.nan
    return result
