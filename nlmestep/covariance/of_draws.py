"""The covariance step of a Bayesian fit: the covariance of its draws, beside the usual one at the mode."""

import math
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np
import pandas as pd

from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.covariance.result import Covariance
from nlmestep.protocol.joint_density import SampledEtas
from nlmestep.steps.est import fit_at
from nlmestep.steps.minimise import minimise
from nlmestep.steps.results import Fit
from nlmestep.steps.solver_check import tightened

COMPARISON = "Posterior beside the mode"


def known_covariance(fit: Fit, given: Covariance | None) -> Covariance | None:
    """The given one. A Bayesian fit has one without a covariance step, which is that of its draws."""
    return given or (covariance_of_draws(fit) if fit.posterior else None)


def covariance_of_draws(fit: Fit) -> Covariance:
    assert fit.posterior
    began, cov, summary = perf_counter(), fit.posterior.draws.cov(), fit.posterior.summary
    se = summary["sd"].iloc[: len(cov)].rename("se")
    scale = np.outer(se.where(se > 0), se.where(se > 0))  # a chain that is stuck has no spread
    corr = cov / scale
    known = np.nan_to_num(corr.to_numpy())
    values = np.linalg.eigvalsh(known)
    condition = values[-1] / values[0] if values[0] > 0 else math.inf
    paths = {
        name: (value, math.sqrt(max(slopes @ cov.to_numpy() @ slopes, 0.0)))
        for name, (value, slopes) in fit.findings.standardized.items()
    }
    standardized = pd.DataFrame.from_dict(paths, orient="index", columns=["estimate", "se"], dtype=float)
    title = "Standardized solution at the posterior means, with SDs by the delta method"
    return Covariance(
        fit=fit,
        matrix="DRAWS",
        cov=cov,
        se=se,
        corr=corr,
        inverse=pd.DataFrame(np.linalg.pinv(known), cov.index, cov.columns) / scale,
        r=cov * math.nan,
        s=None,
        eigenvalues=pd.Series(values, range(1, len(values) + 1), name="eigenvalue"),
        condition_number=condition,
        condition_number_sqrt=math.sqrt(condition),
        unidentified=(),
        derived=summary.iloc[len(cov) :][["mean", "sd"]].set_axis(["estimate", "se"], axis=1),
        influence=None,
        sections={title: standardized} if paths else {},
        diagnostics=(),
        seconds=perf_counter() - began,
        standardized=standardized,
    )


def beside_the_mode(fit: Fit, step: Callable[[Fit], Covariance]) -> Covariance:
    """`step` is the usual covariance step. Its doubts are about the mode, so they stay in `at_mode`."""
    began, own = perf_counter(), covariance_of_draws(fit)
    try:
        at_mode = step(_fit_at_mode(fit))
    except InputError as error:
        message = f"There is no covariance at the mode: {error.cause}. That of the draws is not affected."
        return replace(own, diagnostics=(Diagnostic("no-sandwich", message),))
    columns = {"Posterior mean": fit.estimates, "Posterior SD": own.se, "Mode": at_mode.fit.estimates}
    table = pd.DataFrame(columns | {f"SE from {at_mode.matrix}": at_mode.se}).loc[own.se.index]
    return replace(
        own,
        r=at_mode.r,
        s=at_mode.s,
        sections={COMPARISON: table.rename_axis("Parameter"), **own.sections},
        seconds=perf_counter() - began,
        at_mode=at_mode,
    )


def _fit_at_mode(fit: Fit) -> Fit:
    """The fit of a Bayesian step's model under the method that maximises, with any $PRIOR as a penalty."""
    assert fit.posterior
    began, model = perf_counter(), fit.model
    model = tightened(model.classical(), model.tightenings) if isinstance(model, SampledEtas) else model
    step = replace(fit.step, method=model.method, requested=None, maxeval=None, as_written=None)
    return fit_at(minimise(model, fit.posterior.arrays["mode"], step), fit.problem, model, step, began, None)
