"""Fortran in a control file: what is harmless is skipped, and the rest is refused."""

import re

from nlmestep.base.errors import InputError
from nlmestep.control.code import OUTPUT_STATEMENT, statement_lines
from nlmestep.control.notes import Notes
from nlmestep.control.records import Record

_HARMLESS = re.compile(
    r"""(?: FIRST | MAIN | LAST | C(?:\s[^=]*)? |
        USE\s+\w+(?:\s*,\s*ONLY\s*:.*)? | COMMON\s*/[^=]* | DIMENSION\s[^=]* | IMPLICIT\s+NONE |
        INCLUDE\s*\S*(?:SIZES|NONMEM_RESERVED)\S* |
        (?:INTEGER|REAL|DOUBLE\s*PRECISION|LOGICAL)\b(?:\s*\([^()]*\))?[^=]* |
        (?:IMAX|MXSTEP|MXSTP\w*|MAXFCN)\s*=\s*[0-9.ED+]+ )?""",
    re.VERBOSE,
)
# Before tables could hold G11 and H11, the derivatives were copied to COM(n) for CWRES. Second derivatives
# are still copied so, as when PsN and Pharmpy linearise a model.
_DERIVATIVE_COPY = re.compile(r"(COM\([0-9]+\)|\w+)=(D?ABS\()?(G|HH?)\(([0-9]{1,3}),([0-9]{1,3})\)(?(2)\))")
_RESULTS = ("F", "Y", "F_FLAG")
_BLOCK_LINE = re.compile(
    r"IF\s*\(.*\)\s*THEN|ELSE(?:\s*IF\s*\(.*THEN)?|END\s*(?:IF|DO)|DO\s*WHILE\s*\(DATA\)"
)


def check_verbatim(records: list[Record], notes: Notes) -> dict[str, str]:
    """The table items that the verbatim code fills with derivatives, as in COM(1) to G11."""
    code = "\n".join(text for record in records for text, _ in statement_lines(record)).replace(" ", "")
    copies, skipped = {}, []
    for record in records:
        for line in record.lines:
            if not line.text.startswith('"'):
                continue
            text = line.text[1:].partition("!")[0].strip().upper()
            copy = _DERIVATIVE_COPY.fullmatch(text.replace(" ", ""))
            if copy and record.name in ("ERROR", "PRED") and _is_only_tabled(copy[1], code):
                kind, first, second = copy[3][0], int(copy[4]), int(copy[5])
                name = f"{kind}{first}1" if second == 1 else f"{kind}({first},{second})"
                copies[copy[1]] = f"ABS({name})" if copy[2] else name
            elif not _HARMLESS.fullmatch(text):
                remedy = "Write it as abbreviated code, or remove it if no result depends on it."
                raise InputError(f"verbatim Fortran is not supported: {text[:60]}", remedy, line.where)
            skipped.append(line.where)
    if skipped:
        message = f"{len(skipped)} lines of verbatim Fortran that change no estimate were skipped."
        notes.warn("verbatim-skipped", skipped[0], f"{message} They can be removed.")
    return copies


def _is_only_tabled(name: str, code: str) -> bool:
    """Whether the code does nothing with a variable, except to declare it by setting it to 0."""
    rest = re.sub(rf"(?m)^{re.escape(name)}=0\.?0*$", "", code)
    return name not in _RESULTS and not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", rest)


def check_infn(record: Record, notes: Notes) -> None:
    """$INFN may only write files, which we then do not."""
    check_verbatim([record], notes)
    for text, where in statement_lines(record):
        if not (OUTPUT_STATEMENT.fullmatch(text) or _BLOCK_LINE.fullmatch(text)):
            remedy = "Move the calculation into the model's code or the data file."
            raise InputError("$INFN that does more than write files is not supported", remedy, where)
    notes.warn(
        "record-skipped", record.where, "$INFN only writes files, and was skipped. Use $TABLE instead."
    )
