"""The traces of a Bayesian fit's chains, and each parameter's prior against its posterior."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlmestep.bayes.posterior import Posterior
from nlmestep.report.plots.canvas import (
    BLUE,
    COLOURS,
    INK,
    RED,
    SMALL,
    describe,
    legend,
    panels,
    short_names,
)

MOST_PARAMETERS = 24
MOST_POINTS = 400  # of a chain in a trace, which keeps the page small
_COLUMNS, _HEIGHT = 3, 1.55
_TAIL = 0.002  # the share of the draws at each end that a histogram leaves out
_MARGIN = 0.35  # of the histogram's width, on each side, to show where the prior goes on


def shown_names(posterior: Posterior) -> list[str]:
    """Of many parameters, those with the fewest effective draws."""
    sizes = posterior.summary["ess_bulk"].loc[posterior.draws.columns].fillna(0)
    return list(sizes.index[sizes.rank(method="first") <= MOST_PARAMETERS])


def traces(posterior: Posterior) -> Figure:
    names, titles = shown_names(posterior), short_names(posterior.prior.parameters)
    diverging = posterior.arrays["diverging"]
    draws = np.arange(0, diverging.shape[1], -(-diverging.shape[1] // MOST_POINTS))
    figure, axes = panels(len(names), min(len(names), _COLUMNS), _HEIGHT)
    for panel, name in zip(axes, names, strict=True):
        chains = posterior.draws[name].to_numpy().reshape(diverging.shape)
        for values, colour in zip(chains, COLOURS, strict=False):
            panel.plot(draws + 1, values[draws], color=colour, linewidth=0.5, alpha=0.6)
        panel.plot(diverging.nonzero()[1][:MOST_POINTS] + 1, chains[diverging][:MOST_POINTS], "x", color=INK)
        describe(panel, f"{titles[name][:24]}, R-hat {posterior.summary.loc[name, 'rhat']:.3f}")
    keys = {f"Chain {n + 1}": Line2D([], [], color=COLOURS[n]) for n in range(len(diverging))}
    if diverging.any():
        keys["Divergence"] = Line2D([], [], color=INK, marker="x", linestyle="")
    legend(figure, keys)
    return figure


def priors_and_posteriors(posterior: Posterior) -> Figure:
    parameters = posterior.prior.parameters
    names, titles = shown_names(posterior), short_names(parameters)
    figure, axes = panels(len(names), min(len(names), _COLUMNS), _HEIGHT)
    for panel, name in zip(axes, names, strict=True):
        values, item = posterior.draws[name].to_numpy(), parameters.items[parameters.names.index(name)]
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
        heights, edges = np.histogram(values, 40, (low, high), density=True)
        panel.stairs(heights, edges, fill=True, color=BLUE, alpha=0.55)
        margin = _MARGIN * (high - low)
        grid = np.linspace(max(low - margin, item.lower), min(high + margin, item.upper), 202)[1:-1]
        if (density := posterior.prior.marginal(name, grid)) is None:
            panel.text(1, 0.9, "no curve", transform=panel.transAxes, ha="right", color=RED, fontsize=SMALL)
        else:
            panel.plot(grid, density, color=RED, linewidth=1.3)
            panel.set_ylim(0, 1.05 * np.clip(density.max(), heights.max(), 2 * heights.max()))
        panel.set_yticks([])
        describe(panel, titles[name], most=32)
    legend(figure, {"Posterior": Patch(color=BLUE, alpha=0.55), "Prior": Line2D([], [], color=RED)})
    return figure
