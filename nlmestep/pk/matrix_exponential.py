"""exp(Kt) x for any linear system.

With a step h short enough for a Taylor series, t = (Σ bⱼ 2ʲ + f) h. The powers exp(K h 2ʲ) come from
repeated squaring and are kept until K changes, so an interval costs a few products with a vector.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from nlmestep.base.errors import InputError
from nlmestep.jit import functions as fn
from nlmestep.jit.dual import divide, equal, plain, select
from nlmestep.jit.staged import INDEX, Number, as_real, negation
from nlmestep.jit.variables import Shape, Tracer, Variable, Variables, differs

_STEP_NORM = 0.125  # of Kh: a shorter step needs fewer terms, but more squarings
_TERMS = 13  # leaves 1e-21 of the value, and 1e-16 of a third derivative
_LEVELS = 56  # of squaring: enough for any count of steps that a double holds exactly
_LEAST_NORM = 1e-6  # of K, so that the step is finite where nothing flows

# Entries by (row, column). Columns past the last row are constant inputs.
Matrix = Mapping[tuple[int, int], Number]


class MatrixExponential:
    """Holds one subject's powers. `pattern` lists the entries of K that can be non-zero."""

    def __init__(
        self, k: Tracer, pattern: Sequence[tuple[int, int]], n: int, size: int, shape: Shape
    ) -> None:
        self._k, self._n, self._size = k, n, size
        self._entries = {entry: Variable(k, shape) for entry in pattern}
        self._vector, self._product = Variables(k, shape, size), Variables(k, shape, size)
        self._span, self._level, self._known = Variable(k, shape), k.cell(0, INDEX), k.cell(0, INDEX)
        self._step = k.cell(1.0)
        reach = np.identity(size, dtype=bool)
        for _ in range(size):
            for i, j in pattern:
                reach[i] |= reach[j]
        # The powers are stored by columns, without their structural zeros.
        columns, rows = np.nonzero(reach.T)
        self._rows, self._columns = k.table(rows.astype(np.int64)), k.table(columns.astype(np.int64))
        self._column_starts = k.table(np.searchsorted(columns, np.arange(size + 1)).astype(np.int64))
        self._count = len(rows)
        self._powers = Variables(k, shape, self._count * _LEVELS)
        self._series, self._multiply = k.subroutine(self._sum_series), k.subroutine(self._apply_power)

    def advance(self, matrix: Matrix, state: Sequence[Number], t: Number) -> list[Number]:
        k = self._k
        self._adopt(matrix)
        step = self._step.get()
        steps = fn.truncate(plain(t) / step)
        k.check(
            steps < 2.0 ** (_LEVELS - 1),
            InputError("a rate constant is too large or not a number", "Check the initial estimates."),
        )
        with k.when(k.sound):
            self._extend(steps)
            for i, value in enumerate(state):
                self._vector[i] = value
            left = k.cell(steps)
            self._level.set(0)
            with k.loop() as require:
                require(left.get() > 0)
                half = fn.truncate(0.5 * left.get())
                with k.when(left.get() > 2 * half):
                    self._multiply()
                left.set(half)
                self._level.add(1)
            self._span.set(t - steps * step)
            self._series()
        return [self._vector[i] for i in range(self._n)]

    def _adopt(self, matrix: Matrix) -> None:
        changed: Number = False
        for entry, variable in self._entries.items():
            changed = changed | differs(variable.get(), matrix.get(entry, 0.0))
        with self._k.when(changed):
            norm: Number = _LEAST_NORM
            for entry, variable in self._entries.items():
                variable.set(matrix.get(entry, 0.0))
            for column in range(self._n):
                total = sum(fn.absolute(plain(value)) for (_, j), value in matrix.items() if j == column)
                norm = select(total < norm, norm, total)
            self._step.set(divide(_STEP_NORM, norm))
            self._known.set(0)

    def _extend(self, steps: Number) -> None:
        """Computes the powers up to the highest bit of `steps`."""
        k = self._k
        with k.loop() as require:
            level = self._known.get()
            require(fn.power(2.0, as_real(level)) <= steps)
            is_first = equal(level, 0)
            for column in k.range(0, self._size):
                first, last = self._column_starts[column], self._column_starts[column + 1]
                for i in k.range(0, self._size):
                    self._vector[i] = 0.0
                with k.when(is_first):
                    self._vector[column] = 1.0
                    self._span.set(self._step.get())
                    self._series()
                with k.when(negation(is_first)):
                    for entry in k.range(first, last):
                        self._vector[self._rows[entry]] = self._powers[(level - 1) * self._count + entry]
                    self._level.set(level - 1)
                    self._multiply()
                for entry in k.range(first, last):
                    self._powers[level * self._count + entry] = self._vector[self._rows[entry]]
            self._known.add(1)

    def _apply_power(self) -> None:
        k, offset = self._k, self._level.get() * self._count
        for i in k.range(0, self._size):
            self._product[i] = 0.0
        for entry in k.range(0, self._count):
            term = self._powers[offset + entry] * self._vector[self._columns[entry]]
            self._product[self._rows[entry]] += term
        for i in k.range(0, self._n):
            self._vector[i] = self._product[i]

    def _sum_series(self) -> None:
        """Horner's rule: y ← x + (t/j) K y for j from the last term down to 1."""
        k, x, y = self._k, self._vector, self._product
        for i in k.range(0, self._size):
            y[i] = x[i]
        for term in k.range(0, _TERMS):
            factor = self._span.get() * (1.0 / as_real(_TERMS - term))
            current = [y[j] for j in range(self._size)]
            for i in range(self._n):
                slope = sum(entry.get() * current[j] for (row, j), entry in self._entries.items() if row == i)
                y[i] = x[i] + factor * slope
        for i in k.range(0, self._n):
            x[i] = y[i]
