"""simulate: new observations from a model, at its estimates or its initial values."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from nlmestep.base.errors import InputError, expect
from nlmestep.control.spec import Table
from nlmestep.protocol.abilities import (
    Replication,
    with_simulation,
)
from nlmestep.steps.results import Fit, Problem
from nlmestep.steps.tab import distinct, named_items, with_doubts


def simulate(
    source: Fit | Problem,
    samples: int = 1,
    *,
    seed: int | None = None,
    items: str | Iterable[str] | None = None,
    data: pd.DataFrame | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """`samples` independent replicates of the data, with new etas and epsilons, one below another.

    The first column, `replicate`, counts from 1. Each replicate has every record in order, doses included.
    `items` are named as in $TABLE; DV is the simulated observation. By default they are ID, TIME, DV, MDV,
    the etas, and the table items of a control file with ONLYSIMULATION. `data` replaces the records, and
    needs no DV. Without a `seed`, that of $SIMULATION is used, or else 0. `progress(done, total)` is called
    after each replicate.
    """
    expect(source, Fit | Problem, "InitStep or EstStep")
    if data is not None and not isinstance(data, pd.DataFrame):
        raise InputError(f"data is a {type(data).__name__}", "Give a pandas DataFrame.")
    samples, seed = _whole("samples", samples, 1), None if seed is None else _whole("seed", seed, 0)
    spec, point = (
        (source.problem.spec, source.point) if isinstance(source, Fit) else (source.spec, source.start)
    )
    if items is None:
        tables = spec.tables if spec.simulation and spec.simulation.only else ()
        listed = [item for table in tables for item in table.items]
        wanted = [*named_items(with_simulation(source.model).default_items(None)), *listed]
    else:
        wanted = named_items(items)
    replication = Replication(samples, seed, data)
    [frame], doubts = with_simulation(source.model).simulate(
        point, [Table(distinct(wanted))], replication, progress
    )
    frame.insert(0, "replicate", np.repeat(np.arange(1, samples + 1), len(frame) // samples))
    return with_doubts(frame, doubts)


def _whole(name: str, value: Any, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}", f"Give a whole number of {least} or more.")
    return operator.index(value)
