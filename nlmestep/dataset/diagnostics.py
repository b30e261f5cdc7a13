"""Data that have a meaning in NONMEM, but often not the one that was intended."""

import math
import re
from collections.abc import Iterator

import numpy as np

from nlmestep.base.arrays import Bools
from nlmestep.base.errors import Diagnostic
from nlmestep.dataset.cells import Cells, fortran_number, plain_number
from nlmestep.dataset.items import dose_rows
from nlmestep.dataset.labels import LABEL_ITEMS
from nlmestep.dataset.sheet import Sheet
from nlmestep.dataset.spec import DATE_ITEMS, DataSpec
from nlmestep.dataset.table import Dataset
from nlmestep.dataset.times import has_date_times, hours

Traps = Iterator[tuple[str, Bools, str]]  # a code, the rows that it concerns, and a message
_SERIAL_DAYS = (32874, 54789)  # Excel's numbers for the first days of 1990 and 2050


def find_traps(dataset: Dataset, sheet: Sheet, data: DataSpec, *, events: bool) -> Iterator[Diagnostic]:
    """The dataset still holds every item's cells as they were written."""
    for code, rows, message in (
        *_in_observations(dataset, data, events),
        *(_in_ids(dataset) if "ID" in dataset.columns else ()),
        *_in_numbers(dataset, sheet, data),
        *(_in_doses(dataset, sheet) if events else ()),
        *_unread(dataset, sheet, events),
    ):
        if rows.any():
            others = f" (and {rows.sum() - 1} more)" if rows.sum() > 1 else ""
            yield Diagnostic(code, f"{dataset.locate(int(rows.argmax()))}{others}: {message}")


def _in_observations(dataset: Dataset, data: DataSpec, events: bool) -> Traps:
    columns, written = dataset.columns, dataset.written
    observed = columns["MDV"] == 0
    if "DV" in written:
        message = f"an observation's null DV is read as {data.null:g}, as in NONMEM. MDV=1 leaves it out."
        yield "null-observation", observed & written["DV"].nulls(), message
    if events and "MDV" in written:
        message = "a row with EVID above 0 has MDV=0, but is not an observation. Give it MDV=1."
        yield "event-not-observed", ~observed & (written["MDV"].numbers() == 0), message
    if events and "DV" in written and not written.keys() & {"EVID", "MDV"}:
        message = "a dose has a DV, which is not an observation. Give the observation a row of its own."
        yield "event-not-observed", ~observed & (abs(columns["DV"]) > 0) & ~written["DV"].nulls(), message
    if not events and "EVID" in columns and "MDV" not in written:
        message = (
            "without $PK, a row with EVID above 0 counts as an observation. Add an MDV item to leave it out."
        )
        yield "event-observed", columns["EVID"] > 0, message


def _in_ids(dataset: Dataset) -> Traps:
    ids, cells, firsts = dataset.columns["ID"], dataset.written["ID"], dataset.starts[:-1]
    returning = np.zeros(dataset.n_rows, dtype=bool)
    returning[np.delete(firsts, np.unique(ids[firsts], return_index=True)[1])] = True
    message = "an ID returns, and is a new subject as in NONMEM. Keep each subject's rows together."
    yield "id-returns", returning, message
    message = "a row has no ID, so it does not join the subject above it. Give every row its ID."
    yield "null-id", cells.nulls(), message
    words = [number for number, text in dataset.id_labels.items() if math.isnan(plain_number(text))]
    if 0 < len(words) < len(dataset.id_labels):
        message = (
            f"the ID `{dataset.id_labels[words[0]]}` is text among numbers, and is a subject of its own. "
            "Correct it if it is a typing error."
        )
        yield "id-text", np.isin(ids, words), message
    if cells.is_text:
        texts = cells.texts()
        joined = np.append(False, (ids[1:] == ids[:-1]) & (texts[1:] != texts[:-1]))
        row = int(joined.argmax())
        message = (
            f"the IDs `{texts[row - 1]}` and `{texts[row]}` are one number, and so one subject as in NONMEM. "
            "Spell them alike if that is right, and otherwise renumber one."
        )
        yield "id-spelling", joined, message


