"""A control file's text with other initial values, and all else as the user wrote it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError, Location
from nlmestep.control.records import Record, Records, split_problems
from nlmestep.control.scanner import Scanner, Span
from nlmestep.control.spec import Spec, Theta, VarianceBlock
from nlmestep.control.thetas import written_thetas
from nlmestep.control.variances import WrittenVariances, written_variances

ALL_DIGITS = 17  # these tell any two floats apart
# An initial value may not lie on a bound, a 0 in a block would stay 0, and a block may not be singular.
# Such an estimate moves by this share of its scale, which is too little to show in an objective.
_MARGIN = 1e-10
_FORMS = {"STANDARD": "SD", "FIXED": "FIX"}

Edit = tuple[Span, str]


def with_estimates(spec: Spec, estimates: Mapping[str, float], digits: int = 6) -> str:
    """The text of a control file whose first problem starts from these values.

    They are named as in an .ext file: THETA1, OMEGA(2,1). Parameters that are fixed or not named keep their
    text. A value has more than `digits` significant digits where fewer would put it on a bound or make its
    block singular. Included text is written out, and $MSFI gives way to the records that it stands for.
    """
    if spec.ram:
        raise InputError("a RAM model has no $THETA to rewrite", "Write start() in $RAM.", spec.ram.where)
    lines = spec.text.split("\n")
    if spec.model_file:
        lines = _without_model_file(lines, spec)
    records, changes = first_problem(lines), list[tuple[Record, list[Edit]]]()
    thetas = iter(enumerate(spec.thetas, 1))
    for record in records.named("THETA"):
        changes.append((record, list(_theta_edits(Scanner(record), thetas, estimates, digits))))
    for name, blocks in (("OMEGA", spec.omega), ("SIGMA", spec.sigma)):
        matrices = _new_matrices(name, blocks, estimates)
        for record in records.named(name):
            changes.append((record, _variance_edits(Scanner(record), matrices, digits)))
    for record, edits in changes:
        _apply(lines, record, edits)
    return "\n".join(lines)


def first_problem(lines: Sequence[str]) -> Records:
    """Its records, whose places count these lines."""
    return split_problems(((line, Location("", number)) for number, line in enumerate(lines, 1)), "")[0]


def number_text(value: float, digits: int) -> str:
    return (repr(float(value)) if digits >= ALL_DIGITS else f"{value:.{digits}g}").upper()


def _without_model_file(lines: list[str], spec: Spec) -> list[str]:
    own, lines = first_problem(lines), list(lines)
    declared = first_problem(["$PROBLEM", *spec.declarations.split("\n")])
    names = {record.name for record in declared.items} - {record.name for record in own.items} - {"PROBLEM"}
    places = [line.where.index for record in own.named("MSFI") for line in record.lines if line.text]
    places.append(own.named("MSFI")[0].where.index)
    for index in set(places):
        lines[index] = f"; {lines[index]}"
    lines[max(places)] += "\n" + declared.text_of(*names).rstrip()
    return "\n".join(lines).split("\n")


def _apply(lines: list[str], record: Record, edits: list[Edit]) -> None:
    """Edits from the last to the first, so that the places of the others hold. No line changes its index."""
    scanner, indices = Scanner(record), [line.where.index for line in record.lines]
    # A line's text is the last thing before its comment, and only blanks or the record's name precede it.
    margins = [
        len(lines[index].partition(";")[0].rstrip()) - len(line.text)
        for index, line in zip(indices, record.lines, strict=True)
    ]
    for (start, end), text in sorted(edits, reverse=True):
        (first, left), (last, right) = scanner.place_of(start), scanner.place_of(end)
        if text.startswith("\n"):  # whole lines, which follow the comment
            lines[indices[last]] += text
            continue
        if scanner.text_at((start - 1, start)).isalnum() and not text.startswith(" "):
            text = f" {text}"  # only a sign may have parted it from what is before
        for row in range(first, last + 1):
            raw, margin = lines[indices[row]], margins[row]
            head = raw[: margin + left] + text if row == first else raw[:margin]
            lines[indices[row]] = (
                head + raw[margin + (right if row == last else len(record.lines[row].text)) :]
            )


def _theta_edits(
    scanner: Scanner, thetas: Iterator[tuple[int, Theta]], estimates: Mapping[str, float], digits: int
) -> Iterator[Edit]:
    """Entries beyond the model's thetas belong to a prior in the old style."""
    entries = []
    for entry in written_thetas(scanner):
        number, theta = next(thetas, (0, None))
        value = None if theta is None or theta.fixed else estimates.get(f"THETA{number}")
        entries.append((entry, None if value is None or theta is None else _inside(value, theta, digits)))
    for _, group in groupby(entries, key=lambda pair: pair[0].span):
        (entry, text), *copies = group
        if text is not None:
            yield entry.initial_span, text
        if text is None and all(new is None for _, new in copies):
            continue
        before = scanner.text_at((entry.span[0], entry.initial_span[0]))
        after = scanner.text_at((entry.initial_span[1], entry.span[1]))
        for span, repeated in groupby(copies, key=lambda pair: pair[0].repeat_span):
            assert span is not None
            values = (new or scanner.text_at(entry.initial_span) for _, new in repeated)
            yield span, "".join(f" {before}{value}{after}".replace("\n", " ") for value in values)


