"""Reading a starting point from NONMEM's or our own .ext file."""

import math
from pathlib import Path

from nlmestep.base.errors import InputError, Location
from nlmestep.base.limits import MAX_DATA_BYTES
from nlmestep.base.nonmem_tables import FINAL_ROW, fields_of, is_iteration, names_of, number_of, table_number
from nlmestep.base.text import read_text

_REMEDY = "Give --init the .ext file of a run of this model, with its line of names."


def read_estimates(path: Path) -> dict[str, float]:
    return read_last_table(path)[1]


def read_last_table(path: Path) -> tuple[int | None, dict[str, float]]:
    """The last table's number, and its final estimates by name, or its last iteration if it never ended."""
    lines = read_text(path, MAX_DATA_BYTES).splitlines()
    names: list[str] = []
    latest, table = None, None
    for number, line in enumerate(lines, 1):
        fields = fields_of(line)
        table = table_number(line) or table
        if fields[:1] == ["ITERATION"]:
            names = names_of(fields[1:-1])
        elif names and _is_point(fields):
            if len(fields) == len(names) + 2:
                latest = number, table, names, fields[1:-1]
            elif number < len(lines):  # a killed run may leave its very last line short
                cause = f"this row has {len(fields) - 2} values for {len(names)} names"
                raise InputError(cause, _REMEDY, Location(str(path), number))
    if latest is None:
        raise InputError("holds no estimates", _REMEDY, Location(str(path)))
    number, table, names, fields = latest
    where = Location(str(path), number)
    return table, {name: _value(name, field, where) for name, field in zip(names, fields, strict=True)}


def _is_point(fields: list[str]) -> bool:
    return bool(fields and is_iteration(fields[0])) and int(fields[0]) >= FINAL_ROW


def _value(name: str, field: str, where: Location) -> float:
    value = number_of(field)
    if not math.isfinite(value):
        raise InputError(f"{name} is {field}, which is not a finite number", _REMEDY, where)
    return value
