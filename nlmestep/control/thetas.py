"""$THETA, and the records that share its form."""

import math
from dataclasses import dataclass, replace

from nlmestep.base.errors import InputError
from nlmestep.base.limits import MAX_THETAS
from nlmestep.control.labels import comment_labels
from nlmestep.control.notes import Notes
from nlmestep.control.records import Line, Record
from nlmestep.control.scanner import GROUP, NAME, Scanner, Span, Vocabulary
from nlmestep.control.spec import Theta

REPEAT = r"X\s*([0-9]+)"
_UNBOUNDED = 1e6  # what NONMEM reads INF as, and writes for it
_SEARCH_OPTIONS = Vocabulary(
    ignored="NUMBERPOINTS=|NUMBERPTS|NUMPOINTS|NUMPTS ABORT NOABORT NOABORTFIRST UNINT"
)


@dataclass
class WrittenTheta:
    numbers: list[float | None]  # None where a place between commas is empty
    fixed: bool
    line: Line
    span: Span  # of the whole entry, with its parentheses
    initial_span: Span  # of the initial value; empty if its place is
    repeat_span: Span | None = None  # of the count that made this entry as a copy


def read_thetas(records: list[Record], notes: Notes) -> tuple[tuple[Theta, ...], dict[str, int]]:
    """The thetas, and the subscripts of those that code may call by name."""
    entries: list[WrittenTheta] = []
    names: dict[str, int] = {}
    for record in records:
        _read_record(Scanner(record), entries, names, notes)
    declared = {number: name for name, number in names.items()}
    comments = comment_labels([entry.line for entry in entries])
    thetas = tuple(
        replace(_theta(entry, f"THETA({number})", notes), label=declared.get(number, comment))
        for number, (entry, comment) in enumerate(zip(entries, comments, strict=True), start=1)
    )
    return thetas, names


def written_thetas(scanner: Scanner) -> list[WrittenTheta]:
    """The entries of one record, each with its place in the text."""
    entries: list[WrittenTheta] = []
    _read_record(scanner, entries, {}, Notes())
    return entries


def read_names(scanner: Scanner, names: dict[str, int], first: int) -> bool:
    """Takes `CL=` or `NAMES(CL,V)` if it is next, and numbers the names from `first`."""
    if listed := scanner.take(rf"NAMES\s*({GROUP})"):
        found = listed[1][1:-1].replace(",", " ").split()
    elif single := scanner.take(rf"(?!NUM(?:BER)?(?:P[A-Z]*)?\b)({NAME})\s*="):
        found = [single[1]]
    else:
        return False
    for number, name in enumerate(found, start=first):
        if name.upper() in map(str.upper, names):
            raise scanner.error(f"the label {name} is given twice", "Give each parameter its own label.")
        names[name] = number
    return True


def _read_record(scanner: Scanner, entries: list[WrittenTheta], names: dict[str, int], notes: Notes) -> None:
    latest: list[WrittenTheta] = []  # what a FIX or a repeat count applies to
    while scanner.more():
        if read_names(scanner, names, len(entries) + 1):
            continue
        if latest and scanner.keyword("FIXED"):
            for entry in latest:
                entry.fixed = True
        elif latest and (times := scanner.count(REPEAT, MAX_THETAS)):
            copies = [replace(latest[0], repeat_span=scanner.span) for _ in range(times - 1)]
            latest += copies
            entries += copies
        elif scanner.peek("NUM|NOA|ABO|UNI"):
            _SEARCH_OPTIONS.read_one(scanner, notes)
        else:
            latest = [_read_entry(scanner)]
            entries += latest
        if len(entries) > MAX_THETAS:
            raise scanner.error(f"there are more than {MAX_THETAS} thetas", "Use fewer.")


def _read_entry(scanner: Scanner) -> WrittenTheta:
    if not scanner.take(r"\("):
        return WrittenTheta([_read_number(scanner)], False, scanner.line, scanner.span, scanner.span)
    numbers: list[float | None] = []
    opening, spans = scanner.span[0], list[Span]()
    fixed, place_is_empty = False, True
    while not scanner.take(r"\)"):
        if scanner.take(","):
            numbers += [None] * place_is_empty
            spans += [(scanner.span[0], scanner.span[0])] * place_is_empty
            place_is_empty = True
            continue
        if word := scanner.keyword("FIXED UNINT"):
            fixed |= word == "FIXED"
        else:
            numbers.append(_read_number(scanner))
            spans.append(scanner.span)
        place_is_empty = False
    if not 1 <= len(numbers) <= 3:
        remedy = "Write (initial), (lower, initial) or (lower, initial, upper), with a point for decimals."
        raise scanner.error(f"a theta has {len(numbers)} numbers in its parentheses", remedy)
    return WrittenTheta(numbers, fixed, scanner.line, (opening, scanner.span[1]), spans[:2][-1])


def _read_number(scanner: Scanner) -> float:
    if infinity := scanner.take(r"([-+]?)INF(?:INITY|INIT|INI|IN|I)?\b"):
        return -math.inf if infinity[1] == "-" else math.inf
    if (number := scanner.number()) is None:
        raise scanner.unexpected("a number")
    return number


def _theta(entry: WrittenTheta, name: str, notes: Notes) -> Theta:
    where = entry.line.where
    low, initial, high = (
        [None, *entry.numbers, None] if len(entry.numbers) == 1 else [*entry.numbers, None][:3]
    )
    lower = -math.inf if low is None or low == -_UNBOUNDED else low
    upper = math.inf if high is None or high == _UNBOUNDED else high
    is_searched = initial is None and not entry.fixed and math.isfinite(upper - lower)
    if is_searched:
        initial = (lower + upper) / 2
        message = f"{name} has no initial value, so a coarse search between its bounds chose one."
        notes.warn("start-chosen", where, f"{message} Give a value to start elsewhere.")
    if initial is None or math.isinf(initial):
        raise InputError(f"{name} has no initial value", "Write it as (lower, initial, upper).", where)
    fixed = entry.fixed or lower == initial == upper
    if not (lower <= initial <= upper if fixed else lower < initial < upper):
        cause = f"{name} starts at {initial:g}, which is not inside its bounds {lower:g} and {upper:g}"
        raise InputError(cause, "Write (lower, initial, upper) in rising order, or FIX the value.", where)
    return Theta(initial, lower, upper, fixed, where=where, is_searched=is_searched)
