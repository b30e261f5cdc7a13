"""Simulated records: all of them in one frame, or the design's own columns a replicate at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from nlmestep.analyses.scenarios.study import Study, StudyRequest
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.control.spec import Table, TableItem
from nlmestep.dataset.items import synonyms
from nlmestep.simulation.replicates import Replicates
from nlmestep.steps.results import Fit
from nlmestep.steps.tab import distinct, named_items


def all_records(
    request: StudyRequest,
    items: str | Iterable[str] | None,
    data: pd.DataFrame | None,
    progress: Callable[[int, int], None] | None,
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    source, model = request.source, request.model
    spec = source.problem.spec if isinstance(source, Fit) else source.spec
    if items is None:
        tables = spec.tables if spec.simulation and spec.simulation.only else ()
        wanted = [
            *named_items(model.default_items(None)),
            *(item for table in tables for item in table.items),
        ]
    else:
        wanted = named_items(items)
    replication, doubts = request.replication(data)
    table = Table((TableItem("IREP", "replicate"), *distinct(wanted)))
    [frame], notes = model.simulate(request.point, [table], replication, progress)
    frame["replicate"] = frame["replicate"].astype(np.int64)
    frame.index = pd.RangeIndex(len(frame))
    return frame, doubts + notes


class DesignRecords:
    """`replicate`, the design's columns, PRED, DV and further items."""

    def __init__(self, study: Study, items: Sequence[str]) -> None:
        self._study, self._items = study, distinct(named_items(["PRED", "DV", *items]))
        self._replicates = Replicates(study.setting, [item.name for item in self._items])
        if unknown := [item.header for item in self._items if item.name not in self._replicates.names]:
            reasons = (doubt.message for doubt in self.diagnostics if doubt.code == "table-item-skipped")
            raise InputError(f"{', '.join(unknown)} cannot be simulated", " ".join(reasons))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return self._replicates.diagnostics

    def each(self, design: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """`design` is the study's, as it is to be shown. Columns that are simulated are replaced."""
        shown, data = {"REPLICATE", *(item.name for item in self._items)}, self._study.setting.program.data
        kept = design.loc[:, [str(name).upper() not in shown for name in design.columns]]
        changing = {
            *self._replicates.changing,
            *(synonyms(data, "TIME") if self._replicates.has_own_rows else ()),
        }
        for made in self._replicates.each(self._study.request.model.threads):
            frame = kept.iloc[made.records].reset_index(drop=True)
            for name in (name for name in kept if str(name).upper() in changing):
                frame[name] = made.columns[str(name).upper()]
            for name in sorted(
                changing - shown - {*synonyms(data, "DV"), *(str(name).upper() for name in kept)}
            ):
                frame[name] = made.columns[name]
            frame.insert(0, "replicate", made.number)
            yield frame.assign(**{item.header: made.columns[item.name] for item in self._items})
