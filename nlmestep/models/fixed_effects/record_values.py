"""Models without random effects, whose code gives one value for each observed record."""

from collections.abc import Sequence

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError
from nlmestep.compiler.compiled import Compiled, needs_general
from nlmestep.compiler.likelihood_terms import Terms
from nlmestep.compiler.memory import EPSILON
from nlmestep.compiler.seeding import directions_of, parameter_reader, seed_matrix, seed_reader
from nlmestep.compiler.subject import Inputs, Subject, Values, kept_memory
from nlmestep.dataset.faults import fault_at
from nlmestep.jit import functions as fn
from nlmestep.jit.columns import Row
from nlmestep.jit.dual import plain, split
from nlmestep.jit.staged import INDEX, WIDTH, Number
from nlmestep.jit.variables import Derivatives, Tracer, lanes_of
from nlmestep.pk.compartments import System
from nlmestep.protocol.model import Undefined


class RecordValues:
    """For each observed record, its −2 log L or, in least squares, its residual."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.observed = np.flatnonzero(compiled.program.data.columns["MDV"] == 0)

    def residuals(self, x: Floats) -> Floats:
        return self._run(x, [])[0]

    def jacobian(self, x: Floats) -> Floats:
        directions = directions_of(self.compiled.survey)
        jacobian = np.zeros((len(self.observed), len(x)))
        jacobian[:, directions] = self._run(x, range(len(directions)))[1][:, : len(directions)]
        return jacobian

    def _run(self, x: Floats, wanted: Sequence[int], general: bool = False) -> tuple[Floats, Floats]:
        data, kernel = self.compiled.program.data, self.compiled.kernel(_build, general=general)
        seeds = seed_matrix(len(directions_of(self.compiled.survey)), wanted)
        values, lanes = np.zeros(data.n_rows), np.zeros((data.n_rows, seeds.shape[1]))
        status = np.zeros(2, dtype=np.int64)
        x = np.ascontiguousarray(x, dtype=float)
        kernel(
            x=x,
            seeds=seeds,
            width=seeds.shape[1],
            subjects=data.n_subjects,
            values=values,
            lanes=lanes,
            status=status,
        )
        if not status[0]:
            return values[self.observed], lanes[self.observed]
        if needs_general(reason := kernel.reason(status[0])):
            return self._run(x, wanted, general=True)
        fault = fault_at(data, int(status[1]), reason)
        raise Undefined(fault.cause, fault.remedy, fault.where)


class _RowOutput:
    def __init__(self, k: Tracer, offset: Number) -> None:
        self._k, self._offset = k, offset

    def add(self, row: Row, l: Number, curvature: Sequence[tuple[Number, Number]] = ()) -> None:
        k = self._k
        k.output("values")[row.index] = plain(l)
        k.output("lanes").lanes[row.index * k.integer("width") + self._offset] = lanes_of(l)

    def add_residual(self, slopes: Sequence[Number], standardised_square: Number) -> None:
        pass


def _build(compiled: Compiled, system: System | None) -> Tracer:
    program, k = compiled.program, Tracer(Derivatives(lanes=True), compiled.survey)
    status = k.output("status", INDEX)
    for offset in k.range(0, k.integer("width"), WIDTH):
        parameter = parameter_reader(k, program.layout, seed_reader(k, offset))
        output, memory = _RowOutput(k, offset), kept_memory(k, program)

        def subtract(row: Row, values: Values, output: _RowOutput = output) -> None:
            y = split(values["Y"], EPSILON)[0]
            where = program.spec.code[program.last_block].where
            k.check(
                fn.is_finite(y), InputError("the prediction Y is not a number", "Start elsewhere.", where)
            )
            output.add(row, row[program.column("DV")] - y)

        fitted = compiled.response == "fitted"
        observe = subtract if fitted else Terms(k, program, parameter, output, compiled.response).observe
        for index in k.range(0, k.integer("subjects")):
            with k.when(k.sound):
                subject = Subject(k, program, system, index, Inputs(parameter, {}, {"MIXNUM": 1.0}), memory)
                subject.walk(observe, observed_only=True)
                status[0], status[1] = k.failure.get(), subject.last_row
    return k
