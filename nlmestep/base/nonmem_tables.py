"""The lines and numbers of NONMEM's .ext and .phi files."""

import math
import re

from nlmestep.base.text import to_float

# Of an .ext file. The rows below it hold standard errors, eigenvalues and the like.
FINAL_ROW = -1_000_000_000

_FIELD = re.compile(r'(?:\([^)]*\)|[^\s,;"])+')  # the comma of OMEGA(2,1) separates nothing
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d)")  # Fortran drops the E of 1.0E-100
_TITLE = re.compile(r"\s*TABLE NO\.\s*(\d{1,9})")


def fields_of(line: str) -> list[str]:
    return _FIELD.findall(line)


def names_of(fields: list[str]) -> list[str]:
    """The columns of an .ext file's header, with THETA(1) spelled THETA1."""
    return [re.sub(r"^THETA\((\d+)\)$", r"THETA\1", name) for name in fields]


def is_iteration(field: str) -> bool:
    """Whether a row of an .ext file can begin so."""
    return bool(re.fullmatch(r"-?\d{1,10}", field))


def number_of(field: str) -> float:
    """NaN if the field is no number."""
    try:
        return to_float(_BARE_EXPONENT.sub("E", field))
    except ValueError:
        return math.nan


def table_number(line: str) -> int | None:
    """The number in the line, if it is the title of a table."""
    return int(title[1]) if (title := _TITLE.match(line)) else None