def _in_numbers(dataset: Dataset, sheet: Sheet, data: DataSpec) -> Traps:
    written = dataset.written
    if (
        "TIME" in written
        and not data.columns
        and written.keys() & set(DATE_ITEMS)
        and not has_date_times(written["TIME"])
    ):
        message = (
            "the header names a date item, so TIME is read as a time of day. Rename it if that is wrong."
        )
        yield "date-in-header", dataset.columns["TIME"] != hours(written["TIME"]), message
    for name, compared in () if data.has_all_levels else data.levels.items():
        values, levels = dataset.columns[name], dataset.levels[name]
        if absent := [text for text in compared if levels[text] not in values]:
            held = ", ".join([text for text in levels if levels[text] in values][:10])
            message = f"the code compares {name} with '{absent[0]}', which no row has. The rows hold {held}."
            yield "text-unmatched", np.arange(dataset.n_rows) == 0, f"{message} Check the spelling."
        for text in (text for text in levels if text not in compared):
            if alike := [known for known in compared if _bare(known) == _bare(text)]:
                message = f"{name} is `{text}`, which is not the '{alike[0]}' that the code compares it with."
                yield "text-unmatched", values == levels[text], f"{message} Check the spelling."
    times = dataset.columns.get("TIME", np.zeros(1))
    if _SERIAL_DAYS[0] < times.min() and times.max() < _SERIAL_DAYS[1]:
        message = (
            f"TIME is {times[0]:.10g}, and every time is like a spreadsheet's number for a date, which "
            "counts days. If so, format the column as date and time, and it will be read in hours."
        )
        yield "time-serial", np.arange(dataset.n_rows) == 0, message
    for column, cells in zip(sheet.columns, sheet.cells, strict=True):
        if column.dropped or column.name in (*LABEL_ITEMS, *DATE_ITEMS, *data.levels) or not cells.is_text:
            continue
        if (rows := _implied_exponents(cells)).any():
            text = cells.text(int(rows.argmax()))
            message = (
                f"{column.name} is `{text}`, which is read as {fortran_number(text):g}, as in NONMEM: "
                "the sign starts an exponent. Write E before it, or DROP the item if it is a label."
            )
            yield "implied-exponent", rows, message


def _bare(text: str) -> str:
    """Without blanks and stray punctuation. Signs stay, since A+ is not A−."""
    return re.sub(r"[\s*_]|[.,;:]$", "", text)


def _implied_exponents(cells: Cells) -> Bools:
    def find(texts: np.ndarray) -> Bools:
        found = (np.strings.rfind(texts, "-") > 0) | (np.strings.rfind(texts, "+") > 0)
        found &= (np.strings.find(texts, "e") < 0) & (np.strings.find(texts, "E") < 0)
        for place in np.flatnonzero(found):
            found[place] = math.isnan(plain_number(texts[place])) and math.isfinite(
                fortran_number(texts[place])
            )
        return found

    return cells.test(find)


def _in_doses(dataset: Dataset, sheet: Sheet) -> Traps:
    columns = dataset.columns
    is_dose = dose_rows(dataset)
    if "AMT" in columns:
        empty = is_dose & (columns.get("SS", 0) == 0) & (columns["AMT"] == 0)
        if columns["AMT"].any():  # among real doses, a 0 that is typed is a placebo
            empty &= dataset.written["AMT"].nulls()
        yield "no-dose", empty, "a dose record has no amount, and gives nothing. Give it an AMT, or EVID=2."
    for name in ("RATE", "SS", "ADDL"):
        if name in columns and not columns[name][is_dose].any():
            message = f"{name} is given only on records that are not doses, where it has no effect. Move it."
            yield "item-unread", columns[name] != 0, message
    if "II" in columns and all(
        sheet.find(name) is None and name not in sheet.unread for name in ("ADDL", "SS")
    ):
        message = "a dose has an II, but no item is called ADDL or SS, so it is given once. Check $INPUT."
        yield "item-unread", is_dose & (columns["II"] > 0), message


def _unread(dataset: Dataset, sheet: Sheet, events: bool) -> Traps:
    """Columns that the header gives a reserved name and $INPUT does not, where they would have mattered."""
    for name, cells in sheet.unread.items():
        if not events and name != "MDV":
            continue
        values = np.nan_to_num(cells.numbers())
        rows = values != dataset.columns.get(name, 0)
        if name == "CMT":  # one for all doses and one for all observations are most likely the defaults
            kinds = (dose_rows(dataset), dataset.columns["MDV"] == 0)
            rows = np.any([kind & (values != values[kind.argmax()]) for kind in kinds], axis=0)
        message = (
            f"the data have a column {name}, but $INPUT has no item of that name, so it has no effect. "
            f"Name it in $INPUT, as {name}=DROP if that is intended."
        )
        yield "item-unread", rows, message
