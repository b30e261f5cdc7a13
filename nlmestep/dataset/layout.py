"""A data file's lines sorted into comments, a title, a header and rows."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlmestep.base.arrays import Ints
from nlmestep.base.errors import Diagnostic, InputError, Location
from nlmestep.base.limits import MAX_DATA_BYTES
from nlmestep.base.text import find_file, read_text
from nlmestep.dataset.binary_files import binary_as_text
from nlmestep.dataset.cells import MISSING, NULLS, plain_number
from nlmestep.dataset.dialect import Dialect, detect_dialect
from nlmestep.dataset.fixed_width import with_commas
from nlmestep.dataset.rows import TextRows
from nlmestep.dataset.skipped_lines import (
    ALL_IDS_MARKED,
    is_flag,
    looks_like_row,
    marks_for_text_ids,
    skipped_message,
)
from nlmestep.dataset.spec import DataSpec

_SAMPLE = 200  # lines looked at for the dialect and for the header
_EMPTY = ' \t,;|"'  # all that an empty row of a spreadsheet holds
_IDENTIFIER = re.compile(r"[^\W\d][\w.=]*|")
_NUMBER_LIKE = re.compile(r"[-+.,:/<>]*[0-9][-+.,:/0-9Ee]*")  # dates, times and <0.1 too
# A whole first cell that is a missing value, or the error of a spreadsheet's formula.
_STARTS_MISSING = re.compile(
    rf'(?i)[ \t]*"?(?:{"|".join(MISSING)}|#(?:DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?)"?(?:[\s,;|]|$)'
)


@dataclass(frozen=True, eq=False)
class FileLayout:
    file: str
    dialect: Dialect
    header: list[str]  # empty if there is none
    header_at: Location
    rows: TextRows
    lines: Ints  # of the rows
    diagnostics: tuple[Diagnostic, ...] = ()
    is_converted: bool = False  # from a file that is not text


def read_layout(data: DataSpec, *, as_nonmem: bool = False) -> FileLayout:
    """`as_nonmem` takes a line that starts with #N/A for a comment, as NM-TRAN does."""
    path = find_file(data.path)
    converted = binary_as_text(path, data.where)
    text, doubts = converted or (read_text(path, MAX_DATA_BYTES, data.where), [])
    if data.fields:
        text = with_commas(text, data.fields, comment_test(data.comment_marks), str(path))
    lines = TextRows.of_text(_join_quoted_breaks(text))
    del text  # a large file should be held once
    filled, kept = _sort_lines(lines, data.comment_marks, as_nonmem)
    if not len(kept) and (marks := marks_for_text_ids(data)):
        filled, kept = _sort_lines(lines, marks, as_nonmem)
        doubts.append(Diagnostic("id-text", f"{data.where}: {ALL_IDS_MARKED}"))
    dialect = detect_dialect(list(lines.select(kept[:: len(kept) // _SAMPLE + 1])), len(data.columns))
    top = {index: header_cells(lines[index], dialect) for index in filled[:_SAMPLE].tolist()}
    header, last_text = _find_header(top, set(kept[:_SAMPLE].tolist()))
    kept = kept[kept > last_text]
    if not len(kept):
        remedy = "Check the file, and that IGNORE in $DATA does not mark every line as a comment."
        raise InputError("the data file has no rows", remedy, Location(str(path)))
    names, where = (
        (top[header], Location(str(path), header + 1)) if header in top else ([], Location(str(path)))
    )
    skipped = np.setdiff1d(filled, np.append(kept, header), assume_unique=True)
    doubts += _skipped_rows(lines, skipped, dialect.split(lines[kept[0]]), dialect, data, str(path))
    return FileLayout(
        str(path), dialect, names, where, lines.select(kept), kept + 1, tuple(doubts), bool(converted)
    )


def _skipped_rows(
    lines: TextRows, skipped: Ints, row: list[str], dialect: Dialect, data: DataSpec, file: str
) -> list[Diagnostic]:
    firsts = {}
    for index, line in zip(skipped.tolist(), lines.select(skipped), strict=True):
        first = dialect.split(line)[0]
        if not is_flag(first, data) and looks_like_row(dialect.split(line.lstrip("#@ ")), row):
            firsts[index] = first
    if not firsts:
        return []
    where = Location(file, min(firsts) + 1)
    return [Diagnostic("rows-skipped", f"{where}: {skipped_message(list(firsts.values()))}")]


def _sort_lines(lines: TextRows, marks: str, as_nonmem: bool) -> tuple[Ints, Ints]:
    """The lines that hold something, and those of them that are not comments."""
    filled = lines.start_with("".join(set("0123456789.-") - set(marks)))
    kept, is_comment = filled.copy(), comment_test(marks)
    others = np.flatnonzero(~filled & (lines.ends > lines.starts))
    for index, line in zip(others, lines.select(others), strict=True):
        if line.strip(_EMPTY):
            is_value = not as_nonmem and _STARTS_MISSING.match(line) is not None
            filled[index], kept[index] = True, is_value or not is_comment(line)
    return np.flatnonzero(filled), np.flatnonzero(kept)


def _join_quoted_breaks(text: str) -> str:
    """Brings a quoted cell that holds line breaks onto one line. Empty lines keep the count right."""
    if '"' not in text or all(line.count('"') % 2 == 0 for line in text.split("\n")):
        return text

    def join(row: re.Match[str]) -> str:
        return row[0].replace("\n", " ") + "\n" * row[0].count("\n")

    return re.sub(r'(?m)^(?!#)(?:[^"\n]|(?<![^\n,;\t])"(?:[^"]|"")*+"(?![^\n,;\t]))++$', join, text)


def comment_test(marks: str) -> Callable[[str], object]:
    """A quote does not hide the mark, so that `"C"` counts as C."""
    starts = [r"[ \t]*\"?[A-Za-z@#]" if mark == "@" else f'"?{re.escape(mark)}' for mark in marks or "#"]
    return re.compile("|".join(starts)).match


def header_cells(line: str, dialect: Dialect) -> list[str]:
    cells = dialect.split(line.lstrip("#@"))
    if len(cells) == 1 and dialect.separator != ",":  # a header may be typed with other separators
        cells = re.split(r"\s*,\s*", cells[0])
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(top: dict[int, list[str]], kept: set[int]) -> tuple[int, int]:
    """The header's line and the last line of text above the rows, or -1.

    Of the lines without numbers above the first row of mostly numbers, the header is most like that row.
    """
    texts, width = _text_lines(top, kept)

    def unlikeness(index: int) -> tuple[int, int, int]:
        cells = top[index]
        odd_names = sum(not _IDENTIFIER.fullmatch(cell) for cell in cells)
        return abs(len(cells) - width), odd_names, cells[1:].count("")  # titles of groups leave gaps

    header = min(texts, key=unlikeness, default=-1)
    above = [index for index in kept if index < header and index not in texts]
    if header < 0 or any(header not in kept or len(top[index]) >= width for index in above):
        return -1, -1  # text among the rows is not a header
    below = next((index for index in top if index > header), -1)
    has_units = below in texts and width > 1 and not any(cell.upper() in MISSING for cell in top[below])
    return header, below if has_units else header


def _text_lines(top: dict[int, list[str]], kept: set[int]) -> tuple[list[int], int]:
    """The lines without numbers above the first row of mostly numbers, and that row's width."""
    texts, width = [], 0
    for index, cells in top.items():
        values = sum(cell.upper() in MISSING or not math.isnan(plain_number(cell)) for cell in cells)
        words = sum(cell not in NULLS for cell in cells) - values
        width = len(cells)
        if index in kept and values > words:
            break
        if words and not any(map(_NUMBER_LIKE.fullmatch, cells)):
            texts.append(index)
    return texts, width
