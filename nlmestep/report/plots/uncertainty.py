"""Intervals, profiles and resampled estimates."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nlmestep.analyses.bootstrap.nonparametric import Bootstrap
from nlmestep.analyses.profile.profile_likelihood import Profile
from nlmestep.analyses.sir.importance_resampling import SIR
from nlmestep.base.errors import expect
from nlmestep.covariance.result import Covariance
from nlmestep.estimates.wald import wald_table
from nlmestep.report.intervals import INTERVAL_TITLES
from nlmestep.report.plots import canvas
from nlmestep.steps.results import Fit

MOST_PARAMETERS = 40
_FURTHEST = 8.0  # standard errors; an interval that goes further ends in an arrow


def intervals(covariance: Covariance, *results: Profile | Bootstrap | SIR) -> Figure:
    """Wald intervals beside those of `profile`, `bootstrap` and `sir`, in units of standard errors.

    Parameters
    ----------
    covariance : Covariance
        The source of the Wald intervals and of the standard errors.
    *results : Profile, Bootstrap or SIR
        Further intervals for the same fit.

    Returns
    -------
    Figure
        The intervals of each parameter, one above another.

    Examples
    --------
    >>> from nlmestep import CovStep, EstStep, InitStep, plots, profile
    >>> fit = EstStep(InitStep("controlfiles/normal_ml.ctl"))
    >>> figure = plots.intervals(CovStep(fit), profile(fit))
    """
    expect(covariance, Covariance, "CovStep")
    for result in results:
        expect(result, Profile | Bootstrap | SIR, "profile, bootstrap or sir")
    found = wald_intervals(covariance, results[0].level if results else 0.95)
    for result in results:
        found[interval_title(INTERVAL_TITLES[type(result).__name__.lower()], result.level)] = result.intervals
    return draw_intervals(covariance, found)


def profiles(profile: Profile) -> Figure:
    """The rise of the objective along each parameter of a `profile`, and where it crosses the cutoff.

    Parameters
    ----------
    profile : Profile
        The result of `nlmestep.profile`.

    Returns
    -------
    Figure
        A panel for each parameter.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, plots, profile
    >>> fit = EstStep(InitStep("controlfiles/normal_ml.ctl"))
    >>> figure = plots.profiles(profile(fit, "S2"))
    """
    expect(profile, Profile, "profile")
    return draw_profiles(profile.fit, profile.curves, profile.intervals, profile.cutoff)


def distributions(result: Bootstrap | SIR) -> Figure:
    """A histogram of each parameter in a `bootstrap` or a `sir`, with its estimate and interval.

    Parameters
    ----------
    result : Bootstrap or SIR
        The result of `nlmestep.bootstrap` or `nlmestep.sir`.

    Returns
    -------
    Figure
        A panel for each parameter.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, plots, sir
    >>> fit = EstStep(InitStep("controlfiles/normal_ml.ctl"))
    >>> figure = plots.distributions(sir(fit, 200))
    """
    expect(result, Bootstrap | SIR, "bootstrap or sir")
    draws = result.replicates if isinstance(result, Bootstrap) else result.draws
    return draw_samples(result.fit, draws, result.intervals)


def interval_title(method: str, level: float) -> str:
    return f"{method} {100 * level:g}%"


def wald_intervals(covariance: Covariance, level: float) -> dict[str, pd.DataFrame]:
    fit = covariance.fit
    table = wald_table(fit.estimates, covariance.se, fit.model.residual_df, level)
    return {interval_title("Wald", level): table[["lower", "upper"]]}


def draw_intervals(covariance: Covariance, found: Mapping[str, pd.DataFrame]) -> Figure:
    """`found` has, by title, each method's lower and upper limits."""
    estimates, se = covariance.fit.estimates, covariance.se[covariance.se > 0].iloc[:MOST_PARAMETERS]
    figure, [panel] = canvas.panels(1, 1, 0.6 + len(se) * (0.12 + 0.075 * len(found)))
    scaled = {
        title: limits.reindex(se.index).sub(estimates[se.index], axis="index").div(se, axis="index")
        for title, limits in found.items()
    }
    reach = min(_FURTHEST, 1.1 * max(np.nanmax(abs(ends.to_numpy()), initial=2) for ends in scaled.values()))
    entries = {}
    for number, ((title, ends), colour) in enumerate(
        zip(scaled.items(), (canvas.GREY, *canvas.COLOURS), strict=False)
    ):
        present = ends.notna().any(axis="columns").to_numpy()
        y = (np.arange(len(se)) + 0.7 * ((number + 0.5) / len(found) - 0.5))[present]
        lower, upper = (
            ends.fillna({"lower": -reach, "upper": reach}).clip(-reach, reach).to_numpy()[present].T
        )
        entries[title] = panel.hlines(y, lower, upper, color=colour, linewidth=2.5)
        for end, marker in ((lower, "<"), (upper, ">")):
            panel.plot(end[abs(end) == reach], y[abs(end) == reach], marker, color=colour, markersize=5)
    titles = canvas.short_names(covariance.fit.model.parameters)
    panel.axvline(0, color=canvas.INK, linewidth=0.8)
    panel.set_yticks(range(len(se)), [canvas.plain(titles[name], 30) for name in se.index])
    panel.set(xlim=(-1.03 * reach, 1.03 * reach), ylim=(max(len(se), 1) - 0.5, -0.5))
    canvas.describe(panel, x="Standard errors from the estimate")
    canvas.legend(figure, entries)
    return figure


