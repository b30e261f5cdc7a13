"""From labelled B and D(u) matrices to a diagram. Nothing is added or fixed unasked."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping

import pandas as pd

from nlmestep.base.errors import InputError
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.syntax import numbered_lines, read_syntax

Cell = float | str


def diagram_of_matrices(
    B: pd.DataFrame,
    D: pd.DataFrame,
    latent: Collection[str],
    intercepts: Mapping[str, Cell] | None,
    formulas: str,
) -> Diagram:
    paths, spreads = dict(_cells(B, "B")), dict(_cells(D, "D(u)"))
    variables = [str(name) for name in D.index]
    named = [*D.columns, *B.index, *B.columns, *latent, *(intercepts or ())]
    if strangers := [name for name in map(str, named) if name not in variables]:
        raise InputError(f"{strangers[0]} has no row in D(u)", "Label D(u) with every variable.")
    if selves := [row for row, column in paths if row == column]:
        raise InputError(f"{selves[0]} has a path to itself", "Make the diagonal of B zero.")
    syntax = read_syntax(numbered_lines(formulas, "formulas"))
    if syntax.relations:
        raise InputError(f"the formulas hold the arrow {syntax.relations[0]}", "Put arrows in the matrices.")
    arrows = [
        _arrow(column, "=~", row, cell)
        if column in latent and row not in latent
        else _arrow(row, "~", column, cell)
        for (row, column), cell in paths.items()
    ]
    arrows += [_arrow(lhs, "~~", rhs, cell) for (lhs, rhs), cell in _triangle(spreads, variables).items()]
    arrows += [_arrow(name, "~1", "", _cell(cell, name)) for name, cell in dict(intercepts or {}).items()]
    return Diagram(
        observed=tuple(name for name in variables if name not in latent),
        latent=tuple(name for name in variables if name in latent),
        arrows=tuple(arrows),
        means=intercepts is not None,
        definitions=syntax.definitions,
        constraints=tuple(syntax.constraints),
    )


def _cells(matrix: pd.DataFrame, title: str) -> Iterator[tuple[tuple[str, str], Cell]]:
    """Those that are not zero or blank."""
    if not isinstance(matrix, pd.DataFrame) or not (matrix.index.is_unique and matrix.columns.is_unique):
        raise InputError(f"{title} is not labelled", "Pass a DataFrame whose labels name each variable once.")
    for column, values in matrix.items():
        for row, raw in values.items():
            if cell := _cell(raw, f"{title}[{row}, {column}]"):
                yield (str(row), str(column)), cell


def _cell(raw: Cell, place: str) -> Cell:
    if pd.isna(raw) or not str(raw).strip():
        return 0.0
    try:
        if math.isfinite(number := float(raw)):
            return number
    except (TypeError, ValueError):
        if str(raw).strip().replace(".", "_").isidentifier():
            return str(raw).strip()
    raise InputError(
        f"{place} holds {raw!r}, which is neither a number nor a name",
        "Give it a name of its own, and relate that to the others with == in the formulas.",
    )


def _triangle(cells: dict[tuple[str, str], Cell], variables: list[str]) -> dict[tuple[str, str], Cell]:
    """The upper triangle, from either triangle or from both."""
    upper = {(a, b): cell for (a, b), cell in cells.items() if variables.index(a) < variables.index(b)}
    lower = {(b, a): cell for (a, b), cell in cells.items() if variables.index(a) > variables.index(b)}
    if upper and lower and upper != lower:
        a, b = next(pair for pair in upper | lower if upper.get(pair) != lower.get(pair))
        raise InputError(
            f"D(u) is not symmetric: it has {upper.get((a, b), 0)} and {lower.get((a, b), 0)} for {a}, {b}",
            "Make the triangles agree, or leave one of them blank.",
        )
    return {(name, name): cells.get((name, name), 0.0) for name in variables} | upper | lower


def _arrow(lhs: str, op: str, rhs: str, cell: Cell) -> Arrow:
    if isinstance(cell, str):
        return Arrow(lhs, op, rhs, 0, cell)
    return Arrow(lhs, op, rhs, 0, f"{lhs}{op}{rhs}", cell)
