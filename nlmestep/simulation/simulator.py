"""Simulates one replicate of the data at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nlmestep.base.arrays import Bools, Floats
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.compiler.dependency_marks import refusals_of
from nlmestep.compiler.program import Program
from nlmestep.compiler.skipped_rows import synonyms
from nlmestep.dataset.faults import fault_at
from nlmestep.simulation.checks import changed_items, streams_of
from nlmestep.simulation.subject import EXHAUSTED, SETS_DV, SETS_Y, SimulatedSubject
from nlmestep.tables.columns import describing_y
from nlmestep.tables.passes import Pass, Rows
from nlmestep.tables.subject import Request, Varies
from nlmestep.tables.whitening import roots_of

_EFFECTS = -1  # the stream of the etas, epsilons and subpopulations
_MOST_DRAWS = 100_000_000  # from one source in one replicate


@dataclass(frozen=True, eq=False)
class Replicate:
    number: int  # from 1
    items: Mapping[str, Floats]  # the data items that it changes, under each of their names
    variables: Mapping[str, Floats]
    carry: Floats | None


class Simulator:
    """Each replicate has random streams of its own, so none depends on how many there are.

    `added_variance` is that of errors added to Y, for least squares.
    """

    def __init__(
        self, program: Program, x: Floats, response: str, names: Sequence[str], added_variance: float = 0.0
    ) -> None:
        assert program.spec.simulation
        self.program, self._x, self._simulation = program, x, program.spec.simulation
        self._is_likelihood, self._added_sd = response in ("likelihood", "-2ll"), np.sqrt(added_variance)
        data = program.data
        self._changed, self._streams = changed_items(program), streams_of(program)
        self.changing = tuple(
            dict.fromkeys(s for item in ("DV", *self._changed) for s in synonyms(data, item))
        )
        self._sets_dv = not set(self._changed).isdisjoint(synonyms(data, "DV"))
        marks = (SETS_Y, SETS_DV) if self._is_likelihood or "F_FLAG" in program.facts.assigned else ()
        written = tuple(dict.fromkeys([*names, *self._changed, *describing_y(program), *marks]))
        self.rows = Pass(program, Request(written, changing=self.changing), SimulatedSubject)
        self._omega_root, self._sigma_root = roots_of(program, x)
        self._groups = np.cumsum(program.column("NEWL2").values == 1, dtype=np.int64) - 1
        self._subjects, self._enough = np.arange(data.n_subjects), data.n_rows + 100

    def check(self) -> None:
        """Refuses simulated observations that depend on what is not known, in the code or in the data."""
        program = self.program
        request = Request((*self._changed, *describing_y(program)), changing=self.changing)
        if refusals_of(self.rows.survey) or program.data.written:
            survey = Pass(program, request, SimulatedSubject).survey
            for refusal in refusals_of(survey):
                raise refusal
            program.require_items(survey)

    def doubts(self) -> list[Diagnostic]:
        program, names = self.program, synonyms(self.program.data, "DV")
        if self._sets_dv or "Y" not in program.facts.assigned or program.facts.read.isdisjoint(names):
            return []
        survey = Pass(program, Request(("Y",), changing=self.changing), SimulatedSubject).survey
        message = (
            "The simulated Y depends on DV, which at that point holds the value from before the simulation, "
            "as in NONMEM. To use the simulated value, write DV = Y under IF (ICALL.EQ.4)."
        )
        reads = self._simulation.prediction and any(
            note == Varies(name) for note, _ in survey.notes for name in names
        )
        return [Diagnostic("simulation-reads-dv", message)] if reads else []

    def first(self) -> Replicate:
        """What the first replicate starts from."""
        earlier = self.program.subproblem
        items = {name: self.program.data.columns[name] for name in self.changing}
        return Replicate(earlier.number if earlier else 0, items, {}, earlier.carry if earlier else None)

    def replicate(self, number: int, before: Replicate) -> Replicate:
        """Starts from the data and the carried variables that `before` leaves."""
        generator, data = self._generator(number, _EFFECTS), self.program.data
        etas = generator.standard_normal((data.n_subjects, len(self._omega_root))) @ self._omega_root.T
        errors = generator.standard_normal((self._groups[-1] + 1, len(self._sigma_root))) @ self._sigma_root.T
        rows = self._run(number, before, etas, errors, generator.random(data.n_subjects))
        items = {
            **before.items,
            **{s: rows.values[name].copy() for name in self._changed for s in synonyms(data, name)},
        }
        observed = (before.items.get("MDV", data.columns["MDV"]) == 0) | (items.get("MDV", 1) == 0)
        takes_y = observed & self._takes_y(rows, observed)
        y = rows.values.get("Y", 0.0)
        y = y + self._added_sd * generator.standard_normal(data.n_rows) if self._added_sd else y
        items |= dict.fromkeys(synonyms(data, "DV"), np.where(takes_y, y, items["DV"]))
        return Replicate(number, items, rows.values, rows.carry)

    def _generator(self, number: int, stream: int) -> np.random.Generator:
        first, own = (self._simulation.sources[place] for place in (0, max(stream, 1) - 1))
        seconds = [first.second_seed, own.second_seed] if first.second_seed or own.second_seed else []
        return np.random.default_rng([first.seed, own.seed, stream - _EFFECTS, number, *seconds])

    def _run(self, number: int, before: Replicate, etas: Floats, errors: Floats, uniforms: Floats) -> Rows:
        arguments: dict[str, np.ndarray | int] = {f"item {name}": item for name, item in before.items.items()}
        arguments |= {"groups": self._groups, "omega root": self._omega_root, "sigma root": self._sigma_root}
        count = self._enough
        while True:
            for stream, kind in self._streams.items():
                generator = self._generator(number, stream)
                draw = generator.random if kind == "uniform" else generator.standard_normal
                arguments[f"stream {stream}"] = draw(count)
            rows = self.rows.run(
                self._x,
                self._subjects,
                etas,
                uniforms,
                switches={"IREP": number},
                carry=before.carry,
                arguments=arguments | {"drawn": count},
                scratch={
                    "errors": errors,
                    "cursors": np.zeros(1 + len(self._simulation.sources), dtype=np.int64),
                },
            )
            if not (fault := rows.fault):
                self._enough = count
                return rows
            if not fault.cause.startswith(EXHAUSTED.cause):
                remedy = f"{fault.remedy} The code must hold for any etas and epsilons that can be drawn."
                raise InputError(
                    f"in replicate {number} of the simulation, {fault.cause}", remedy, fault.where
                )
            if (count := 4 * count) > _MOST_DRAWS:
                cause = f"one replicate draws over {count // 4:,} numbers from one source"
                raise InputError(cause, "Look for a DO WHILE that does not end.", self._simulation.where)

    def _takes_y(self, rows: Rows, observed: Bools) -> Bools | bool:
        """Whether a row's simulated observation is Y, rather than what the code leaves in DV."""
        program = self.program
        if (
            not self._simulation.prediction
            or "Y" not in rows.values
            or (self._is_likelihood and self._sets_dv)
        ):
            return False
        if SETS_Y not in rows.values:
            return True
        is_likelihood = (rows.values.get("F_FLAG", 0.0) != 0) | self._is_likelihood
        takes_y = ~np.asarray(is_likelihood) | (rows.values[SETS_Y] > 0)
        if (lacking := observed & ~takes_y & (rows.values[SETS_DV] == 0)).any():
            error = InputError(
                "Y is a likelihood, from which no observation can be simulated",
                "Under IF (ICALL.EQ.4), assign the simulated observation to DV and Y. For censored data "
                "that is the ordinary Y with its EPS.",
                program.spec.code[program.last_block].where,
            )
            raise fault_at(program.data, int(lacking.argmax()), error)
        return takes_y
