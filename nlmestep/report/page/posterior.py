"""The parts of the page that only a Bayesian fit has."""

from collections.abc import Iterator

from nlmestep.report.page.markup import Html, picture, remark, table
from nlmestep.report.plots import posterior as plots
from nlmestep.steps.results import Fit


def priors(fit: Fit) -> Iterator[Html]:
    if not (posterior := fit.posterior):
        return
    yield table({"Parameters": list(posterior.priors), "Prior": list(posterior.priors.values())}, left=2)
    yield picture(
        plots.priors_and_posteriors(posterior),
        "Priors against posteriors",
        "Both are densities on one scale. Where they are alike, the data add little to the prior.",
        "There is no curve for a prior that is improper or has no closed form, as for a covariance.",
        _choice(fit),
    )


def chains(fit: Fit) -> Iterator[Html]:
    if not (posterior := fit.posterior):
        return
    yield remark(f"{posterior.sampler}. Divergences: {posterior.divergences}.")
    yield picture(
        plots.traces(posterior),
        "Traces",
        f"Up to {plots.MOST_POINTS} evenly spaced draws of each chain, after its warm-up.",
        "Chains that have converged overlap, and none of them drifts or stands still.",
        _choice(fit),
    )


def _choice(fit: Fit) -> str:
    count = len(fit.point.x)
    chosen = f"Of {count} parameters, these are the {plots.MOST_PARAMETERS} with the fewest effective draws."
    return chosen * (count > plots.MOST_PARAMETERS)
