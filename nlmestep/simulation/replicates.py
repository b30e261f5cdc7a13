"""The tables of a simulation that is not followed by estimation, with their replicates one below another."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic
from nlmestep.compiler.dependency_marks import refusals_of
from nlmestep.compiler.program import Program
from nlmestep.control.spec import Table
from nlmestep.simulation.simulator import Replicate, Simulator
from nlmestep.tables.columns import Effects, describing_y, drop_unknowable
from nlmestep.tables.frames import frame_of
from nlmestep.tables.items import Items, sort_items
from nlmestep.tables.passes import Pass, Rows
from nlmestep.tables.subject import Request, Varies, saved_names

_TYPICAL = ("PRED", "RES", "WRES")
_ROWS_FOR_THREADS = 2000  # in fewer, Python's share of a replicate is too large for threads to help


def simulate_tables(
    program: Program,
    effects: Effects,
    tables: Sequence[Table],
    threads: int,
    progress: Callable[[int, int], None] | None,
) -> tuple[list[pd.DataFrame], list[Diagnostic]]:
    simulation, data = program.spec.simulation, program.data
    assert simulation
    items = sort_items(program, (item.name for table in tables for item in table.items))
    fitted = [*items.linearised, *items.expected, *items.derivatives, *items.objectives]
    items.leave_out(
        (name for name in fitted if name not in _TYPICAL),
        "They need a fit to the simulated data. Remove ONLYSIMULATION and add $ESTIMATION MAXEVAL=0.",
    )
    maker = _Maker(program, effects, items)
    count, made, undefined = simulation.subproblems, dict[str, Floats](), 0
    for done, (number, columns) in enumerate(maker.replicates(threads), 1):
        undefined += int((~np.isfinite(columns["DV"]) & (data.columns["MDV"] == 0)).sum())
        for name in maker.names:
            if name not in made:
                made[name] = np.empty((count, data.n_rows))
            made[name][number - 1] = columns[name]
        if progress:
            progress(done, count)
    firsts = np.arange(count)[:, None] * data.n_rows + data.starts[:-1]
    offsets, stacked = np.append(firsts, count * data.n_rows), {name: made[name].ravel() for name in made}
    doubts = items.diagnostics + maker.doubts + maker.failures
    if undefined:
        message = f"{undefined} simulated observations are not numbers. Guard the expression that gives them."
        doubts.append(Diagnostic("simulation-not-finite", message))
    return [frame_of(table, stacked, offsets) for table in tables], doubts


class _Maker:
    """Makes the columns of one replicate. PRED, and variables saved under COMACT, are those at η = 0."""

    def __init__(self, program: Program, effects: Effects, items: Items) -> None:
        self._program, self._effects, self._items = program, effects, items
        self.failures: list[Diagnostic] = []
        self._saved = saved_names(program)
        self._simulator = self._new_simulator()
        self._simulator.check()
        self.doubts = self._simulator.doubts()
        if refusals_of(self._simulator.rows.survey, unassigned=False):
            drop_unknowable(program, items)
            self._simulator = self._new_simulator()
        self.names = [*items.data, *items.variables, *items.etas, *items.linearised]
        self._typical: Pass | None = None
        self._lasting: dict[int, Rows] = {}
        if saved := [name for name in items.variables if name in self._saved] + items.linearised:
            names = tuple(dict.fromkeys([*describing_y(program), *(n for n in saved if n in self._saved)]))
            self._typical = Pass(program, Request(names, changing=self._simulator.changing))
            self._varies = any(isinstance(note, Varies) for note, _ in self._typical.survey.notes)

    def _new_simulator(self) -> Simulator:
        effects, items = self._effects, self._items
        names = [*items.variables, *(f"ETA({i + 1})" for i in items.etas.values()), "MIXNUM"]
        return Simulator(self._program, effects.x, effects.response, names, effects.added_variance)

    def replicates(self, threads: int) -> Iterator[tuple[int, dict[str, Floats]]]:
        simulation, simulator = self._program.spec.simulation, self._simulator
        assert simulation
        numbers, before = range(1, simulation.subproblems + 1), replace(simulator.first(), carry=None)
        is_slow = self._program.data.n_rows >= _ROWS_FOR_THREADS or "DES" in self._program.blocks
        if simulation.rewind and threads > 1 and is_slow:
            with ThreadPoolExecutor(threads) as pool:
                for first in range(0, len(numbers), 8 * threads):
                    some = numbers[first : first + 8 * threads]
                    made = pool.map(lambda number: self._columns(simulator.replicate(number, before)), some)
                    yield from zip(some, made, strict=True)
            return
        latest = before
        for number in numbers:
            latest = simulator.replicate(number, before if simulation.rewind else latest)
            yield number, self._columns(latest)

    def _columns(self, replicate: Replicate) -> dict[str, Floats]:
        columns = {**replicate.variables, **self._program.data.columns, **replicate.items}
        columns |= self._items.derived
        columns |= {name: columns[f"ETA({i + 1})"] for name, i in self._items.etas.items()}
        for name in (name for name in self._items.variables if name in self._saved):
            columns[name] = self._at_zero(replicate, copying=1).values[name]
        if self._items.linearised:
            typical = self._at_zero(replicate, copying=0).values
            is_normal = (columns["MDV"] == 0) & (typical.get("F_FLAG", 0.0) == 0)
            is_normal &= self._effects.response in ("prediction", "fitted")
            residuals = np.where(is_normal, columns["DV"] - typical["Y"], 0.0)
            columns |= {"PRED": typical["Y"], "RES": residuals, "WRES": np.zeros(len(residuals))}
        return columns

    def _at_zero(self, replicate: Replicate, copying: int) -> Rows:
        if copying in self._lasting:
            return self._lasting[copying]
        assert self._typical
        data = self._program.data
        rows = self._typical.run(
            self._effects.x,
            np.arange(data.n_subjects),
            np.zeros((data.n_subjects, len(self._program.etas))),
            replicate.variables["MIXNUM"][data.starts[:-1]],
            switches={"IREP": replicate.number, "COMACT": copying},
            arguments={f"item {name}": item for name, item in replicate.items.items()},
        )
        self.failures = self.failures or rows.doubts
        if not self._varies:
            self._lasting[copying] = rows
        return rows
