"""The programs that a simulation runs, and those that it makes for estimation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.compiler import reachability, reserved
from nlmestep.compiler.compiled import Compiled
from nlmestep.compiler.program import Program, Subproblem
from nlmestep.compiler.skipped_rows import with_items
from nlmestep.control.spec import RandomSource, Simulation
from nlmestep.dataset import from_frame
from nlmestep.dataset.faults import fault_at
from nlmestep.dataset.spec import Column
from nlmestep.dataset.table import Dataset
from nlmestep.protocol.abilities import Replication
from nlmestep.simulation.checks import check_estimable
from nlmestep.simulation.simulator import Simulator
from nlmestep.simulation.subject import invoked, source_of

_SEED = 0


def requested(program: Program, replication: Replication) -> tuple[Program, list[Diagnostic]]:
    """For independent replicates, from the sources of the control file's first $SIMULATION if it has one."""
    spec, seed, frame, doubts = program.spec, replication.seed, replication.data, []
    simulation = next((problem.simulation for problem in (spec, *spec.followers) if problem.simulation), None)
    if simulation is None:
        count = max(map(source_of, invoked(program.code, "RANDOM")), default=1)
        sources = (RandomSource(_SEED, new=True), *[RandomSource(_SEED, "uniform")] * (count - 1))
        simulation = Simulation(sources, spec.where)
        message = (
            "No $SIMULATION record says what CALL RANDOM draws, so sources from 2 on are taken to be "
            "uniform. For normal ones, add a further $PROBLEM with $MSFI and $SIMULATION."
        )
        doubts += [Diagnostic("uniform-source", message)] * (count > 1)
    first, *others = simulation.sources
    sources = (first if seed is None else replace(first, seed=seed), *others)
    spec = replace(
        spec, simulation=replace(simulation, sources=sources, subproblems=replication.samples, rewind=True)
    )
    data = program.all_data if frame is None else _design(program, frame)
    return Program(spec, data).unabridged, [*doubts, *(data.diagnostics if frame is not None else ())]


def _design(program: Program, frame: pd.DataFrame) -> Dataset:
    """New records. They may lack DV, MDV, and items that neither the code, a filter nor an event needs."""
    spec, given = program.spec, {str(name).strip().upper(): name for name in frame.columns}
    columns = spec.data.columns if spec.data and spec.data.columns else ()
    needed = (program.facts.read | reserved.EVENT_ITEMS) - {"DV", "MDV"}
    needed |= {condition.label for condition in spec.data.conditions} if spec.data else set()
    by_name = len(frame.columns) < len(columns) or not columns
    for column in columns or (Column("DV"),):
        present = [given[label] for label in column.labels if label in given]
        if present and column.name == "DV":
            frame = frame.fillna(dict.fromkeys(present, 0))
        elif by_name and not present and not column.dropped:
            if needed.intersection(column.labels) and column.name != "DV":
                raise InputError(f"the new data have no item {column.name}", "Add it as a column.")
            frame = frame.assign(**{column.name: 0.0})
    data = from_frame(frame, spec.data, events=spec.kinetics is not None)
    if absent := sorted(
        needed & (program.data.columns.keys() - data.columns.keys()) & (program.facts.read | {"ID"})
    ):
        raise InputError(f"the new data have no item {absent[0]}", "Add it as a column.")
    return replace(data, starts=np.array([0, data.n_rows])) if program.residual_etas else data


def next_program(compiled: Compiled, x: Floats) -> Program:
    """The program on data simulated at `x`, from those that it has now."""
    program = compiled.program
    whole, simulation = program.unabridged, program.spec.simulation
    assert simulation
    if program.spec.steps:
        check_estimable(program, program.carried(compiled.survey))
    listed = {item.name for table in program.spec.tables for item in table.items}
    own = reachability.only_simulated(program.code) - program.data.columns.keys()
    names = [key for name in sorted(own) for key in program.language.keys(name) if key in listed]
    template = program.subproblem.template if program.subproblem else program.all_data
    if simulation.rewind and program.subproblem:
        whole = Program(program.spec, template, program.subproblem).unabridged
    simulator = Simulator(whole, x, compiled.response, names)
    simulator.check()
    before = simulator.first()
    made = simulator.replicate(
        before.number + 1, replace(before, carry=None) if simulation.rewind else before
    )
    items = dict(made.items)
    if "MDV" in items:  # rows that estimation skips stay so
        items = {**items, "MDV": items["MDV"] + 100 * (template.columns["MDV"] >= 100)}
    data = with_items(program.all_data, items)
    if (undefined := (data.columns["MDV"] % 100 == 0) & ~np.isfinite(data.columns["DV"])).any():
        cause = f"in replicate {made.number}, a simulated observation is not a number"
        error = InputError(cause, "Guard the expression that gives it.", simulation.where)
        raise fault_at(data, int(undefined.argmax()), error)
    assert made.carry is not None
    variables = {name: made.variables[name] for name in names}
    return Program(program.spec, data, Subproblem(made.number, template, made.carry, variables))
