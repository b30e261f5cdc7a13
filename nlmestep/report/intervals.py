"""Wald, profile, SIR and bootstrap intervals side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from nlmestep.covariance.result import Covariance
from nlmestep.estimates.wald import wald_table
from nlmestep.protocol.parameters import Parameters
from nlmestep.report.text import number, text_table
from nlmestep.store.analysis_record import interval_record

INTERVAL_TITLES = {"profile": "Profile", "sir": "SIR", "bootstrap": "Bootstrap"}  # by command


def intervals_text(covariance: Covariance, level: float, analyses: Mapping[str, Mapping[str, Any]]) -> str:
    """The covariance step's intervals beside those of each analysis, by command, at the same level."""
    fit = covariance.fit
    table = pd.DataFrame({"estimate": fit.point.x, "se": covariance.se})
    table = pd.concat([table, covariance.derived]) if len(covariance.derived) else table
    wald = wald_table(table["estimate"], table["se"], fit.model.residual_df, level)[
        ["lower", "upper"]
    ].dropna()
    found: dict[str, Mapping[str, Any]] = {
        "Sandwich" if covariance.matrix == "RSR" else f"Wald ({covariance.matrix})": interval_record(
            wald, level
        )
    }
    found |= {
        title: analyses[command]
        for command, title in INTERVAL_TITLES.items()
        if analyses[command].get("level") == level
    }
    names = list(table.index)
    labels = name_columns(fit.model.parameters)["Label"] + [""] * len(covariance.derived)
    columns = {
        "Parameter": names,
        "Label": labels,
        "Estimate": [number(value) for value in table["estimate"]],
    }
    for title, record in found.items():
        columns[title] = [
            _limits(record["intervals"].get(name), title == INTERVAL_TITLES["profile"]) for name in names
        ]
    return f"{100 * level:g}% intervals\n{text_table(columns, left=2)}"


def name_columns(parameters: Parameters) -> dict[str, list[str]]:
    """The free parameters' names, and those of their labels that say something else."""
    names, labels = parameters.free_names, parameters.labels
    shown = [label if (label := labels.get(name, "")) != name else "" for name in names]
    return {"Parameter": list(names), "Label": shown}


def _limits(limits: list[float | None] | None, may_be_open: bool) -> str:
    if limits is None:
        return ""
    ends = [number(limit, ".4g") for limit in limits]
    return f"[{', '.join(end or 'open' for end in ends)}]" if may_be_open or any(ends) else "none"
