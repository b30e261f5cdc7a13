"""The normal QQ plot."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from nlmestep.base.arrays import Floats
from nlmestep.report.plots.canvas import GREY, PALE, dots

_BAND_POINTS = 60


def draw_normal_quantiles(panel: Axes, values: Floats, sd: float) -> None:
    """The sorted values against N(0, 1), with the line and the pointwise 95% band of N(0, sd²)."""
    if not (count := len(values)):
        return
    expected = ndtri((np.arange(count) + 0.5) / count)
    places = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _BAND_POINTS)))
    places = places.clip(max=count - 1)
    # The k-th smallest of n uniform numbers has the distribution Beta(k, n + 1 − k).
    lower, upper = (sd * ndtri(betaincinv(places + 1, count - places, share)) for share in (0.025, 0.975))
    panel.fill_between(expected[places], lower, upper, color=PALE, linewidth=0)
    panel.plot(expected[[0, -1]], sd * expected[[0, -1]], color=GREY, linewidth=0.8)
    dots(panel, expected, np.sort(values)).set_alpha(0.7)
