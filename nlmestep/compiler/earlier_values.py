"""Which variables never have their value from an earlier record read, as far as the data show.

`IF (SEX.EQ.0) X=1` and `IF (SEX.EQ.1) X=THETA(5)` leave X as it was for any other SEX. If the data have no
other, X need not be carried: it is then constant for a subject, and needs no tangents in memory.
"""

import numpy as np

from nlmestep.base.arrays import Bools, Floats
from nlmestep.compiler import analysis
from nlmestep.compiler.program import Program
from nlmestep.control import syntax

_COMPARISONS = {
    "==": np.equal,
    "/=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_EVERY_ROW, _NO_ROW = np.array(True), np.array(False)


def never_read_from_earlier(program: Program) -> frozenset[str]:
    """For the likelihood, which reads nothing of the last block but Y on the observed rows."""
    statements = list(analysis.statements(program.code))
    if any(isinstance(s, syntax.Invoke) and s.name == "RETURN" for s in statements):
        return frozenset()
    last = analysis.assigned_in(program.blocks[program.last_block])
    stale = _Walk(program, program.data.columns["MDV"] == 0).stale
    if not stale.isdisjoint(last) or any(isinstance(s, syntax.Exit) for s in statements):
        stale = _Walk(program, _EVERY_ROW).stale  # the last block cannot be skipped on the other rows
    return frozenset(program.facts.kept - stale - program.language.shapes.keys())


class _Walk:
    """`stale` holds the names that may be read on a row where nothing has assigned them."""

    def __init__(self, program: Program, rows_of_last_block: Bools) -> None:
        changing = set(program.facts.assigned)
        if program.system and program.system.calls_between_records:
            changing |= program.dose_items
        self._items = {name: values for name, values in program.data.columns.items() if name not in changing}
        self._assigned: dict[str, Bools] = {}  # the rows on which each variable has been, for certain
        self.stale = analysis.assigned_in(program.blocks.get("DES", ())).keys() & program.facts.kept
        self._run(program.blocks.get("PK", ()), _EVERY_ROW)
        self._read(program.defined_in_pk | analysis.read_in(program.blocks.get("DES", ())), _EVERY_ROW)
        self._run(program.blocks[program.last_block], rows_of_last_block)
        self._read({"Y"}, rows_of_last_block)
        self.stale &= program.facts.kept

    def _read(self, names: set[str] | frozenset[str], rows: Bools) -> None:
        self.stale |= {name for name in names if (rows & ~self._assigned.get(name, _NO_ROW)).any()}

    def _run(self, code: syntax.Code, rows: Bools) -> None:
        """On the rows that may reach the code."""
        for statement in code:
            self._read(analysis.names_in(*analysis.evaluated(statement)) - self._items.keys(), rows)
            match statement:
                case syntax.Assign(syntax.Name(name)):
                    self._assigned[name] = _EVERY_ROW
                case syntax.If(arms, otherwise):
                    ways, left = [], rows
                    for arm in arms:
                        may_hold, may_fail = self._test(arm.condition)
                        ways.append((arm.body, left & may_hold))
                        left = left & may_fail
                    self._take_one([*ways, (otherwise, left)])
                case syntax.While():
                    self._take_one([(statement.body, rows), ((), rows)])

    def _take_one(self, ways: list[tuple[syntax.Code, Bools]]) -> None:
        before = self._assigned
        after = {name: _EVERY_ROW for code, _ in ways for name in analysis.assigned_in(code)}
        for code, rows in ways:
            self._assigned = dict(before)
            self._run(code, rows)
            after = {name: sure & (self._assigned.get(name, _NO_ROW) | ~rows) for name, sure in after.items()}
        self._assigned = before | after

    def _test(self, test: syntax.Expression) -> tuple[Bools, Bools]:
        """The rows on which it may hold, and those on which it may fail."""
        match test:
            case syntax.Operation("NOT", (inner,)):
                may_hold, may_fail = self._test(inner)
                return may_fail, may_hold
            case syntax.Operation("AND" | "OR" as symbol, (left, right)):
                (a, not_a), (b, not_b) = self._test(left), self._test(right)
                return (a & b, not_a | not_b) if symbol == "AND" else (a | b, not_a & not_b)
            case syntax.Operation(symbol, (left, right)) if symbol in _COMPARISONS:
                if (x := self._values(left)) is not None and (y := self._values(right)) is not None:
                    holds = _COMPARISONS[symbol](x, y)
                    return holds, ~holds
        return _EVERY_ROW, _EVERY_ROW

    def _values(self, expression: syntax.Expression) -> Floats | None:
        match expression:
            case syntax.Number(value):
                return np.array(float(value))
            case syntax.Operation("NEG", (syntax.Number(value),)):
                return np.array(-float(value))
            case syntax.Name(name):
                return self._items.get(name)
        return None
