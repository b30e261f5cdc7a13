"""Reading the words, numbers and options of a record from left to right."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

from nlmestep.base.errors import InputError, Location
from nlmestep.base.text import UNSIGNED_NUMBER, to_float
from nlmestep.control.notes import Notes
from nlmestep.control.records import Line, Record, complete, spelling_remedy

NAME = r"[A-Z][A-Z0-9_]*"
QUOTED = r"""'[^'\n]+'|"[^"\n]+\""""
GROUP = r"\([^()]*\)"
_NUMBER = rf"[-+]?{UNSIGNED_NUMBER}(?![0-9.])"
# FORMAT=,1PE11.4 starts with a comma, GRD=TS(1,2) holds one, and DELIM=, is one.
_VALUE = rf"{QUOTED}|{GROUP}|,?(?:[^\s,(]|{GROUP})+|(?<==),"
_BLANKS = re.compile(r"\s*")

Span = tuple[int, int]  # a start and an end in a scanner's text


class Scanner:
    def __init__(self, record: Record) -> None:
        self.record = record
        texts = [line.text.removesuffix("&") for line in record.lines]
        self._text = "\n".join(texts)
        self._line_ends = list(accumulate(len(text) + 1 for text in texts))
        self._position = 0
        self.span: Span = (0, 0)  # of what was last taken

    @property
    def line(self) -> Line:
        """The line of what was last taken."""
        return self.record.lines[bisect_right(self._line_ends, self._position)]

    def text_at(self, span: Span) -> str:
        return self._text[span[0] : span[1]]

    def place_of(self, position: int) -> tuple[int, int]:
        """The index of a line among the record's, and the column in that line's text."""
        index = bisect_right(self._line_ends, position)
        return index, position - (self._line_ends[index - 1] if index else 0)

    def peek(self, pattern: str) -> re.Match[str] | None:
        blanks = _BLANKS.match(self._text, self._position)
        assert blanks
        return re.compile(pattern, re.IGNORECASE | re.ASCII).match(self._text, blanks.end())

    def take(self, pattern: str) -> re.Match[str] | None:
        if found := self.peek(pattern):
            self._position, self.span = found.end(), found.span()
        return found

    def expect(self, pattern: str, what: str) -> re.Match[str]:
        if found := self.take(pattern):
            return found
        raise self.unexpected(what)

    def more(self) -> bool:
        """Skips separators, and tells whether anything is left."""
        self.take(r",[\s,]*")
        return self.peek(".") is not None

    def number(self) -> float | None:
        found = self.take(_NUMBER)
        if found and math.isinf(to_float(found[0])):
            raise self.error(f"{found[0]} is too large a number", "Rescale the parameter.")
        return to_float(found[0]) if found else None

    def keyword(self, names: str) -> str | None:
        """Takes the next word if it is one of these names, perhaps shortened."""
        word = self.peek("[A-Z]+")
        name = complete(word[0], names) if word else None
        if name:
            self.take("[A-Z]+")
        return name

    def count(self, pattern: str, limit: int) -> int | None:
        """The whole number that is the pattern's one group, if the pattern is next."""
        found = self.take(pattern)
        if found and not 1 <= float(found[1]) <= limit:
            raise self.error(f"the count in {found[0]} is out of range", f"Give 1 to {limit}.")
        return int(float(found[1])) if found else None

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, self.line.where)

    def unexpected(self, what: str) -> InputError:
        found = self.take(r"\S{1,30}")
        seen = f"has {found[0]}" if found else "ends"
        cause = f"${self.record.name} {seen} where {what} should be"
        return self.error(cause, "Correct it, or put ; before it if it is a comment.")


