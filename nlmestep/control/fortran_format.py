"""The Fortran formats of LFORMAT, RFORMAT and IDFORMAT, as templates for Python's % operator.

That of $DATA is read by way of such a template too.
"""

import re
from itertools import chain, cycle

from nlmestep.base.limits import MAX_DATA_COLUMNS
from nlmestep.dataset.spec import Field

_TOKEN = re.compile(
    r"""[\s,]*(?:'(?P<single>[^']*)'|"(?P<double>[^"]*)"|(?P<close>\))|[-+]?\d{0,2}P|
    (?P<count>\d{0,4})\s*(?:(?P<mark>[(X/])|
    (?P<letter>ES|[AIFEDG])(?P<width>\d{0,3})(?:\.(?P<decimals>\d{1,2})(?:E\d)?)?))""",
    re.IGNORECASE | re.VERBOSE,
)
_MOST_EDITS = 20 * MAX_DATA_COLUMNS

_Edit = tuple[bool, str]  # whether it takes a value, and its part of the template


def template(format: str, count: int, *, labels: bool = False) -> str:
    """For a line of `count` numbers or labels. Raises ValueError if the format cannot write those."""
    edits, again = _edits(format)
    conversions = {text[-1] == "s" for takes, text in edits if takes}
    if conversions != {labels} or not any(takes for takes, _ in edits[again:]):
        raise ValueError(format)
    parts = []
    # When the format runs out, Fortran starts a new line and goes back to the last outer group.
    for takes, text in chain(edits, cycle([(False, "\n"), *edits[again:]])):
        if count == 0:
            break
        parts.append(text)
        count -= takes
    return "".join(parts)


def fields(format: str, count: int) -> tuple[Field, ...]:
    """Where `count` numbers stand in a record. Raises ValueError for anything but F, E, D, G, X and /."""
    if not re.fullmatch(r"[FEDGX/0-9.,()\s]+", format.upper()):
        raise ValueError(format)
    found = []
    for line, text in enumerate(template(format, count).split("\n")):
        start = 0
        for blanks, width, decimals in re.findall(r"( *)%#([0-9]+)\.([0-9]+).", text):
            found.append(Field(line, start + len(blanks), int(width), int(decimals)))
            start += len(blanks) + int(width)
    # A line beyond the last number would be passed over, and we would take it for a record.
    if not count or len(found) != count or template(format, count + 1).count("\n") > found[-1].line + 1:
        raise ValueError(format)
    return tuple(found)


def _edits(format: str) -> tuple[list[_Edit], int]:
    """With the groups written out, and the place where the last outer group starts."""
    edits: list[_Edit] = []
    groups: list[tuple[int, int]] = []  # the start and the count of each open one
    position = again = 0
    while position < len(format := format.strip()):
        if not (token := _TOKEN.match(format, position)) or len(edits) > _MOST_EDITS:
            raise ValueError(format)
        position, count, mark = token.end(), int(token["count"] or 1), (token["mark"] or "").upper()
        if mark == "(":
            again = len(edits) if len(groups) == 1 else again
            groups.append((len(edits), count))
        elif token["close"]:
            if not groups or (len(edits) - groups[-1][0]) * groups[-1][1] > _MOST_EDITS:
                raise ValueError(format)
            start, count = groups.pop()
            edits[start:] = edits[start:] * count
        elif mark:
            edits.append((False, (" " if mark == "X" else "\n") * count))
        elif token["letter"]:
            edits += [(True, _conversion(token["letter"].upper(), token["width"], token["decimals"]))] * count
        else:
            edits.append((False, (token["single"] or token["double"] or "").replace("%", "%%")))
    if groups:
        raise ValueError(format)
    return edits, again


def _conversion(letter: str, width: str, decimals: str | None) -> str:
    """An exponent form always has one digit before the point, as under 1P."""
    width = width.lstrip("0")
    if letter == "A":
        return f"%-{width}.{width}s" if width else "%s"
    if letter == "I":
        return f"%{width}.0f"
    if decimals is None:
        raise ValueError(letter)
    return f"%#{width}.{decimals}" + {"F": "f", "G": "G"}.get(letter, "E")
