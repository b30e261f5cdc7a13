"""The labelled table of estimates that the terminal and the listing share."""

import numpy as np
import pandas as pd

from nlmestep.covariance.result import Covariance
from nlmestep.covariance.wald import wald_table
from nlmestep.report.layout import Layout, on_sd_scale, standard_errors
from nlmestep.report.lognormal import lognormal_etas
from nlmestep.report.posterior import with_summary
from nlmestep.report.text import number, text_table
from nlmestep.steps.results import Fit

_LONGEST_LABEL = 24
_HEADINGS = {  # by column, its heading and format
    "rse": ("RSE%", ".1f"),
    "lower": ("95% from", ".4g"),
    "upper": ("to", ".4g"),
    "z": ("z", ".2f"),
    "t": ("t", ".2f"),
    "p": ("p", ".2g"),
    "sd": ("SD/corr", ".3g"),
    "cv": ("CV%", ".1f"),
    "shrinkage": ("Shrink%", ".1f"),
}
_OF_POSTERIOR = {
    "median": ("Median", ".5g"),
    "lower": _HEADINGS["lower"],
    "upper": _HEADINGS["upper"],
    "ess_bulk": ("ESS bulk", ".0f"),
    "ess_tail": ("tail", ".0f"),
    "rhat": ("R-hat", ".3f"),
}


def estimates_table(fit: Fit, covariance: Covariance | None) -> pd.DataFrame:
    """A row for each parameter and each defined one; zeros off the blocks and SAME copies are left out.

    Random effects bring SDs, CVs and shrinkage. Without them there are z or t statistics instead.
    """
    parameters = fit.model.parameters
    layout = Layout.of(parameters)
    table = pd.DataFrame(
        {
            "label": [item.label if item.label != item.name else None for item in parameters.items],
            "estimate": fit.estimates,
            "fixed": [item.fixed for item in parameters.items],
            "se": standard_errors(parameters, covariance),
        }
    )
    if fit.findings.paths is not None:
        paths = _labelled_paths(fit.findings.paths)
        table["label"] = [paths.get(name, label) for name, label in table["label"].items()]
    if layout.omega or layout.sigma:
        table = table.assign(**_variability(fit, layout)).iloc[_shown(fit, layout)]
    for name, (value, _) in fit.findings.derived.items():
        error = covariance.derived["se"][name] if covariance else np.nan
        kind = "(tied)" if name in parameters.names else "(defined)"
        table.loc[name, ["label", "estimate", "fixed", "se"]] = [kind, value, False, error]
    if fit.posterior:
        table = with_summary(table, fit.posterior)
    else:
        tests = wald_table(table["estimate"], table["se"], fit.model.residual_df)
        table = table.join(tests[["lower", "upper"]] if "sd" in table else tests)
    return table.assign(rse=100 * table["se"] / table["estimate"].abs())


def estimates_text(table: pd.DataFrame) -> str:
    lacking = "none" if table["se"].notna().any() else ""
    columns = {
        "Parameter": list(table.index),
        "Label": [_shortened(number(label)) for label in table["label"]],
        "Estimate": [number(value, ".5g" if "sd" in table else ".6g") for value in table["estimate"]],
        "SE": ["fixed" if row.fixed else number(row.se, ".4g") or lacking for row in table.itertuples()],
    }
    headings = _OF_POSTERIOR if "rhat" in table else _HEADINGS
    columns |= {heading: column_cells(table, name, format) for name, (heading, format) in headings.items()}
    if "rhat" in table:
        columns = {{"Estimate": "Mean", "SE": "SD"}.get(name, name): cells for name, cells in columns.items()}
    return text_table(columns, left=2)


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 3] + "..."


def column_cells(table: pd.DataFrame, column: str, format: str) -> list[str]:
    """Empty if the table lacks the column. A huge value is not written out in full."""
    return [number(v, ".3g" if abs(v) > 1e5 and "f" in format else format) for v in table.get(column, ())]


def _labelled_paths(paths: pd.DataFrame) -> pd.Series:
    """By the name of a parameter, its paths, unless the name already says which it is."""
    written = paths["lhs"] + paths["op"] + paths["rhs"]
    is_told = [name.startswith(path) for name, path in zip(paths["name"], written, strict=True)]
    return written.mask(is_told).dropna().groupby(paths["name"]).agg(lambda own: ", ".join(own.unique()))


def _shown(fit: Fit, layout: Layout) -> list[int]:
    items, copies = fit.model.parameters.items, fit.model.parameters.copies
    return layout.thetas + [
        index
        for triangle in (layout.omega, layout.sigma)
        for (row, column), index in triangle.items()
        if index not in copies and (row == column or not items[index].fixed or items[index].initial != 0)
    ]


def _variability(fit: Fit, layout: Layout) -> dict[str, np.ndarray]:
    values, individuals = fit.estimates.to_numpy(), fit.findings.individuals
    cv, shrinkage = np.full((2, len(values)), np.nan)
    for eta in lognormal_etas(fit.problem.spec):
        if (index := layout.omega.get((eta, eta))) is not None:
            cv[index] = 100 * np.sqrt(np.expm1(min(values[index], 700)))
    if individuals and individuals.estimated:
        for triangle, percent in (
            (layout.omega, individuals.eta_shrinkage),
            (layout.sigma, individuals.eps_shrinkage),
        ):
            diagonal = [index for (row, column), index in triangle.items() if row == column]
            shrinkage[diagonal] = np.maximum(percent, 0)
    cv, shrinkage = np.where(values > 0, [cv, shrinkage], np.nan)
    return {"sd": on_sd_scale(fit, None)[0], "cv": cv, "shrinkage": shrinkage}
