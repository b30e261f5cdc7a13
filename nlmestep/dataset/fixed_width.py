"""A data file that a Fortran format in $DATA cuts by columns, rewritten with commas."""

import re
from collections.abc import Callable

from nlmestep.base.errors import InputError, Location
from nlmestep.dataset.cells import fortran_number
from nlmestep.dataset.spec import Field


def with_commas(text: str, fields: tuple[Field, ...], is_comment: Callable[[str], object], file: str) -> str:
    """Each record stands on its first line, and every line keeps its number."""
    lines, height = text.rstrip().split("\n"), fields[-1].line + 1
    # In a record of several lines, one may be all blanks.
    places = [n for n, line in enumerate(lines) if not is_comment(line) and (line.strip() or height > 1)]
    if len(places) % height:
        cause = f"the file ends inside a record, which by the format in $DATA has {height} lines"
        raise InputError(cause, "Correct the format, or complete the record.", Location(file, len(lines)))
    result = [""] * len(lines)
    for first in range(0, len(places), height):
        rows = (places[first + field.line] for field in fields)
        cells = (_cell(lines[n], field, Location(file, n + 1)) for n, field in zip(rows, fields, strict=True))
        result[places[first]] = ",".join(cells)
    return "\n".join(result)


def _cell(line: str, field: Field, where: Location) -> str:
    """As in Fortran, blanks count for nothing, and a number without a point has the format's decimals."""
    text = line[field.start : field.start + field.width].replace(" ", "")
    if re.search('[,;|\t"]', text):
        cause = f"the columns {field.start + 1} to {field.start + field.width} hold a separator"
        raise InputError(cause, "Remove the format from $DATA, or correct it.", where)
    if field.decimals and re.fullmatch(r"[-+]?[0-9]+(?:[EDed]?[-+]?[0-9]+)?", text):
        return f"{fortran_number(text) / 10**field.decimals:.15G}"
    return text or "."
