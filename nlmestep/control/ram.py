"""The options of $RAM. Its statements stay text, for the RAM model to read."""

import re

from nlmestep.control.notes import Notes
from nlmestep.control.records import Line, Record
from nlmestep.control.scanner import QUOTED, Scanner, Vocabulary
from nlmestep.control.spec import RamRecord

_OPTIONS = Vocabulary(supported="MISSING= GROUP= EQUAL= MEANS POSITIVE")
_OPERATOR = re.compile(r"~|:=|==|[<>]")
# The list ends at a blank without a comma, or at another option.
_EQUAL = r"EQUAL\s*=\s*(\([^()]*\)|[\w.]+(?:\s*,\s*(?![\w.]+\s*=|POSITIVE\b)[\w.]+)*)"


def read_ram(records: list[Record], notes: Notes) -> RamRecord | None:
    if not records:
        return None
    statements, heads = [], []
    for record in records:
        for line in record.lines:
            text = re.split("[#!]", line.text)[0].strip()
            if line is record.lines[0] and not _OPERATOR.search(text):
                heads.append(Line(text, "", line.where))
            elif text:
                statements.append((text, line.where))
            if (text or line is record.lines[0]) and text == line.text:
                _check_comment(line, notes)
    scanner, given, equal = Scanner(Record("RAM", records[0].where, heads)), {}, []
    while scanner.more():
        if listed := scanner.take(_EQUAL):
            equal += re.findall(r"[\w.]+", listed[1].upper())
        elif option := _OPTIONS.read_one(scanner, notes):
            if option.name == "EQUAL":
                raise option.invalid("a list such as EQUAL=LOADINGS,INTERCEPTS")
            given[option.name] = option
    return RamRecord(
        tuple(statements),
        records[0].where,
        fiml="MISSING" in given and given["MISSING"].choice("FIML|ML LISTWISE") == "FIML",
        group=given["GROUP"].value if "GROUP" in given else None,
        equal=tuple(equal),
        means="MEANS" in given,
        positive="POSITIVE" in given,
    )


def _check_comment(line: Line, notes: Notes) -> None:
    """lavaan separates statements with ;, which here starts a comment. Prose has words side by side."""
    for part in map(str.strip, re.split("[#!]", line.comment)[0].split(";")):
        bare = re.sub(QUOTED, "x", part)
        is_statement = re.search(r"[\w)]\s*(?:=?~|<~|:=|==|[<>|])", bare) or re.match(r"\+\s*[\w(]", bare)
        if is_statement and not re.search(r"\w\s+\w", bare):
            message = f"`{part}` follows ; and so is a comment. Put each statement on its own line."
            notes.warn("statement-in-comment", line.where, message)
