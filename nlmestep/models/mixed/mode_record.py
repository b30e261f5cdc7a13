"""What the search for a mode reports for one task.

A kernel sees the record as a `Mode`. NumPy sees an array of them, `modes`, with the same field names and
tasks on the first axis: `modes["z"]` is tasks × etas.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nlmestep.compiler.program import Program
from nlmestep.jit.builder import Array
from nlmestep.jit.staged import Number


class Mode(NamedTuple):
    l: Array  # −2 log p(y | η), without ln 2π
    g: Array  # ∂l/∂η
    H: Array  # what stands for ½ ∂²l/∂η²: Fisher's information, or under Laplace the derivative itself
    squares: (
        Array  # for each epsilon, the sum of squared standardised residuals over the rows that it affects
    )
    counts: Array  # and the number of those rows
    n_normal: Array  # the number of normally distributed rows
    z: Array  # the whitened etas: η = Lz, where Ω = LLᵀ
    inverse: Array  # (I + LᵀHL)⁻¹, the covariance of z given the data
    log_det: Array  # ln|I + LᵀHL|
    decrement: Array  # the fall that the search still expected when it gave up; 0 if it met its tolerance
    failure: Array  # the kernel's number for the check that failed, or 0
    row: Array  # the data row at which it failed


def mode_type(program: Program) -> np.dtype:
    n, n_eps = len(program.etas), len(program.residual)
    shapes = {"g": (n,), "z": (n,), "H": (n, n), "inverse": (n, n), "squares": (n_eps,), "counts": (n_eps,)}
    return np.dtype([(name, float, shapes.get(name, ())) for name in Mode._fields])


def mode_of(modes: Array, program: Program, task: Number) -> Mode:
    """One task's record in a kernel."""
    layout, double = mode_type(program), np.dtype(float).itemsize
    record = modes.at(task * (layout.itemsize // double))
    return Mode(*(record.at(offset // double) for _, offset, *_ in (layout.fields or {}).values()))