def _inside(value: float, theta: Theta, digits: int) -> str:
    if not theta.lower < value < theta.upper:
        bound = theta.lower if value <= theta.lower else theta.upper
        gap = _MARGIN * abs(theta.initial - bound)
        value = bound + math.copysign(max(gap, 4 * math.ulp(bound)), theta.initial - bound)
    texts = (number_text(value, count) for count in range(digits, ALL_DIGITS))
    return next((text for text in texts if theta.lower < float(text) < theta.upper), repr(float(value)))


def _new_matrices(
    name: str, blocks: Sequence[VarianceBlock], estimates: Mapping[str, float]
) -> Iterator[Floats | None]:
    """For each block, its new values, or None if it keeps its text."""
    first = 0
    for block in blocks:
        old = np.array(block.values)
        new, is_named = old.copy(), False
        for row, column in zip(*np.nonzero(np.tril(old)), strict=True):
            if (value := estimates.get(f"{name}({first + row + 1},{first + column + 1})")) is not None:
                new[row, column] = new[column, row] = value
                is_named = True
        first += block.size
        yield _usable(new, old) if is_named and not (block.fixed or block.same) else None


def _usable(new: Floats, old: Floats) -> Floats:
    """The block, moved just enough to be read as positive definite and with the same elements estimated."""
    variances = np.where(np.diag(new) > 0, np.diag(new), _MARGIN * np.diag(old))
    np.fill_diagonal(new, variances)
    new = np.where((new == 0) & (old != 0), _MARGIN * np.sqrt(np.outer(variances, variances)), new)
    return new + max(_MARGIN - _least_eigenvalue(new), 0.0) * np.diag(variances)


def _least_eigenvalue(matrix: Floats) -> float:
    """Of the correlations."""
    deviations = np.sqrt(np.diag(matrix))
    return float(np.linalg.eigvalsh(matrix / np.outer(deviations, deviations))[0])


def _block_texts(matrix: Floats, switches: set[str], digits: int) -> list[str]:
    """The lower triangle by rows, in the form that the switches name."""
    deviations = np.sqrt(np.diag(matrix))
    if "CHOLESKY" in switches:
        shown = np.linalg.cholesky(matrix)
    else:
        shown = matrix / np.outer(deviations, deviations) if "CORRELATION" in switches else matrix.copy()
        np.fill_diagonal(shown, deviations if "STANDARD" in switches else np.diag(matrix))
        # Rounding must take less from the least eigenvalue than a tenth of it.
        digits = max(digits, math.ceil(math.log10(100 * len(matrix) / _least_eigenvalue(matrix))))
    return [number_text(value, digits) for value in shown[np.tril_indices(len(matrix))]]


def _variance_edits(scanner: Scanner, matrices: Iterator[Floats | None], digits: int) -> list[Edit]:
    written = written_variances(scanner)
    if written.copies:
        for _ in range(written.copies):
            next(matrices, None)
        return []
    texts: list[str | None] = []
    if written.is_block:
        if (matrix := next(matrices, None)) is None:
            return []
        texts += _block_texts(matrix, written.switches, digits)
    else:
        for switches in [value.switches for value in written.values] or [written.switches] * (
            written.size or 0
        ):
            matrix = next(matrices, None)
            texts += [None] if matrix is None else _block_texts(matrix, switches, digits)
    if not any(texts):
        return []
    return _in_place(scanner, written, texts) if written.values else _as_rows(scanner, written, texts)


def _in_place(scanner: Scanner, written: WrittenVariances, texts: list[str | None]) -> list[Edit]:
    edits = {
        index: (value.span, text)
        for index, (value, text) in enumerate(zip(written.values, texts, strict=True))
        if text is not None and value.number != 0
    }
    for span, indices in written.repeats:
        if not [edits.pop(index) for index in indices if index in edits]:
            continue
        values = [written.values[index] for index in indices]
        words = (
            _with_switches(texts[index] or scanner.text_at(value.span), value.switches)
            for index, value in zip(indices, values, strict=True)
        )
        edits[indices[0]] = span, f" {' '.join(words)} "
    return list(edits.values())


def _as_rows(scanner: Scanner, written: WrittenVariances, texts: list[str | None]) -> list[Edit]:
    """For a record without values, or with VALUES(diagonal, off-diagonal)."""
    if written.is_block:
        cells = iter(texts)
        rows = [" ".join(str(next(cells)) for _ in range(row + 1)) for row in range(written.size or 0)]
    elif None in texts:
        raise scanner.error("only some values of this record are new", "Write out the record's values.")
    else:
        rows = [_with_switches(str(text), written.switches) for text in texts]
    added = (scanner.span[1], scanner.span[1]), "".join(f"\n  {row}" for row in rows)
    return [added, *([(written.fill_span, "")] if written.fill_span else [])]


def _with_switches(number: str, switches: set[str]) -> str:
    words = [_FORMS.get(switch, switch) for switch in sorted(switches)]
    return f"({number} {' '.join(words)})" if words else number
