"""$SIMULATION BOOTSTRAP, which draws subjects with their observations and simulates nothing."""

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.base.errors import InputError
from nlmestep.control.spec import Simulation
from nlmestep.dataset.table import Dataset
from nlmestep.simulation.streams import SUBJECTS, seeded
from nlmestep.simulation.trial_values import SUM_TOLERANCE


def drawn_subjects(data: Dataset, simulation: Simulation, number: int) -> Ints:
    """Those of one subproblem, in the order of the data."""
    wanted, generator = simulation.resampling, seeded(simulation, number, SUBJECTS)
    assert wanted
    strata = _first_values(data, wanted.strata, simulation) if wanted.strata else np.zeros(data.n_subjects)
    members = [np.flatnonzero(strata == value) for value in np.unique(strata)]
    shares: Floats = np.array([len(own) for own in members]) / data.n_subjects
    if wanted.shares:
        given = _first_values(data, wanted.shares, simulation)
        shares = np.array([given[own[0]] for own in members])
        if (
            any(np.ptp(given[own]) for own in members)
            or shares.min() < 0
            or abs(shares.sum() - 1) > SUM_TOLERANCE
        ):
            cause = f"{wanted.shares} does not give the strata shares that sum to 1"
            raise InputError(cause, "Give every subject the share of its stratum.", simulation.where)
    # Rounding the running total makes the sizes add up.
    totals = np.round((wanted.size or data.n_subjects) * np.cumsum(shares) / shares.sum()).astype(int)
    chosen = []
    for own, size in zip(members, np.diff(totals, prepend=0), strict=True):
        if size > len(own) and not wanted.with_replacement:
            cause = f"NOREPLACE cannot draw {size} subjects from {len(own)}"
            raise InputError(cause, "Ask for fewer with BOOTSTRAP.", simulation.where)
        chosen.append(generator.choice(own, size, replace=wanted.with_replacement))
    return np.sort(np.concatenate(chosen))


def _first_values(data: Dataset, item: str, simulation: Simulation) -> Floats:
    if item not in data.columns:
        remedy = f"Name one of {', '.join(data.columns)}."
        raise InputError(f"the data have no item {item}", remedy, simulation.where)
    data.require(item, np.isin(np.arange(data.n_rows), data.starts))
    return data.columns[item][data.starts[:-1]]
