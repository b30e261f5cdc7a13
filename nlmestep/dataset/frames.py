"""DataFrames: as a source of data records, and as what a RAM model reads."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nlmestep.base.arrays import Bools
from nlmestep.base.errors import InputError, Location
from nlmestep.dataset.cells import Cells, plain_number, text_of
from nlmestep.dataset.filters import apply_filters
from nlmestep.dataset.labels import DIGITS
from nlmestep.dataset.layout import comment_test
from nlmestep.dataset.records import build_dataset
from nlmestep.dataset.sheet import (
    Sheet,
    check_no_summary,
    columns_from_names,
    compare_header,
    read_sheet,
    unread_items,
)
from nlmestep.dataset.skipped_lines import ALL_IDS_MARKED, is_flag, marks_for_text_ids, skipped_message
from nlmestep.dataset.spec import Column, DataSpec
from nlmestep.dataset.table import Dataset

if TYPE_CHECKING:
    import pandas as pd

_SOURCE = "DataFrame"


def from_frame(frame: pd.DataFrame, data: DataSpec | None, *, events: bool) -> Dataset:
    """The frame in place of the data file. Messages count its rows from 1."""
    where = Location(_SOURCE)
    data = data or DataSpec(Path(), where)
    if frame.empty:
        raise InputError("the DataFrame is empty", "Give it a row for each record.", where)
    names = [str(name).strip().upper() for name in frame.columns]
    columns = data.columns or columns_from_names(names, where, keep_case=False)
    by_name = _match_by_name(data.columns, names)
    if not by_name and len(names) < len(columns):
        absent = [
            column.name for column in columns if not column.dropped and not set(column.labels) & set(names)
        ]
        raise InputError(
            f"the DataFrame has no column {', '.join(absent)}", "Give it each item of $INPUT.", where
        )
    places = by_name or list(enumerate(columns))
    cells = tuple(cells_of(frame.iloc[:, place]) for place, _ in places)
    sheet = Sheet(tuple(column for _, column in places), cells, _SOURCE, np.arange(1, len(frame) + 1))
    unread = unread_items(names, columns, by_position=not by_name)
    sheet = replace(sheet, unread={name: cells_of(frame.iloc[:, place]) for name, place in unread.items()})
    sheet = _without_comments(sheet if by_name else compare_header(sheet, names, where), data)
    return build_dataset(sheet, data, events=events)


def _without_comments(sheet: Sheet, data: DataSpec) -> Sheet:
    """IGNORE=C looks at the start of a line, which in a frame is the text of the first item of $INPUT."""
    first = sheet.cells[0]
    if data.columns[:1] != sheet.columns[:1] or not first.is_text:
        return sheet

    def marked_by(marks: str) -> Bools:
        is_comment = comment_test(marks)
        return (first.apply(lambda text: bool(is_comment(text))) > 0) & ~first.missing()

    marked = marked_by(data.comment_marks)
    if marked.all() and (marks := marks_for_text_ids(data)):
        marked, sheet = marked_by(marks), sheet.warn("id-text", data.where, ALL_IDS_MARKED)
    if marked.all():
        remedy = f"Check the column {sheet.columns[0].name}, and IGNORE in $DATA."
        raise InputError("every row of the DataFrame is marked as a comment", remedy, data.where)
    if (doubtful := marked & (first.apply(lambda text: is_flag(text, data)) == 0)).any():
        message = skipped_message(first.texts()[doubtful].tolist())
        sheet = sheet.warn("rows-skipped", sheet.locate(int(doubtful.argmax())), message)
    return sheet.select(~marked)


def _match_by_name(columns: tuple[Column, ...], names: list[str]) -> list[tuple[int, Column]]:
    """The frame's column for each item, if names settle it. Else it is read by position, like a file."""
    found = []
    for column in columns:
        places = [names.index(label) for label in reversed(column.labels) if label in names]
        if places:
            found.append((places[0], column))
        elif not column.dropped or len(names) >= len(columns):
            return []
    is_one_to_one = len({place for place, _ in found}) == len(found)
    return found if is_one_to_one or len(names) < len(columns) else []


def cells_of(series: pd.Series) -> Cells:
    """Integers with more digits than a double keeps, as IDs may have, become text."""
    is_long = series.dtype.kind in "iu" and (series.astype(float).abs() >= 10**DIGITS).any()
    if series.dtype.kind in "biuf" and not is_long:
        return Cells.of_numbers(series.to_numpy(dtype=float, na_value=np.nan))
    texts = ["NA" if absent else text_of(value) for value, absent in zip(series, series.isna(), strict=True)]
    return Cells.of_texts(texts)


def read_frame(data: DataSpec) -> pd.DataFrame:
    """The retained rows by line number, with NaN for missing values. A column with other text stays text.

    The reader's doubts are in `attrs["diagnostics"]`.
    """
    import pandas as pd

    sheet = apply_filters(read_sheet(data, as_nonmem=False), data, null=np.nan)
    check_no_summary(sheet, sheet.cells[0])
    pairs = zip(sheet.columns, sheet.cells, strict=True)
    values = {
        label: _values(cells, data)
        for column, cells in pairs
        if not column.dropped
        for label in column.labels
    }
    frame = pd.DataFrame(values, index=pd.Index(sheet.lines, name="line"))
    frame.attrs["diagnostics"] = sheet.diagnostics
    return frame


def frame_of(data: Any) -> Any:
    """The rows of a file, if `data` is its path, and otherwise `data` itself."""
    if not isinstance(data, str | os.PathLike):
        return data
    return read_frame(DataSpec(Path(data), Location(os.fspath(data))))


def filter_frame(frame: pd.DataFrame, data: DataSpec) -> pd.DataFrame:
    """What `read_frame` would retain, if this frame were the file."""
    if frame.empty or not (data.conditions or data.records or data.missing_values):
        return frame
    columns = tuple(Column(str(name)) for name in frame.columns)
    cells = tuple(cells_of(frame.iloc[:, place]) for place in range(len(columns)))
    sheet = apply_filters(Sheet(columns, cells, _SOURCE, np.arange(1, len(frame) + 1)), data, null=np.nan)
    retained = frame.iloc[sheet.lines - 1]
    retained = retained.mask(retained.isin(data.missing_values))
    retained.attrs["diagnostics"] = sheet.diagnostics
    return retained


def _values(cells: Cells, data: DataSpec) -> NDArray[Any]:
    values = cells.numbers(np.nan, plain_number)
    if np.isnan(values).any():
        absent = cells.nulls() | cells.missing()
        if (np.isnan(values) & ~absent).any():
            return np.where(absent, np.nan, cells.texts())
    return np.where(np.isin(values, data.missing_values), np.nan, values)
