"""Tables as DataFrames."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats, Ints
from nlmestep.base.errors import Diagnostic
from nlmestep.compiler.program import Program
from nlmestep.control.spec import Table
from nlmestep.dataset.items import offsets_of, rows_of
from nlmestep.tables.columns import Columns, Effects
from nlmestep.tables.items import Items, sort_items
from nlmestep.tables.residuals import LINEARISED


def tabulate(
    program: Program, effects: Effects, tables: Sequence[Table]
) -> tuple[list[pd.DataFrame], list[Diagnostic]]:
    """As in NONMEM, all tables share their residuals: the last one's settings include the earlier ones'."""
    data, items = program.data, sort_items(program, (item.name for table in tables for item in table.items))
    if effects.objectives is None:
        items.leave_out(items.objectives, "It needs subjects whose objective is evaluated. Remove the item.")
    if effects.populations is None and program.subpopulations > 1 and "MIXEST" in items.variables:
        items.leave_out(["MIXEST"], "No subpopulation was estimated. Add $ESTIMATION MAXEVAL=0.")
    if effects.covariances is None:
        items.leave_out(items.errors, "VARCALC needs estimates of the etas. Write POSTHOC in $ESTIMATION.")
    computed = Columns(program, effects, items, tables[-1])
    rows = rows_of(data.starts, effects.subjects)
    given = {**data.as_read(), **items.derived}
    columns = computed.compute() | {name: given[name][rows] for name in items.data}
    if program.subproblem:
        simulated = program.subproblem.variables
        columns |= {name: simulated[name][rows] for name in items.variables if name in simulated}
    doubts = [*items.diagnostics, *computed.diagnostics.values()]
    doubts += (
        [] if "failed" in computed.diagnostics else _undefined(items, columns, data.columns["MDV"][rows] == 0)
    )
    doubts += _without_modes(program, items) if effects.etas is None and program.etas else []
    offsets = offsets_of(data.starts, effects.subjects)
    return [frame_of(table, columns, offsets) for table in tables], doubts


def frame_of(table: Table, columns: Mapping[str, Floats], offsets: Ints) -> pd.DataFrame:
    """`offsets` are the first row of each subject, and then the number of rows."""
    firsts, lasts = offsets[:-1], offsets[1:] - 1
    if table.rows == "firstlast":
        both = np.column_stack([firsts, lasts]).ravel()
        kept: Ints | slice = both[np.diff(both, prepend=-1) > 0]
    else:
        kept = {"first": firsts, "last": lasts}.get(table.rows, slice(None))
    shown = [item for item in table.items if item.name in columns]
    frame = pd.DataFrame({i: columns[item.name][kept] for i, item in enumerate(shown)}, copy=False)
    frame.columns = pd.Index([item.header for item in shown], dtype=str)
    return frame


def _undefined(items: Items, columns: Mapping[str, Floats], observed: np.ndarray) -> list[Diagnostic]:
    names = [
        name
        for name in (*items.linearised, *items.expected)
        if not np.isfinite(columns[name][observed]).all()
    ]
    message = (
        f"On some observations, {', '.join(names)} cannot be computed and are NaN: with the etas at 0 or "
        "drawn at random, Y is not a number or its variance is zero. Guard the expression, or add an "
        "additive error."
    )
    return [Diagnostic("table-failed", message)] if names else []


def _without_modes(program: Program, items: Items) -> list[Diagnostic]:
    names = [*items.etas, *(name for name in items.linearised if LINEARISED[name][0].at_modes)]
    remedy = "Write POSTHOC in $ESTIMATION." if program.spec.steps else "Add $ESTIMATION MAXEVAL=0 POSTHOC."
    if program.subproblem and not program.spec.steps:
        names, remedy = names + items.variables, "Write ONLYSIMULATION to see the simulated etas instead."
    message = (
        "The etas were not estimated, so as in NONMEM the tables take them to be 0. That holds for "
        f"{', '.join(names)} and every variable of the code. {remedy}"
    )
    return [Diagnostic("table-etas-zero", message)] if names else []
