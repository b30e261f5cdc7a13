"""Data that have a meaning in NONMEM, but often not the one that was intended."""

from collections.abc import Iterator

import numpy as np

from nlmestep.base.arrays import Bools
from nlmestep.base.errors import Diagnostic
from nlmestep.dataset.spec import DATE_ITEMS, DataSpec
from nlmestep.dataset.table import Dataset
from nlmestep.dataset.times import hours


def find_traps(dataset: Dataset, data: DataSpec, *, events: bool) -> Iterator[Diagnostic]:
    """The dataset still holds every item's cells as they were written."""
    columns, written = dataset.columns, dataset.written
    observed = columns["MDV"] == 0

    def warn(code: str, rows: Bools, message: str) -> Iterator[Diagnostic]:
        if rows.any():
            others = f" (and {rows.sum() - 1} more)" if rows.sum() > 1 else ""
            yield Diagnostic(code, f"{dataset.locate(int(rows.argmax()))}{others}: {message}")

    if "DV" in written:
        message = f"an observation's null DV is read as {data.null:g}, as in NONMEM. MDV=1 leaves it out."
        yield from warn("null-observation", observed & written["DV"].nulls(), message)
    if "ID" in columns:
        message = "an ID returns, and is a new subject as in NONMEM. Keep each subject's rows together."
        yield from warn("id-returns", _returning(dataset), message)
    if "TIME" in written and not data.columns and written.keys() & set(DATE_ITEMS):
        message = (
            "the header names a date item, so TIME is read as a time of day. Rename it if that is wrong."
        )
        yield from warn("date-in-header", columns["TIME"] != hours(written["TIME"]), message)
    if events and "MDV" in written:
        message = "a row with EVID above 0 has MDV=0, but is not an observation. Give it MDV=1."
        yield from warn("event-not-observed", ~observed & (written["MDV"].numbers() == 0), message)
    if not events and "EVID" in columns and "MDV" not in written:
        message = (
            "without $PK, a row with EVID above 0 counts as an observation. Add an MDV item to leave it out."
        )
        yield from warn("event-observed", columns["EVID"] > 0, message)


def _returning(dataset: Dataset) -> Bools:
    firsts = dataset.starts[:-1]
    _, new = np.unique(dataset.columns["ID"][firsts], return_index=True)
    rows = np.zeros(dataset.n_rows, dtype=bool)
    rows[np.delete(firsts, new)] = True
    return rows
