"""Matrix expressions on staged plain numbers, in code whose size grows as n."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from nlmestep.jit.builder import Array, Builder
from nlmestep.jit.dual import equal, select
from nlmestep.jit.inversion import invert
from nlmestep.jit.staged import Number


@dataclass(frozen=True)
class Matrix:
    """Sums, multiples and transposes are views. A product or an inverse is computed into memory at once."""

    k: Builder
    rows: int
    columns: int
    entry: Callable[[Number, Number], Number]

    @classmethod
    def of(cls, k: Builder, memory: Array, rows: int, columns: int = 1, stride: int | None = None) -> Matrix:
        """`stride` is the distance from one row to the next, if they are not packed."""
        return cls(k, rows, columns, lambda i, j: memory[i * (stride or columns) + j])

    @classmethod
    def identity(cls, k: Builder, n: int) -> Matrix:
        return cls(k, n, n, lambda i, j: select(equal(i, j), 1.0, 0.0))

    @property
    def T(self) -> Matrix:
        return Matrix(self.k, self.columns, self.rows, lambda i, j: self.entry(j, i))

    def __add__(self, other: Matrix) -> Matrix:
        return Matrix(self.k, self.rows, self.columns, lambda i, j: self.entry(i, j) + other.entry(i, j))

    def __sub__(self, other: Matrix) -> Matrix:
        return self + other * -1.0

    def __mul__(self, factor: Number) -> Matrix:
        return Matrix(self.k, self.rows, self.columns, lambda i, j: self.entry(i, j) * factor)

    def times(self, other: Matrix) -> Matrix:
        """The product as a view, for a factor that is a vector or a result that is read once."""
        inner = range(self.columns)
        return Matrix(
            self.k,
            self.rows,
            other.columns,
            lambda i, j: sum((self.entry(i, p) * other.entry(p, j) for p in inner), 0.0),
        )

    def __matmul__(self, other: Matrix) -> Matrix:
        return self.times(other).stored()

    def stored(self, memory: Array | None = None, stride: int | None = None) -> Matrix:
        memory = memory or self.k.array(self.rows * self.columns)
        for i in self.k.range(0, self.rows):
            for j in self.k.range(0, self.columns):
                memory[i * (stride or self.columns) + j] = self.entry(i, j)
        return Matrix.of(self.k, memory, self.rows, self.columns, stride)

    def inverse(self) -> Matrix:
        memory = self.k.array(self.rows * self.rows)
        result = self.stored(memory)
        invert(self.k, memory, self.rows)
        return result
