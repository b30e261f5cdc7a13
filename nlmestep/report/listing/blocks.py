"""The listing's building blocks: banners, rows of numbers and triangles."""

import math
from collections.abc import Iterable, Iterator, Sequence

from nlmestep.base.arrays import Floats

Lines = Iterator[str]  # each without its line end

_PER_LINE = 12
_LONGEST_HEAD = 8
_LEAD = 6  # blanks before a row's values


def indented(text: str) -> Lines:
    return (f" {line}".rstrip() for line in text.splitlines())


def setting(name: str, value: object) -> str:
    if isinstance(value, bool):
        value = "YES" if value else "NO"
    return f" {name + ':':<41}{value}"


def banner(method: str, title: str, tag: str = "") -> Lines:
    stars = "*" * 20
    yield from ("1", " " + "*" * 120, f" {stars}{'':80}{stars}", f" {stars}{method.upper():^80}{stars}")
    yield f" {tag:*<20}{title.upper():^80}{stars}"
    yield from (f" {stars}{'':80}{stars}", " " + "*" * 120, "")


def wrapped(lead: str, cells: Iterable[str], per_line: int = _PER_LINE) -> Lines:
    cells = list(cells)
    for first in range(0, len(cells), per_line):
        yield (" " * len(lead) if first else lead) + "".join(cells[first : first + per_line]).rstrip()


def labelled_row(label: str, values: Iterable[float], lead: int = 14) -> Lines:
    """A row of the search or of the shrinkage block, with five digits."""
    return wrapped(f" {label:<{lead}}", (f" {value + 0.0:11.4E}" for value in values), per_line=10)


def vector(labels: Sequence[str], values: Floats) -> Lines:
    yield from _heads(labels)
    yield from wrapped(" " * (_LEAD + 1), map(_cell, values))
    yield ""


def triangle(labels: Sequence[str], matrix: Floats) -> Lines:
    """The lower triangle, with dots where there is no value. Long labels leave the columns to numbers."""
    heads = labels
    if max(map(len, labels)) > _LONGEST_HEAD:
        heads = [f"{n:4d}" for n in range(1, len(labels) + 1)]
        labels = [f"{head} {label}" for head, label in zip(heads, labels, strict=True)]
    yield from _heads(heads)
    for row, label in enumerate(labels):
        yield f" {label}"
        yield from wrapped("+" + " " * _LEAD, map(_cell, matrix[row, : row + 1].tolist()))
        yield ""


def _heads(labels: Sequence[str]) -> Lines:
    yield from wrapped(" " * (_LEAD + 1), (f"  {label:<{_LONGEST_HEAD}}" for label in labels))
    yield ""


def _cell(value: float) -> str:
    return " ........." if math.isnan(value) else f" {value + 0.0:9.2E}"
