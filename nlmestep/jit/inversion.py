"""The inverse of a dense matrix of staged plain numbers, in code whose size grows as n², not n³."""

from nlmestep.jit.builder import Array, Builder
from nlmestep.jit.dual import select
from nlmestep.jit.functions import absolute, log, minimum
from nlmestep.jit.staged import Number

SMALL = 3  # loops over this many rows are written out


def invert(k: Builder, matrix: Array, n: int, *, negligible: float = 0.0) -> tuple[Number, Number]:
    """Inverts in place by Gauss-Jordan elimination; returns ln|determinant| and the least pivot.

    There is no pivoting: callers have positive definite or diagonally dominant matrices, or need
    only an approximate inverse. A pivot smaller than `negligible` is taken as 1.
    """
    log_determinant, least = k.cell(0.0), k.cell(1.0)
    for p in k.range(0, n, unroll=SMALL):
        pivot = matrix[p * n + p]
        if negligible:
            pivot = select(absolute(pivot) < negligible, 1.0, pivot)
        log_determinant.add(log(pivot))
        least.set(minimum(pivot, least.get()))
        matrix[p * n + p] = 1.0
        row = matrix.at(p * n).read(n) * (1.0 / pivot)
        for i in k.range(0, n, unroll=SMALL):
            factor = matrix[i * n + p]
            matrix[i * n + p] = 0.0
            matrix.at(i * n).write(matrix.at(i * n).read(n) - row * factor)
        matrix.at(p * n).write(row)
    return log_determinant.get(), least.get()
