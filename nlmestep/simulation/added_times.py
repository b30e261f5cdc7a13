"""Data with further observations between their records."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nlmestep.base.arrays import Bools, Floats, Ints
from nlmestep.base.errors import InputError
from nlmestep.dataset.faults import fault_at
from nlmestep.dataset.items import on_rows, subjects_of, with_items
from nlmestep.dataset.spec import DOSE_ITEMS
from nlmestep.dataset.table import Dataset


@dataclass(frozen=True, eq=False)
class Refined:
    data: Dataset
    sources: Ints  # the record that each row is, or takes its covariates from
    added: Ints  # where each of the new observations is, in the order in which they were given


def with_times(data: Dataset, like: Bools, subjects: Ints, times: Floats) -> Refined:
    """Adds an observation for each of `subjects` and `times`, before any record at that time.

    It has the covariates of the next record, since those are in force on the way there. An item that is the
    same on all the rows `like`, such as CMT or DVID, has that value.
    """
    owners, own_times = subjects_of(data), data.columns["TIME"]
    if (backwards := (np.diff(own_times) < 0) & (np.diff(owners) == 0)).any():
        error = InputError("TIME starts again within a subject", "Give each period an ID of its own.")
        raise fault_at(data, int(backwards.argmax()) + 1, error)
    owners = np.concatenate([subjects, owners])
    order = np.lexsort((np.concatenate([times, own_times]), owners))
    is_added, owners = order < len(times), owners[order]
    sources = np.minimum(np.cumsum(~is_added) - ~is_added, data.starts[owners + 1] - 1)
    refined = on_rows(data, sources, np.searchsorted(owners, np.arange(data.n_subjects + 1)))
    shared = {name: values[like][0] for name, values in data.columns.items() if np.ptp(values[like]) == 0}
    # Under $PRED a dosing item may have values on the observations, and is then a covariate.
    zeros = [name for name in (*DOSE_ITEMS, "EVID", "MDV") if name in data.columns]
    if "EVID" not in data.columns or data.columns.get("AMT", own_times * 0)[like].any():
        zeros = [name for name in zeros if not data.columns[name][like].any()]
    given: Mapping[str, Floats | float] = {
        **{name: value for name, value in shared.items() if np.ptp(data.columns[name]) != 0 and name != "ID"},
        **dict.fromkeys(zeros, 0.0),
        **{name: data.columns[name][like][0] for name in ("CMT", "PCMT") if name in data.columns},
        "TIME": np.concatenate([times, own_times])[order],
    }
    items = {name: np.where(is_added, value, refined.columns[name]) for name, value in given.items()}
    return Refined(with_items(refined, items), sources, np.argsort(order)[: len(times)])
