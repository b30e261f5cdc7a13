"""The table of estimates as the terminal and the listing print it."""

import pandas as pd

from nlmestep.report.text import number, text_table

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