def draw_profiles(
    fit: Fit, curves: Mapping[str, pd.DataFrame], limits: pd.DataFrame, cutoff: float
) -> Figure:
    figure, axes = _panel_each(fit, list(curves))
    for name, panel in axes.items():
        curve = curves[name]
        panel.plot(curve["value"], curve["rise"], "o-", color=canvas.BLUE, markersize=3, linewidth=1.2)
        doubtful = curve[~curve["converged"].astype(bool)]
        panel.plot(doubtful["value"], doubtful["rise"], "x", color=canvas.RED)
        panel.axhline(cutoff, color=canvas.GREY, linewidth=0.8)
        panel.set_ylim(min(-0.05 * cutoff, curve["rise"].min()), 1.6 * cutoff)
        _mark_limits(panel, limits, name)
    figure.supylabel("Rise in −2 log L", size=9, color=canvas.INK)
    return figure


def draw_samples(fit: Fit, draws: pd.DataFrame, limits: pd.DataFrame) -> Figure:
    figure, axes = _panel_each(fit, list(draws))
    estimates = fit.estimates.to_dict() | {name: value for name, (value, _) in fit.findings.derived.items()}
    entries = {}
    for name, panel in axes.items():
        values = draws[name].to_numpy(dtype=float)
        values = values[np.isfinite(values)]
        if len(values):
            low, high = np.quantile(values, [0.005, 0.995], method="nearest")  # a stray would crush the rest
            pad = 1e-6 * max(abs(low), abs(high)) or 1.0
            counts, edges = np.histogram(
                values, min(math.isqrt(len(values)) + 3, 30), (low - pad, high + pad)
            )
            panel.stairs(counts, edges, fill=True, color=canvas.BLUE, alpha=0.45)
        entries["Estimate"] = panel.axvline(estimates[name], color=canvas.INK, linewidth=1)
        entries |= _mark_limits(panel, limits, name)
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
    canvas.legend(figure, entries)
    return figure


def _panel_each(fit: Fit, names: list[str]) -> tuple[Figure, dict[str, Axes]]:
    names, titles = names[:MOST_PARAMETERS], canvas.short_names(fit.model.parameters)
    columns = min(len(names), 3 if len(names) in (5, 6, 9) else 4)
    figure, axes = canvas.panels(len(names), columns, 1.55, min(canvas.WIDTH, 3.4 * columns))
    for name, panel in zip(names, axes, strict=True):
        canvas.describe(panel, titles.get(name, name)[:28])
    return figure, dict(zip(names, axes, strict=True))


def _mark_limits(panel: Axes, limits: pd.DataFrame, name: str) -> dict[str, Line2D]:
    ends = limits.reindex([name]).iloc[0].dropna()
    lines = [panel.axvline(end, color=canvas.RED, linewidth=1, linestyle="--") for end in ends]
    return {"Interval": lines[0]} if lines else {}
