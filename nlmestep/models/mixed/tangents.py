"""The kernel that differentiates l, t = tr(MH) and g = ∂l/∂η along parameters and etas, with M held."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nlmestep.compiler.compiled import Compiled
from nlmestep.compiler.seeding import directions_of, parameter_reader, seed_reader
from nlmestep.jit.builder import Array, objects
from nlmestep.jit.columns import Row
from nlmestep.jit.dual import LAPLACIAN, Dual, plain, select, split
from nlmestep.jit.staged import INDEX, LANES, WIDTH, Number, negation
from nlmestep.jit.variables import Derivatives, Tracer, lane_dual, lanes_of
from nlmestep.models.mixed.subject_pass import SubjectPass
from nlmestep.pk.compartments import System

# The rows of a task's result; those of g follow.
L_ROW, T_ROW, G_ROWS = 0, 1, slice(2, None)


class _Sums:
    def __init__(self, k: Tracer, metric: np.ndarray) -> None:
        self._derivatives, self._metric = k.derivatives, metric
        self.rows = [k.cell(0.0, LANES) for _ in range(2 + len(metric))]

    def add(self, row: Row, l: Number, curvature: Sequence[tuple[Number, Number]]) -> None:
        etas, level = self._derivatives.etas, self._derivatives.level
        value, tangents = split(l, level)
        if level.laplacian:
            trace = 0.5 * lanes_of(tangents.get(LAPLACIAN, 0.0))
        else:
            trace = sum(self._quadratic(weight, split(u, level)[1]) for weight, u in curvature)
        changes = [lanes_of(value), trace, *(lanes_of(tangents.get(eta, 0.0)) for eta in etas)]
        for cell, change in zip(self.rows, changes, strict=True):
            cell.add(change)

    def _quadratic(self, weight: Number, tangents: dict) -> Number:
        """The lanes of w uᵀMu."""
        u = [tangents.get(eta, 0.0) for eta in self._derivatives.etas]
        values = objects([plain(part) for part in u])
        weighted = self._metric @ values
        change = sum(m * lanes_of(part) for m, part in zip(weighted, u, strict=True))
        return lanes_of(weight) * sum(weighted * values) + 2 * plain(weight) * change

    def add_residual(self, slopes: Sequence[Number], standardised_square: Number) -> None:
        pass


def build_tangents(
    compiled: Compiled, system: System | None, interaction: bool, laplacian: bool, inherits: bool
) -> Tracer:
    """`seeds` has a row for each direction of the survey and then for each eta; `result` has its columns.

    `metrics` holds M. For Laplace it holds C with M = CCᵀ instead, and the rows of g are those of Cᵀg.
    Without `conditional` every eta is 0. `chain` is as in the search, with lanes after each value.
    """
    k = Tracer(Derivatives(compiled.program.etas, lanes=True, laplacian=laplacian), compiled.survey)
    for offset in k.range(0, k.integer("width"), WIDTH):
        for task in k.range(0, k.integer("tasks")):
            with k.when(k.sound):
                _differentiate(
                    k, compiled, SubjectPass(k, compiled, system, task, interaction), task, offset, inherits
                )
    k.output("status", INDEX)[0] = k.failure.get()
    return k


def _differentiate(
    k: Tracer, compiled: Compiled, subject_pass: SubjectPass, task: Number, offset: Number, inherits: bool
) -> None:
    """One task's results in the WIDTH columns from `offset`."""
    program, derivatives, width = compiled.program, k.derivatives, k.integer("width")
    n, first_eta, seed = len(program.etas), len(directions_of(compiled.survey)), seed_reader(k, offset)
    metric = k.input("metrics").at(task * (n * n)).read(n, n)
    is_reference = k.cell(1.0)

    def carry(subject: Number, i: int) -> Array:
        return k.output("carry").at((subject * k.integer("carried") + i) * (1 + width))

    def carried_in(i: int) -> Number:
        entry = carry(subject_pass.subject, i)
        return lane_dual(entry[0], entry.lanes[1 + offset]) if inherits else 0.0

    def evaluate() -> None:
        reference, etas = is_reference.get() > 0, {}
        for i, eta in enumerate(program.etas):
            value = lane_dual(k.input("etas")[task * n + i], seed(first_eta + i))
            along = zip(program.etas, metric[i], strict=True) if derivatives.laplacian else [(eta, 1.0)]
            etas[eta] = Dual(derivatives.level, select(reference, 0.0, value), dict(along))
        sums = _Sums(k, metric)
        left = subject_pass.run(parameter_reader(k, program.layout, seed), etas, sums, reference, carried_in)
        for i, cell in enumerate(sums.rows):
            k.output("result").lanes[(task * (2 + n) + i) * width + offset] = cell.get()
        with k.when(inherits and k.integer("chain") > 0):
            for i, value in enumerate(left):
                entry = carry(subject_pass.subject + 1, i)
                entry[0], entry.lanes[1 + offset] = plain(value), lanes_of(value)

    run, conditional = k.subroutine(evaluate), k.integer("conditional") > 0
    with k.when(subject_pass.needs_reference or negation(conditional)):
        run()
    is_reference.set(0.0)
    with k.when(conditional):
        run()