@dataclass(frozen=True)
class Option:
    record: str
    name: str
    value: str  # without quotes; empty for a switch
    where: Location

    def __str__(self) -> str:
        return f"${self.record} {self.name}" + (f"={self.value}" if self.value else "")

    def integer(self, lowest: int = 0) -> int:
        value = to_float(self.value) if re.fullmatch(_NUMBER, self.value) else math.nan
        if not (value.is_integer() and value >= lowest):
            raise self.invalid(f"a whole number, {lowest} or more")
        return int(value)

    def number(self) -> float:
        value = to_float(self.value) if re.fullmatch(_NUMBER, self.value) else math.nan
        if not 0 <= value < math.inf:
            raise self.invalid("a number, 0 or more")
        return value

    def choice(self, names: str) -> str:
        if name := complete(self.value, names):
            return name
        raise self.invalid("one of " + ", ".join(entry.split("|")[0] for entry in names.split()))

    def invalid(self, wanted: str) -> InputError:
        return InputError(f"{self} is not valid", f"Give {wanted}.", self.where)

    def unsupported(
        self, remedy: str = "It would change the results. Remove it to run without."
    ) -> InputError:
        return InputError(f"{self} is not supported", remedy, self.where)


@dataclass(frozen=True)
class Vocabulary:
    """A record's options as `NAME|SYNONYM ...`, with `NAME=` for one that takes a value."""

    supported: str = ""
    ignored: str = ""
    refused: str = ""

    @property
    def names(self) -> str:
        return f"{self.supported} {self.ignored} {self.refused}"

    def read(self, scanner: Scanner, notes: Notes) -> Iterator[Option]:
        """The supported options in the rest of the record."""
        while scanner.more():
            if option := self.read_one(scanner, notes):
                yield option

    def read_one(self, scanner: Scanner, notes: Notes) -> Option | None:
        """The next option, or None if it is one to ignore."""
        entry = self._take_name(scanner)
        where, value = scanner.line.where, ""
        if scanner.take("=") or entry.endswith("="):
            value = unquote(scanner.expect(_VALUE, f"the value of {entry.rstrip('=')}")[0])
        option = Option(scanner.record.name, entry.rstrip("="), value, where)
        if complete(option.name, self.supported) == entry:
            if not entry.endswith("=") and value not in ("", "1"):  # INTERACTION=0 must not turn it on
                raise option.invalid(f"{entry} without a value, or leave it out")
            return option
        if complete(option.name, self.refused) == entry and value != "0":
            raise option.unsupported()
        notes.ignore(option.name)
        return None

    def _take_name(self, scanner: Scanner) -> str:
        for pattern in (r"(?:-2)?[A-Z][A-Z0-9_]*", "[A-Z]+(?=[0-9])"):  # the second for TOL9 and ADVAN2
            if (word := scanner.peek(pattern)) and (entry := complete(word[0], self.names)):
                scanner.take(pattern)
                return entry
        unknown = scanner.expect(NAME, "an option")[0]
        raise scanner.error(
            f"${scanner.record.name} has no option {unknown}", spelling_remedy(unknown, self.names)
        )


def unquote(text: str) -> str:
    return text[1:-1] if re.fullmatch(QUOTED, text) else text


def tight_operators(text: str) -> str:
    """`. EQ .` as `.EQ.`, since blanks mean nothing in old Fortran."""
    return re.sub(r"(?i)\.\s*(EQN?|NEN?|[LG][TE]|AND|OR|NOT)\s*\.", r".\1.", text)


def number_list(text: str, limit: int, where: Location) -> list[int]:
    """The subscripts in a list such as `1,4` or `2:8 BY 3` or `10 TO 4`."""
    numbers: list[int] = []
    for part in filter(None, map(str.strip, text.upper().split(","))):
        found = re.fullmatch(r"(\d{1,9})(?:\s*(?::|TO)\s*(\d{1,9})(?:\s*BY\s*(-?[1-9]\d{0,8}))?)?", part)
        if not found or max(int(found[1]), int(found[2] or 0), len(numbers)) > limit:
            remedy = f"Write numbers up to {limit}, as in 1,2,5 or 1:4 or 1 TO 7 BY 2."
            raise InputError(f"{part} is not a subscript or a range of them", remedy, where)
        first, last, step = int(found[1]), int(found[2] or found[1]), int(found[3] or 1)
        if step < 0:
            first, last = max(first, last), min(first, last)
        numbers += range(first, last + 1, abs(step)) if first <= last else range(first, last - 1, -abs(step))
    return numbers
