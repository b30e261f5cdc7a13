"""Observations against what the model predicts for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmestep.analyses.shared.observations import Observed, observed
from nlmestep.base.errors import InputError
from nlmestep.report.plots.canvas import BLUE, GREY, INK, describe, dots, legend, logarithmic, panels
from nlmestep.report.plots.trend import draw_trend
from nlmestep.steps.results import Fit

_WIDE_RANGE = 200  # of the middle 90% of the observations, beyond which axes are logarithmic
_FAR = 4  # weighted residuals beyond this are drawn solid, or a crowd's faint dots would hide them
_COLUMNS, _MOST_PANELS = 4, 48


def predictions(fit: Fit, *, stratify: str | None = None, log: bool | None = None) -> Figure:
    """Observations against PRED and IPRED.

    Parameters
    ----------
    fit : Fit
        The fit of a model that has predictions.
    stratify : str, optional
        An item whose values each get a row; by default each endpoint does.
    log : bool, optional
        Use logarithmic axes. By default they are used if everything is positive and the range is wide.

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
    return draw_predictions(observed(fit, stratify=stratify), log)


def residuals(fit: Fit, *, x: str | None = None, stratify: str | None = None) -> Figure:
    """CWRES against an item and against PRED; plain residuals for least squares.

    Parameters
    ----------
    fit : Fit
        The fit of a model that has predictions.
    x : str, optional
        The item on the horizontal axis; by default TIME.
    stratify : str, optional
        An item whose values each get a row; by default each endpoint does.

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
    return draw_residuals(observed(fit, x=x, stratify=stratify))


def individual_fits(
    fit: Fit,
    ids: Sequence[float | str] | None = None,
    *,
    x: str | None = None,
    stratify: str | None = None,
    log: bool | None = None,
) -> Figure:
    """Observations, PRED and IPRED, subject by subject.

    Parameters
    ----------
    fit : Fit
        The fit of a model that has predictions.
    ids : sequence of float, optional
        The subjects to show; by default a dozen, from the best fitted to the worst.
    x : str, optional
        The item on the horizontal axis; by default TIME.
    stratify : str, optional
        An item whose values are shown separately.
    log : bool, optional
        Use logarithmic axes. By default they are used if everything is positive and the range is wide.

    Returns
    -------
    Figure
        A panel for each subject.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, plots
    >>> fit = EstStep(InitStep("controlfiles/theo_fo.ctl"))
    >>> figure = plots.individual_fits(fit, [1, 2])
    """
    return draw_individuals(observed(fit, x=x, stratify=stratify), ids, log)


def draw_predictions(seen: Observed, log: bool | None = None) -> Figure:
    shown = [name for name in ("PRED", "IPRED") if name in seen.rows]
    figure, axes = panels(len(shown) * len(seen.strata), 2 if len(shown) * len(seen.strata) > 1 else 1, 3.0)
    if len(axes) == 1:
        figure.set_figwidth(4.8)
    meanings = {"PRED": "Population prediction (PRED)", "IPRED": "Individual prediction (IPRED)"}
    places = iter(axes)
    for title, rows in seen.strata.items():
        values = rows[["DV", *shown]].to_numpy()
        is_log = _is_wide(values) if log is None else log
        ends = [np.nanmin(values[values > 0] if is_log else values), np.nanmax(values)]
        for name, panel in zip(shown, places, strict=False):
            logarithmic(panel, "xy" * is_log)
            panel.plot(ends, ends, color=GREY, linewidth=0.8, zorder=3)
            _cloud(panel, rows, name, "DV")
            describe(panel, title, meanings[name] if len(shown) > 1 else "Prediction", "Observed (DV)")
    return figure


def draw_residuals(seen: Observed) -> Figure:
    strata = {title: rows for title, rows in seen.strata.items() if rows["residual"].notna().any()}
    if not strata:
        raise InputError("no observation has a residual", "Set MDVRES=1 on the likelihood rows.")
    figure, axes = panels(2 * len(strata), 2, 2.5)
    for (title, rows), pair in zip(strata.items(), zip(axes[::2], axes[1::2], strict=True), strict=True):
        is_weighted = seen.residual != "RES"
        reach = 1.08 * max(rows["residual"].abs().max(), 2.5 * is_weighted) or 1.0
        logarithmic(pair[1], "x" * _is_wide(rows[["PRED"]].to_numpy()))
        for panel, column, name in zip(pair, ("x", "PRED"), (seen.x, "PRED"), strict=True):
            panel.axhline(0, color=GREY, linewidth=0.8, zorder=3)
            for level in (-2, 2) * is_weighted:
                panel.axhline(level, color=GREY, linewidth=0.6, linestyle=":", zorder=3)
            _cloud(panel, rows, column, "residual")
            far = rows[rows["residual"].abs() > _FAR] if is_weighted else rows[:0]
            panel.plot(far[column], far["residual"], ".", color=INK, markersize=4, rasterized=len(far) > 100)
            panel.set_ylim(-reach, reach)
            describe(panel, title, name, seen.residual)
    return figure


def draw_individuals(
    seen: Observed, ids: Sequence[float | str] | None = None, log: bool | None = None
) -> Figure:
    if ids is not None and (unknown := [id for id in ids if id not in seen.rows["ID"].to_numpy()]):
        raise InputError(f"no subject with observations has ID {unknown[0]}", "Give values of the item ID.")
    each = room_for(seen)
    chosen = []
    for title, rows in seen.strata.items():
        subjects = _from_best_to_worst(rows, each) if ids is None else rows["subject"][rows["ID"].isin(ids)]
        values = rows[[name for name in ("DV", "PRED", "IPRED") if name in rows]].to_numpy()
        is_log = _is_wide(values) if log is None else log
        chosen += [(title, rows[rows["subject"] == subject], is_log) for subject in dict.fromkeys(subjects)]
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise InputError(f"that would be {len(chosen)} panels", f"Ask for 1 to {_MOST_PANELS} at a time.")
    figure, axes = panels(len(chosen), _COLUMNS, 1.6)
    entries = {}
    for number, (panel, (title, rows, is_log)) in enumerate(zip(axes, chosen, strict=True)):
        # Within one decade, a logarithmic axis could be left without a number.
        logarithmic(panel, "y" * bool(is_log and (log or rows["DV"].max() > 10 * rows["DV"].min())))
        rows = _broken_at_resets(rows) if seen.is_time else rows.sort_values("x", kind="stable")
        entries["Observed"] = panel.plot(rows["x"], rows["DV"], "o", color=INK, markersize=3, zorder=3)[0]
        for name, colour, line in (("IPRED", BLUE, "-"), ("PRED", GREY, "--")):
            if name in rows:
                style: dict[str, Any] = {
                    "color": colour,
                    "linestyle": line,
                    "marker": "_" if len(rows) < 4 else "",
                }
                entries[name] = panel.plot(rows["x"], rows[name], linewidth=1.2, **style)[0]
        label = rows["ID"].iloc[0]
        name = ", ".join(
            filter(None, [f"ID {label}" if isinstance(label, str) else f"ID {label:.15g}", title])
        )
        describe(panel, name, seen.x * (number >= len(axes) - _COLUMNS), "DV" * (number % _COLUMNS == 0))
    legend(figure, entries)
    return figure


def room_for(seen: Observed) -> int:
    """How many subjects are shown for each endpoint."""
    return _COLUMNS * max(3 // len(seen.strata), 1)


def _cloud(panel: Axes, rows: pd.DataFrame, across: str, up: str) -> None:
    x, y = rows[across].to_numpy(), rows[up].to_numpy()
    dots(panel, x, y)
    draw_trend(panel, x, y)


def _is_wide(values: np.ndarray) -> bool:
    """Judged by the first column. No point may be lost from a logarithmic axis."""
    low, high = np.quantile(values[:, 0], [0.05, 0.95])
    return bool((values > 0).all() and high > _WIDE_RANGE * low)


def _from_best_to_worst(rows: pd.DataFrame, count: int) -> list[int]:
    """All the subjects, in order, if there is room; else evenly spaced in the ranking of their residuals."""
    misfit = (rows["residual"] ** 2).groupby(rows["subject"]).mean()
    if len(misfit) <= count:
        return list(misfit.index)
    ranking = (misfit.dropna() if misfit.count() >= count else misfit).sort_values(kind="stable").index
    return list(ranking[np.linspace(0, len(ranking) - 1, count).round().astype(int)])


def _broken_at_resets(rows: pd.DataFrame) -> pd.DataFrame:
    """With a blank row wherever time goes back, so that no line runs backwards."""
    places = np.arange(len(rows)) + np.cumsum(rows["x"].diff().to_numpy() < 0)
    return rows.set_axis(places).reindex(range(places[-1] + 1))
