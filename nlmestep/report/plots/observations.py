"""Observations against what the model predicts for them, and their residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmestep.analyses.shared.observations import Observed, observed
from nlmestep.base.errors import InputError
from nlmestep.report.plots.canvas import GREY, INK, WIDTH, describe, dots, logarithmic, panels
from nlmestep.report.plots.labelling import Labelling, Log
from nlmestep.report.plots.quantiles import draw_normal_quantiles
from nlmestep.report.plots.trend import draw_trend
from nlmestep.steps.results import Fit

_WIDE_RANGE = 25  # of the middle 98% of the observations, beyond which axes are logarithmic
_FAR = 4  # weighted residuals beyond this are drawn solid, or a crowd's faint dots would hide them


def predictions(
    fit: Fit, *, stratify: str | None = None, log: Log = None, labels: Mapping[str, str] | None = None
) -> Figure:
    """Observations against PRED and IPRED.

    Parameters
    ----------
    fit : Fit
        The fit of a model that has predictions.
    stratify : str, optional
        An item whose values each get a row; by default each endpoint does.
    log : bool or collection of str, optional
        Whether the axes are logarithmic, or the endpoints whose axes are. By default they are if everything
        is positive and the range is wide.
    labels : mapping of str to str, optional
        Names and units for items and endpoints, as in `{"DV": "Concentration (mg/L)"}`.

    Returns
    -------
    Figure
        A row of panels for each endpoint or stratum.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, plots
    >>> fit = EstStep(InitStep("controlfiles/theo_fo.ctl"))
    >>> figure = plots.predictions(fit, log=False)
    """
    return draw_predictions(observed(fit, stratify=stratify), Labelling.of(labels, log))


def residuals(
    fit: Fit,
    *,
    x: str | None = None,
    stratify: str | None = None,
    npde: bool = False,
    log: Log = None,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """CWRES or NPDE against an item and against PRED; plain residuals for least squares.

    Parameters
    ----------
    fit : Fit
        The fit of a model that has predictions.
    x : str, optional
        The item on the horizontal axis; by default TIME. TAD is the time after dose.
    stratify : str, optional
        An item whose values each get a row; by default each endpoint does.
    npde : bool, default False
        Show the normalised prediction distribution errors, which come from simulations.
    log, labels
        As for `predictions`.

    Returns
    -------
    Figure
        A row of panels for each endpoint or stratum.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, plots
    >>> fit = EstStep(InitStep("controlfiles/theo_fo.ctl"))
    >>> figure = plots.residuals(fit, x="TIME")
    """
    seen = observed(fit, x=x, stratify=stratify, npde=npde)
    return draw_residuals(seen, Labelling.of(labels, log), "NPDE" if npde else "residual")


def residual_distributions(
    fit: Fit,
    *,
    stratify: str | None = None,
    npde: bool = True,
    log: Log = None,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """Normal QQ plots of CWRES and NPDE, and the size of the individual residuals, |IWRES|, against IPRED.

    Parameters
    ----------
    fit : Fit
        The fit of a model that has predictions. Without etas there is only the QQ plot of its residuals,
        and their size against PRED.
    stratify : str, optional
        An item whose values each get a row; by default each endpoint does.
    npde : bool, default True
        Whether to show NPDE, for which the study is simulated 300 times.
    log, labels
        As for `predictions`.

    Returns
    -------
    Figure
        A row of panels for each endpoint or stratum.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, plots
    >>> fit = EstStep(InitStep("controlfiles/theo_fo.ctl"))
    >>> figure = plots.residual_distributions(fit)
    """
    return draw_residual_distributions(observed(fit, stratify=stratify, npde=npde), Labelling.of(labels, log))


def draw_predictions(seen: Observed, labelling: Labelling) -> Figure:
    shown = [name for name in ("PRED", "IPRED") if name in seen.rows]
    figure, axes = panels(len(shown) * len(seen.strata), 2 if len(shown) * len(seen.strata) > 1 else 1, 3.0)
    if len(axes) == 1:
        figure.set_figwidth(4.8)
    meanings = {"PRED": "Population prediction, PRED", "IPRED": "Individual prediction, IPRED"}
    places = iter(axes)
    for title, rows in seen.strata.items():
        values, is_log = rows[["DV", *shown]].to_numpy(), is_log_response(seen, title, labelling)
        visible = values[np.isfinite(values) & ((values > 0) | (not is_log))]
        ends = [visible.min(), visible.max()] if len(visible) else []
        for name, panel in zip(shown, places, strict=False):
            logarithmic(panel, "xy" * is_log)
            panel.plot(ends, ends, color=GREY, linewidth=0.8, zorder=3)
            _cloud(panel, rows[name], rows["DV"])
            across = meanings[name] if len(shown) > 1 else "Prediction"
            x, y = (labelling.with_unit(words, title, seen.endpoint) for words in (across, "Observed"))
            describe(panel, labelling.heading(title, seen.endpoint), x, y)
    return figure


def draw_residuals(
    seen: Observed, labelling: Labelling, column: Literal["residual", "NPDE"], also: Sequence[str] = ()
) -> Figure:
    """Against x, the further columns `also`, and PRED."""
    strata, name = _with_values(seen, column), seen.residual if column == "residual" else column
    across = {"x": seen.x, **{item: item for item in also}, "PRED": "PRED"}
    figure, axes = panels(len(across) * len(strata), len(across), 2.3)
    places, is_weighted = iter(axes), name != "RES"
    for title, rows in strata.items():
        reach = 1.08 * max(rows[column].abs().max(), 2.5 * is_weighted) or 1.0
        far = rows[rows[column].abs() > _FAR] if is_weighted else rows[:0]
        for (source, item), panel in zip(across.items(), places, strict=False):
            is_log = (
                is_log_response(seen, title, labelling) if item == "PRED" else labelling.is_log_item(item)
            )
            logarithmic(panel, "x" * is_log)
            panel.axhline(0, color=GREY, linewidth=0.8, zorder=3)
            for level in (-2, 2) * is_weighted:
                panel.axhline(level, color=GREY, linewidth=0.6, linestyle=":", zorder=3)
            _cloud(panel, rows[source], rows[column])
            panel.plot(far[source], far[column], ".", color=INK, markersize=4, rasterized=len(far) > 100)
            panel.set_ylim(-reach, reach)
            x = labelling.with_unit(item, title, seen.endpoint) if item == "PRED" else labelling.item(item)
            describe(panel, labelling.heading(title, seen.endpoint) * (source == "x"), x, name)
    return figure


def draw_residual_distributions(seen: Observed, labelling: Labelling) -> Figure:
    strata = _with_values(seen, "residual")
    ranked = {"residual": seen.residual} | ({"NPDE": "NPDE"} if "NPDE" in seen.rows else {})
    prediction, size = ("IPRED", "IWRES") if "IPRED" in seen.rows else ("PRED", "residual")
    columns = len(ranked) + 1
    figure, axes = panels(columns * len(strata), columns, 2.5, WIDTH)
    for number, (title, rows) in enumerate(strata.items()):
        *firsts, last = axes[columns * number : columns * (number + 1)]
        for panel, (column, name) in zip(firsts, ranked.items(), strict=True):
            values = rows[column].dropna().to_numpy()
            draw_normal_quantiles(panel, values, np.sqrt(np.mean(values**2)) if name == "RES" else 1.0)
            heading = labelling.heading(title, seen.endpoint) * (column == "residual")
            describe(panel, heading, "Normal quantile", name)
        logarithmic(last, "x" * is_log_response(seen, title, labelling))
        _cloud(last, rows[prediction], rows[size].abs())
        last.set_ylim(bottom=0)
        describe(
            last, "", labelling.with_unit(prediction, title, seen.endpoint), f"|{ranked.get(size, size)}|"
        )
    return figure


def is_log_response(seen: Observed, stratum: str, labelling: Labelling) -> bool:
    """As the user says, or else as suits the data."""
    if (chosen := labelling.is_log(stratum, seen.endpoint)) is not None:
        return chosen
    rows = seen.strata[stratum]
    return suits_log(rows["DV"], rows.filter(["PRED", "IPRED"]))


def suits_log(values: pd.Series, beside: pd.DataFrame) -> bool:
    """Whether the observations range widely, and they and all that is drawn beside them are positive."""
    low, high = values.quantile([0.01, 0.99])
    return bool((values > 0).all() and (beside > 0).all(axis=None) and high > _WIDE_RANGE * low)


def _with_values(seen: Observed, column: str) -> dict[str, pd.DataFrame]:
    if column not in seen.rows:
        raise InputError(f"this model has no {column}", "It needs a model with etas.")
    strata = {title: rows for title, rows in seen.strata.items() if rows[column].notna().any()}
    if not strata:
        raise InputError("no observation has a residual", "Set MDVRES=1 on the likelihood rows.")
    return strata


def _cloud(panel: Axes, x: pd.Series, y: pd.Series) -> None:
    dots(panel, x.to_numpy(), y.to_numpy())
    draw_trend(panel, x.to_numpy(), y.to_numpy())
