"""The picture of a visual predictive check."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import TICKUP

from nlmestep.analyses.vpc.predictive_check import VPC
from nlmestep.base.errors import expect
from nlmestep.report.plots.canvas import BLUE, GREY, INK, RED, describe, dots, legend, logarithmic, panels

_MEDIAN = "#d98a2b"


def vpc(check: VPC, *, log: bool = False) -> Figure:
    """The observed percentiles in each bin, over the intervals in which the model expects them.

    Parameters
    ----------
    check : VPC
        The result of `nlmestep.vpc`.
    log : bool, default False
        Make the vertical axis logarithmic, on which what is not positive cannot be seen.

    Returns
    -------
    Figure
        A panel for each stratum.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, plots, vpc
    >>> fit = EstStep(InitStep("controlfiles/theo_fo.ctl"))
    >>> figure = plots.vpc(vpc(fit, 50))
    """
    expect(check, VPC, "vpc")
    strata = list(check.table.groupby("stratum", sort=False))
    columns = 2 if len(strata) == 4 else min(len(strata), 3)
    figure, axes = panels(len(strata), columns, {1: 4.0, 2: 3.0, 3: 2.6}[columns])
    entries: dict[str, Any] = {}
    for number, (panel, (title, cells)) in enumerate(zip(axes, strata, strict=True)):
        logarithmic(panel, "y" * log)
        points = check.points[check.points["stratum"] == title]
        dots(panel, points["x"].to_numpy(), points["y"].to_numpy(), GREY).set(markersize=2.5, zorder=1.5)
        for percentile, track in cells.groupby("percentile"):
            entries |= _draw_track(panel, track, percentile == 50, f"{100 * check.level:g}%")
        edges, floor = np.union1d(cells["from"], cells["to"]), panel.get_xaxis_transform()
        panel.plot(edges, 0 * edges, marker=TICKUP, linestyle="", color=GREY, transform=floor)
        if isinstance(check.lloq, int | float) and not check.predcorr:
            entries["LLOQ"] = panel.axhline(check.lloq, color=GREY, linewidth=0.8, linestyle=":")
        y = "Prediction-corrected DV" if check.predcorr else "DV"
        describe(panel, str(title), check.x, y * (number % columns == 0))
    legend(
        figure, dict(sorted(entries.items(), key=lambda entry: (entry[0] in ("Outside", "LLOQ"), entry[0])))
    )
    return figure


def _draw_track(panel: Axes, track: pd.DataFrame, is_median: bool, level: str) -> dict[str, Any]:
    """One percentile across the bins. It is joined up between their medians of x, and level beyond them."""
    x = np.concatenate([track["from"].iloc[:1], track["x"], track["to"].iloc[-1:]])
    if x[0] == x[-1]:
        x = x + np.linspace(-0.5, 0.5, len(x))
    lower, upper, seen = np.pad(
        track[["lower", "upper", "observed"]].to_numpy(float).T, [(0, 0), (1, 1)], "edge"
    )
    band = panel.fill_between(x, lower, upper, color=_MEDIAN if is_median else BLUE, alpha=0.28, linewidth=0)
    style: dict[str, Any] = {"linestyle": "-" if is_median else "--", "linewidth": 1.4 if is_median else 1.1}
    [line] = panel.plot(x, seen, color=INK, marker="o", markersize=2.5, markevery=slice(1, -1), **style)
    missed = track[track["outside"]]
    [marks] = panel.plot(missed["x"], missed["observed"], "o", color=RED, markersize=5.5)
    what = "median" if is_median else "percentiles"
    return {f"Observed {what}": line, f"Simulated {what}, {level}": band} | (
        {"Outside": marks} if len(missed) else {}
    )
