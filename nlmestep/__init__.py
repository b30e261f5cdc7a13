"""A NONMEM-like estimator: InitStep, EstStep and CovStep for any supplied model.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Resolved on first use, so that the command line starts without NumPy or pandas.
_HOMES = {
    "InitStep": "steps.init",
    "EstStep": "steps.est",
    "CovStep": "covariance.step",
    "PostHocEta": "steps.posthoc",
    "TabStep": "steps.tab",
    "InputError": "base.errors",
    "LeastSquares": "models.least_squares",
    "Likelihood": "models.likelihood",
    "MixedModel": "tracing",
    "RAM": "models.ram",
    "bootstrap": "analyses.bootstrap.nonparametric",
    "sir": "analyses.sir.importance_resampling",
    "compare": "analyses.compare.comparison",
    "delta_method": "analyses.hypotheses.delta_method",
    "hypothesis_test": "analyses.hypotheses.hypothesis_test",
    "likelihood_ratio_test": "analyses.compare.comparison",
    "profile": "analyses.profile.profile_likelihood",
    "simulate": "steps.simulate",
    "vpc": "analyses.vpc.predictive_check",
    "load_fit": "store.stored_fit",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("nlmestep.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'nlmestep' has no attribute {name!r}")
    return getattr(import_module(f"nlmestep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
