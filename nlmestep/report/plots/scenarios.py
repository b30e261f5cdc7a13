"""Pictures of simulated regimens, of covariate effects and of one patient's forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmestep.analyses.scenarios.curves import PREDICTION
from nlmestep.analyses.scenarios.exposure import Exposure
from nlmestep.analyses.scenarios.forecast import Forecast
from nlmestep.analyses.scenarios.forest import CovariateEffects
from nlmestep.base.errors import expect
from nlmestep.report.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    PALE,
    RED,
    SMALL,
    WIDTH,
    describe,
    legend,
    logarithmic,
    panels,
    plain,
)
from nlmestep.report.plots.labelling import Labelling, Log

_EQUIVALENT = (0.8, 1.25)  # the ratios that bioequivalence allows, the usual yardstick of a forest plot
_ROW = 0.28  # inches for each regimen or covariate value


def exposure(result: Exposure, *, log: Log = False, labels: Mapping[str, str] | None = None) -> Figure:
    """Each regimen's prediction bands, and under them its exposures and the shares on target.

    Parameters
    ----------
    result : Exposure
        The result of `nlmestep.exposure`.
    log : bool, default False
        Whether the curves are on a logarithmic axis.
    labels : mapping of str to str, optional
        Names and units, as in `{"TIME": "Time (h)", "DV": "Drug (mg/L)"}`.

    Returns
    -------
    Figure
        A panel for each regimen, then one for each measure and target.

    Examples
    --------
    >>> from nlmestep import InitStep, exposure, plots
    >>> found = exposure(InitStep("controlfiles/steady_oral.ctl"), "AMT=100 II=12 SS=1", samples=5)
    >>> figure = plots.exposure(found)
    """
    expect(result, Exposure, "exposure")
    return draw_exposure(result, Labelling.of(labels, log))


def forest(result: CovariateEffects, *, labels: Mapping[str, str] | None = None) -> Figure:
    """The ratios to the reference subject, with their intervals. The range 0.8 to 1.25 is shaded.

    Parameters
    ----------
    result : CovariateEffects
        The result of `nlmestep.covariate_effects`.
    labels : mapping of str to str, optional
        Names and units for the covariates, as in `{"WT": "Weight (kg)"}`.

    Returns
    -------
    Figure
        A panel for each measure.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, covariate_effects, plots
    >>> fit = EstStep(InitStep("controlfiles/pheno.ctl"))
    >>> figure = plots.forest(covariate_effects(fit, items="CL V", samples=50))
    """
    expect(result, CovariateEffects, "covariate_effects")
    return draw_forest(result, Labelling.of(labels))


def forecast(result: Forecast, *, log: Log = False, labels: Mapping[str, str] | None = None) -> Figure:
    """A patient's predicted curve with its band, their samples, and the typical subject's curve.

    Parameters
    ----------
    result : Forecast
        The result of `nlmestep.forecast`.
    log : bool, default False
        Whether the curves are on a logarithmic axis.
    labels : mapping of str to str, optional
        Names and units, as in `{"TIME": "Time (h)", "DV": "Drug (mg/L)"}`.

    Returns
    -------
    Figure
        One panel.

    Examples
    --------
    >>> import pandas as pd
    >>> from nlmestep import EstStep, InitStep, forecast, plots
    >>> fit = EstStep(InitStep("controlfiles/pheno.ctl"))
    >>> baby = pd.DataFrame({"TIME": [0, 48], "AMT": [25, 0], "DV": [None, 16.0], "WGT": 1.4, "APGR": 7})
    >>> figure = plots.forecast(forecast(fit, baby, samples=100))
    """
    expect(result, Forecast, "forecast")
    return draw_forecast(result, Labelling.of(labels, log))


def draw_exposure(result: Exposure, labelling: Labelling) -> Figure:
    regimens = list(result.bands.groupby("regimen", sort=False))
    below = [*result.table.groupby("measure", sort=False), *result.targets.groupby("target", sort=False)]
    columns = 2 if len(regimens) == 4 else min(len(regimens), 3)
    lower_columns = 4 if len(below) <= 4 or len(below) > 6 else 3
    heights = [3.2 if columns == 1 else 2.6] * -(-len(regimens) // columns)
    heights += [0.9 + _ROW * len(regimens)] * -(-len(below) // lower_columns)
    figure, axes = panels(len(regimens) + len(below), 1, sum(heights) / (len(regimens) + len(below)))
    grid, top = figure.add_gridspec(len(heights), 1, height_ratios=heights), -(-len(regimens) // columns)
    rows = [grid[i].subgridspec(1, columns if i < top else lower_columns) for i in range(len(heights))]
    entries: dict[str, Any] = {}
    for i, (name, bands) in enumerate(regimens):
        panel = axes[i]
        panel.set_subplotspec(rows[i // columns][i % columns])
        if i:
            panel.sharey(axes[0])
        entries |= _draw_bands(panel, bands.droplevel("regimen"), COLOURS[i % len(COLOURS)], result.level)
        if len(result.windows) and (window := result.windows.loc[name]).notna().all():
            entries["Window of the measures"] = panel.axvspan(*window, color=PALE, alpha=0.6, lw=0, zorder=0)
        for limit in (limit for measure, limit in result.limits if measure in ("Cmax", "trough")):
            entries["Target"] = panel.axhline(limit, color=INK, linewidth=0.8, linestyle=":")
        logarithmic(panel, "y" * bool(labelling.is_log("", None)))
        y = _response(result.quantity, labelling) * (i % columns == 0)
        describe(panel, str(name), labelling.item("TIME"), y, most=110 // columns)
    for i, (name, cells) in enumerate(below):
        panel = axes[len(regimens) + i]
        panel.set_subplotspec(rows[top + i // lower_columns][i % lower_columns])
        _draw_by_regimen(panel, cells, [x for measure, x in result.limits if measure == name])
        names = [plain(regimen, 22) for regimen, _ in regimens]
        panel.set_yticks(range(len(names)), names if i % lower_columns == 0 else [""] * len(names))
        panel.set_ylim(len(names) - 0.5, -0.5)
        describe(panel, str(name), "Share of subjects" * ("target" in cells.index.names), most=30)
    if entries:
        legend(figure, entries)
    return figure


def _draw_bands(panel: Axes, bands: pd.DataFrame, colour: str, level: float) -> dict[str, Any]:
    statistics = _shown(bands)
    lines = {name: bands.xs(name, level="statistic") for name in statistics}
    entries: dict[str, Any] = {}
    middle = statistics[len(statistics) // 2]
    if len(statistics) > 1:
        low, high = lines[statistics[0]], lines[statistics[-1]]
        area = panel.fill_between(
            low.index, low["estimate"], high["estimate"], color=colour, alpha=0.12, lw=0
        )
        entries[f"{statistics[0]} to {statistics[-1]} of subjects"] = area
    for name, line in lines.items():
        marker = "o" if len(line) < 3 else ""
        [drawn] = panel.plot(
            line.index, line["estimate"], color=colour, lw=1.6 if name == middle else 0.6, marker=marker
        )
        entries |= {{"50%": "Median"}.get(name, name.capitalize()): drawn} if name == middle else {}
        if line["lower"].notna().any():
            area = panel.fill_between(line.index, line["lower"], line["upper"], color=colour, alpha=0.3, lw=0)
            entries[f"{100 * level:g}% interval"] = area
    return entries


def _shown(cells: pd.DataFrame) -> list[str]:
    """The percentiles, or else the only statistic."""
    statistics = list(cells.index.unique("statistic"))
    return statistics[:-1] or statistics


def _draw_by_regimen(panel: Axes, cells: pd.DataFrame, limits: list[float]) -> None:
    """A thin line over the subjects' percentiles, and a dot with its interval for the middle one."""
    is_share = "target" in cells.index.names
    for place, (_, own) in enumerate(cells.groupby("regimen", sort=False)):
        shown, colour = own.iloc[: 1 if is_share else len(_shown(own))], COLOURS[place % len(COLOURS)]
        middle = shown.iloc[len(shown) // 2]
        panel.plot(shown["estimate"], [place] * len(shown), color=colour, linewidth=1, marker="|")
        panel.plot(
            middle[["lower", "upper"]],
            [place] * 2,
            color=colour,
            linewidth=5,
            alpha=0.4,
            solid_capstyle="butt",
        )
        panel.plot(middle["estimate"], place, "o", color=colour, markersize=5)
    for limit in limits:
        panel.axvline(limit, color=INK, linewidth=0.8, linestyle=":")
    panel.locator_params(axis="x", nbins=4)
    values = cells["estimate"]
    if is_share:
        panel.set_xlim(-0.04, 1.04)
    elif values.min() >= 0:
        panel.set_xlim(-0.03 * (top := max(panel.get_xlim()[1], 1e-3)), top)


def draw_forest(result: CovariateEffects, labelling: Labelling) -> Figure:
    measures = list(result.table.groupby("measure", sort=False))
    cases, columns = measures[0][1].index, min(len(measures), 3)
    figure, axes = panels(len(measures), columns, 1.0 + 1.5 * _ROW * len(cases), WIDTH)
    names = [
        plain(f"{labelling.title(f'{name} {value:g}')} (reference {result.reference[name]:g})")
        for _, name, value in cases
    ]
    for i, (panel, (measure, cells)) in enumerate(zip(axes, measures, strict=True)):
        places = np.arange(len(cells))
        panel.axvspan(*_EQUIVALENT, color=PALE, linewidth=0)
        panel.axvline(1, color=GREY, linewidth=0.8)
        panel.hlines(places, cells["lower"], cells["upper"], color=BLUE, linewidth=1.5)
        panel.plot(cells["estimate"], places, "o", color=BLUE, markersize=5)
        for place, (estimate, lower, upper) in zip(places, cells.to_numpy(), strict=True):
            text = f"{estimate:.2f}" + f" ({lower:.2f} to {upper:.2f})" * bool(upper - lower >= 0.005)
            panel.annotate(
                text, (estimate, place), (0, 5), textcoords="offset points", ha="center", size=SMALL - 1
            )
        logarithmic(panel, "x" * bool(np.nanmin(result.table.to_numpy(), initial=1) > 0))
        if i:
            panel.sharex(axes[0])
        panel.margins(x=0.2)
        panel.set_yticks(places, names if i % columns == 0 else [""] * len(names))
        panel.set_ylim(len(names) - 0.5, -0.7)
        describe(panel, labelling.item(str(measure)), "Ratio to the reference")
    return figure


def draw_forecast(result: Forecast, labelling: Labelling) -> Figure:
    figure, [panel] = panels(1, 1, 4.0)
    curve, seen = result.curve, result.observations
    entries = {
        "This patient": panel.plot(curve.index, curve["estimate"], color=BLUE, linewidth=1.6)[0],
        f"{100 * result.level:g}% interval": panel.fill_between(
            curve.index, curve["lower"], curve["upper"], color=BLUE, alpha=0.2, linewidth=0
        ),
        "Typical subject": panel.plot(curve.index, curve["typical"], "--", color=GREY, linewidth=1)[0],
        "Window of the measures": panel.axvspan(*result.window, color=PALE, alpha=0.6, lw=0, zorder=0),
    }
    if result.quantity == PREDICTION:  # another variable need not have the samples' scale
        entries["Samples"] = panel.plot(seen.index, seen, "o", color=RED, markersize=5)[0]
    logarithmic(panel, "y" * bool(labelling.is_log("", None)))
    describe(panel, "", labelling.item("TIME"), _response(result.quantity, labelling))
    legend(figure, entries)
    return figure


def _response(quantity: str, labelling: Labelling) -> str:
    own = labelling.labels.get("DV" if quantity == PREDICTION else quantity)
    return own or quantity[0].upper() + quantity[1:]
