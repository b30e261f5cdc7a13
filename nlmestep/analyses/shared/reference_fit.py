"""The fit that an analysis measures from: its covariance, its doubts, and how to fit again near it."""

from dataclasses import replace

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic, expect
from nlmestep.control.spec import Estimation
from nlmestep.covariance.result import Covariance
from nlmestep.covariance.step import CovStep
from nlmestep.steps.results import Fit

LOWER = 0.01  # a refit that gains this much −2 log L has found a better optimum

# What the covariance step says when its numbers are not plainly those that were asked for.
_CAVEATS = (
    "saddle-point",
    "matrix-replaced",
    "no-scores",
    "prior-in-s",
    "singular-unit",
    "not-a-minimum",
    "noisy-r",
    "few-units",
)


def fit_of(result: Fit | Covariance) -> Fit:
    expect(result, Fit | Covariance, "EstStep or CovStep")
    return result.fit if isinstance(result, Covariance) else result


def covariance_of(result: Fit | Covariance) -> Covariance:
    return result if isinstance(result, Covariance) else CovStep(fit_of(result))


def caveats(covariance: Covariance) -> tuple[Diagnostic, ...]:
    """The diagnostics that must go wherever its standard errors do."""
    return tuple(doubt for doubt in covariance.diagnostics if doubt.code in _CAVEATS)


def refit_step(fit: Fit) -> Estimation:
    """The fit's own options, without a MAXEVAL that was meant for a single search or for none."""
    return replace(fit.step, maxeval=None)


def reference_doubts(fit: Fit) -> tuple[Diagnostic, ...]:
    if fit.converged:
        return ()
    message = "The fit is not known to be at an optimum, and all that is measured from it may be wrong."
    return (Diagnostic("reference-not-converged", f"{message} Let the search converge first."),)


def hessian_of(covariance: Covariance) -> Floats | None:
    hessian = 2 * covariance.r.to_numpy()
    return hessian if np.isfinite(hessian).all() else None
