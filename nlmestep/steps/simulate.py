"""simulate: new observations from a model, at its estimates or its initial values."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from nlmestep.base.errors import InputError, expect
from nlmestep.control.spec import Table, TableItem
from nlmestep.protocol.abilities import Replication, with_simulation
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
    hazard: str | None = None,
) -> pd.DataFrame:
    """Independent replicates of the data, with new etas and epsilons.

    Parameters
    ----------
    source : Fit or Problem
        The model, at a fit's estimates or at a problem's initial values.
    samples : int, default 1
        How many replicates to draw.
    seed : int, optional
        By default the seed of $SIMULATION, or else 0.
    items : str or iterable of str, optional
        Named as in $TABLE; DV is the simulated observation. By default they are ID, TIME, DV, MDV, the
        etas, and the table items of a control file with ONLYSIMULATION.
    data : DataFrame, optional
        Records to use in place of the model's own. They need no DV.
    progress : callable, optional
        Called as `progress(done, total)` after each replicate.
    hazard : str, optional
        The variable that holds the hazard, for events whose likelihood does not show it.

    Returns
    -------
    DataFrame
        The replicates one below another, each with every record in order, doses included. The first column,
        `replicate`, counts from 1.

    Examples
    --------
    >>> from nlmestep import InitStep, simulate
    >>> simulate(InitStep("controlfiles/theo_fo.ctl"), 10, seed=1, items="ID TIME DV").shape
    (1320, 4)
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
    replication = Replication(samples, seed, data, typed_ids=True, hazard=hazard)
    [frame], doubts = with_simulation(source.model).simulate(
        point, [Table((TableItem("IREP", "replicate"), *distinct(wanted)))], replication, progress
    )
    frame["replicate"] = frame["replicate"].astype(np.int64)
    frame.index = pd.RangeIndex(len(frame))
    return with_doubts(frame, doubts)


def _whole(name: str, value: Any, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}", f"Give a whole number of {least} or more.")
    return operator.index(value)
