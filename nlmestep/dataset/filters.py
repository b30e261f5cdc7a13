"""RECORDS, IGNORE and ACCEPT."""

import operator

import numpy as np

from nlmestep.base.arrays import Bools
from nlmestep.base.errors import InputError, Location
from nlmestep.dataset.cells import Cells, fortran_number, not_a_number, plain_number
from nlmestep.dataset.labels import LABEL_ITEMS, differences, label_numbers
from nlmestep.dataset.sheet import Sheet
from nlmestep.dataset.spec import Condition, DataSpec

_COMPARISONS = {
    "EQN": operator.eq,
    "NEN": operator.ne,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
}


def apply_filters(sheet: Sheet, data: DataSpec, *, null: float = 0.0) -> Sheet:
    """The rows that $DATA retains. A numeric comparison reads an empty cell as `null`."""
    sheet = _first_records(sheet, data)
    if not data.conditions:
        return sheet
    met = np.zeros(len(sheet.lines), dtype=bool)
    undecided = []
    for condition in data.conditions:
        cells = _item(sheet, condition.label, condition.where)
        if condition.operator in _COMPARISONS:
            values, bound = cells.numbers(null), fortran_number(condition.value)
            if _is_label(sheet, cells):
                values, bound = differences(cells, condition.value, null), 0.0
            met |= _COMPARISONS[condition.operator](values, bound) & ~np.isnan(values)
            undecided.append((condition, cells, np.isnan(values)))
        else:
            equal = _equals(cells, condition.value)
            met |= equal if condition.operator == "EQ" else ~equal
            sheet = _warn_of_near_misses(sheet, condition, cells, equal)
    for condition, cells, unreadable in undecided:  # junk matters only where no other condition holds
        if (unreadable & ~met).any():
            row = int((unreadable & ~met).argmax())
            remedy = "Write a number there, or add a condition that settles the row."
            item = f"{condition.label}, tested by {condition},"
            raise not_a_number(item, cells.text(row), sheet.locate(row), remedy)
    retained = met if data.accept else ~met
    if not retained.any():
        remedy = "Check the conditions: .EQ. and .NE. compare text, and .EQN. and .NEN. compare numbers."
        raise InputError("the filters of $DATA leave no rows", remedy, data.where)
    return sheet.select(retained)


def _item(sheet: Sheet, label: str, where: Location) -> Cells:
    if (cells := sheet.find(label)) is None:
        known = ", ".join(column.name for column in sheet.columns)
        raise InputError(
            f"$DATA refers to {label}, which is not a data item", f"The items are {known}.", where
        )
    return cells


def _is_label(sheet: Sheet, cells: Cells) -> bool:
    return any(sheet.find(name) is cells for name in LABEL_ITEMS)


def _first_records(sheet: Sheet, data: DataSpec) -> Sheet:
    for records in data.passed:
        if (count := _count(sheet, records, data.where)) == len(sheet.lines):
            cause = "the earlier problems have read all the rows of this file"
            raise InputError(cause, "Add REWIND to $DATA, or remove the problem.", data.where)
        sheet = sheet.select(slice(count, None))
    return sheet.select(slice(_count(sheet, data.records, data.where))) if data.records else sheet


def _count(sheet: Sheet, records: int | str, where: Location) -> int:
    """How many rows RECORDS takes from the start of the sheet."""
    if isinstance(records, int):
        return min(records, len(sheet.lines))
    cells = _item(sheet, records, where)
    values = label_numbers(cells)[0] if _is_label(sheet, cells) else cells.numbers()
    differs = (values != values[0]) & ~_equals(cells, cells.text(0))
    return int(differs.argmax()) if differs.any() else len(sheet.lines)


def _equals(cells: Cells, value: str) -> Bools:
    if not cells.is_text:  # a DataFrame's numbers have no spelling
        return cells.missing() if value in (".", "NA") else cells.numbers() == fortran_number(value)
    return cells.nulls() if value == "." else cells.test(lambda texts: texts == value)


def _warn_of_near_misses(sheet: Sheet, condition: Condition, cells: Cells, equal: Bools) -> Sheet:
    if not cells.is_text:
        return sheet
    is_label = _is_label(sheet, cells)
    number = (plain_number if is_label else fortran_number)(condition.value)
    if np.isnan(number):
        alike = cells.apply(lambda text: text.upper() == condition.value.upper()) > 0
        remedy = "Spell the value as the file does."
    else:
        alike = differences(cells, condition.value, 0.0) == 0 if is_label else cells.numbers() == number
        remedy = f"Write .{condition.operator}N. to compare numbers."
    missed = alike & ~equal
    if not missed.any():
        return sheet
    row = int(missed.argmax())
    message = (
        f"{condition} compares text, as in NONMEM, so `{cells.text(row) or '.'}` on line {sheet.lines[row]} "
        f"is not equal to {condition.value} ({missed.sum()} rows are like it). {remedy}"
    )
    return sheet.warn("text-filter", condition.where, message)
