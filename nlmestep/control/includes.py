"""INCLUDE, which puts the text of another file in its place."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from nlmestep.base.errors import InputError, Location
from nlmestep.base.limits import MAX_CONTROL_BYTES
from nlmestep.base.text import find_file, read_text

_RECORD = re.compile(r"\s*\$([A-Za-z]{0,3})")
_INCLUDE = re.compile(
    r"""\s*(?:\$INC(?:L|LU|LUD|LUDE)?|INCLUDE)\s+(?:"([^"]+)"|'([^']+)'|([^\s,;=~"'][^\s,;=]*))"""
    r"(?:[\s,]+([0-9]{1,9}))?\s*(?:;.*)?",
    re.IGNORECASE,
)
# Before any record, and in these, a line may begin with the mere word: in a title, or as an item's name.
_FREE_TEXT = ("", "PRO", "INP", "TAB")
_DEEPEST = 10


@dataclass
class Source:
    """A control file with its included text. Each INCLUDE line stays as a comment above what it brings."""

    lines: list[tuple[str, Location]] = field(default_factory=list)
    included: dict[Path, str] = field(default_factory=dict)  # the text of each file

    @property
    def text(self) -> str:
        return "\n".join(line for line, _ in self.lines)


def with_included_text(text: str, path: str) -> Source:
    """Every file is named from the control file's folder, as the data are."""
    source, folder, size, record = Source(), Path(path).parent, 0, ""

    def paste(text: str, file: str, depth: int) -> Iterator[tuple[str, Location]]:
        nonlocal record
        for number, line in enumerate(text.split("\n"), start=1):
            where = Location(file, number)
            if not (request := _request(line, folder, record in _FREE_TEXT, where)):
                record = start[1].upper() if (start := _RECORD.match(line)) else record
                yield line, where
                continue
            other, copies = request
            if depth == _DEEPEST:
                cause = f"INCLUDE goes more than {_DEEPEST} files deep"
                raise InputError(cause, "Check that no file includes itself.", where)
            if other not in source.included:
                source.included[other] = read_text(other, MAX_CONTROL_BYTES, where).removesuffix("\n")
            yield f"; {line.strip().lstrip('$')}", where
            for _ in range(copies):
                yield from paste(source.included[other], str(other), depth + 1)

    for line, where in paste(text, path, 0):
        source.lines.append((line, where))
        if (size := size + len(line) + 1) > MAX_CONTROL_BYTES and source.included:
            cause = f"with its included text, the control file is larger than {MAX_CONTROL_BYTES >> 20} MB"
            raise InputError(cause, "Include less, or fewer copies.", Location(path))
    return source


def _request(line: str, folder: Path, in_free_text: bool, where: Location) -> tuple[Path, int] | None:
    """The file that a line includes, and how many times."""
    is_record = line.lstrip().upper().startswith("$INC")
    if not (found := _INCLUDE.fullmatch(line)):
        if is_record:
            remedy = "Write $INCLUDE, the file's name and, if wanted, a number of copies."
            raise InputError("this is not a form of $INCLUDE", remedy, where)
        return None
    name = (found[1] or found[2] or found[3]).replace("\\", "/")
    if "NONMEM_RESERVED" in name.upper():  # NONMEM's own declarations, which the reader of code skips
        return None
    file = find_file(folder / name)
    if in_free_text and not is_record and name.rstrip(".").isalnum() and not os.path.isfile(file):
        return None
    if (copies := int(found[4] or 1)) == 0:
        raise InputError("INCLUDE asks for 0 copies", "Give 1 or more, or remove the line.", where)
    return file, copies
