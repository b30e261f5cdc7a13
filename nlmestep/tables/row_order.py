"""BY and EXCLUDE_BY, which sort a table's rows and leave some out.

Their items are computed as further columns, which the table loses again when it is written.
"""

from dataclasses import replace

import pandas as pd

from nlmestep.control.spec import Table, TableItem

_SORTS, _EXCLUDES = "by ", "exclude by "  # no header that a user writes has a blank


def with_keys(table: Table) -> Table:
    keys = [TableItem(name, _SORTS + name) for name in dict.fromkeys(table.sorted_by)]
    keys += [TableItem(name, _EXCLUDES + name) for name in dict.fromkeys(table.excluded_by)]
    return replace(table, items=(*table.items, *keys))


def arranged(frame: pd.DataFrame, *, exclude: bool) -> pd.DataFrame:
    """One replicate of a table `with_keys`, as it is shown. NONMEM excludes rows only from files."""
    sorts, excludes = (frame.columns.str.startswith(kind) for kind in (_SORTS, _EXCLUDES))
    if not (sorts | excludes).any():
        return frame
    if exclude:
        frame = frame.loc[(frame.loc[:, excludes] == 0).all(axis=1)]
    return frame.sort_values(list(frame.columns[sorts]), kind="stable").loc[:, ~(sorts | excludes)]
