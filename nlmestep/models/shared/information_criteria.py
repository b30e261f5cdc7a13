"""Information criteria, for every kind of model."""

import math


def information_criteria(minus_2ll: float, n_parameters: int, n_observations: int) -> dict[str, float]:
    """AIC and BIC, as entries for `Findings.statistics`."""
    return {
        "aic": minus_2ll + 2 * n_parameters,
        "bic": minus_2ll + n_parameters * math.log(max(n_observations, 1)),
    }
