"""A fit's observations beside their predictions, and the parts that its data items play in a plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nlmestep.base.errors import InputError, expect
from nlmestep.compiler import analysis
from nlmestep.control.spec import Table
from nlmestep.control.syntax import If
from nlmestep.dataset.spec import DATE_ITEMS, DOSE_ITEMS
from nlmestep.protocol.abilities import Tables, id_labels, unit_values, with_tables
from nlmestep.steps.results import Fit
from nlmestep.steps.tab import distinct, named_items

MOST_STRATA = 24

# By custom, the likeliest first.
_ENDPOINT_ITEMS = ("DVID", "YTYPE", "DVTYPE", "FREMTYPE", "CMT", "FLAG", "FLG", "TYPE")
_MOST_ENDPOINTS = 12
_FEWEST_TO_COUNT = 6  # subjects, whose values would rise by chance once in 6! = 720 studies
_BOOKKEEPING = frozenset(
    {
        "ID",
        "L1",
        "L2",
        "DV",
        "MDV",
        "EVID",
        "PCMT",
        "CALL",
        "CONT",
        *DOSE_ITEMS,
        *DATE_ITEMS,
        *_ENDPOINT_ITEMS,
    }
    | {"NUM", "ROW", "LINE", "SID", "SUBJ", "USUBJID", "LNDV", "LDV", "ODV", "BLQ", "BQL", "CENS", "LLOQ"}
)
_TIMES = ("TIME", "TAD", "TAFD")


@dataclass(frozen=True, eq=False)
class Observed:
    fit: Fit
    # By data record from 0: subject, ID, x, DV, PRED, residual and stratum. With etas there are IPRED, IWRES
    # and, if asked for, NPDE. There is TAD if it tells more than the time does.
    rows: pd.DataFrame
    x: str
    residual: str  # CWRES, WRES without etas, or RES for least squares
    endpoint: str | None  # the item that tells several apart
    left_out: int  # the observations whose Y is a likelihood
    records: pd.DataFrame  # every data item on every record, doses included

    @property
    def is_time(self) -> bool:
        return self.x == "TIME"

    def against_time(self) -> Observed:
        return replace(self, x="TIME", rows=self.rows.assign(x=self.records["TIME"]))

    @cached_property
    def strata(self) -> dict[str, pd.DataFrame]:
        return {str(title): rows for title, rows in self.rows.groupby("stratum", observed=True)}


def _data_items(fit: Fit) -> list[str]:
    return fit.model.data_items if isinstance(fit.model, Tables) else []


def has_predictions(fit: Fit) -> bool:
    return "DV" in _data_items(fit) and fit.step.response == "prediction"


def covariate_items(fit: Fit) -> list[str]:
    """The data items whose first value differs between subjects, except those that keep the books."""
    read = analysis.read_in(sum((record.code for record in fit.problem.spec.code.values()), ()))
    names = [name for name in _data_items(fit) if name not in _BOOKKEEPING and name not in _TIMES]
    values = {name: pd.Series(unit_values(fit.model, name)) for name in names}
    return [name for name, own in values.items() if own.nunique() > 1 and (name in read or not _counts(own))]


def _counts(values: pd.Series) -> bool:
    """Whether these whole numbers rise from each subject to the next, as a row or subject number does."""
    return len(values) >= _FEWEST_TO_COUNT and bool((values % 1 == 0).all() and (values.diff()[1:] > 0).all())


def observed(
    fit: Fit, *, x: str | None = None, stratify: str | Sequence[str] | None = None, npde: bool = False
) -> Observed:
    """The rows with MDV=0 that have a prediction. `x` and `stratify` name table items.

    By default x is TIME, or else the item that varies most within subjects, or else PRED. An item
    that tells endpoints apart, such as DVID or CMT, makes strata whether or not it is asked for.
    """
    expect(fit, Fit, "EstStep")
    if not has_predictions(fit):
        remedy = "This needs $PRED, $ERROR or a MixedModel whose Y is the prediction of DV."
        raise InputError("this model gives no predictions of its observations", remedy)
    items = _data_items(fit)
    by = [item.name for item in named_items(stratify or [])]
    asked = [item.name for item in named_items([x] if x else [])]
    has_etas = fit.findings.individuals is not None
    residual = "CWRES" if has_etas else "RES" if fit.model.method == "ls" else "WRES"
    residual += "I" * (residual == "CWRES" and residual in items)  # a data item would hide it
    residuals = {"residual": residual} | ({"IWRES": "CIWRESI"} if has_etas else {})
    residuals |= {"NPDE": "NPDE"} if npde and has_etas and "NPDE" not in items else {}
    computed = ["PRED", "TAD", "F_FLAG", "MDVRES", *residuals.values(), *["CIPREDI"] * has_etas]
    table = _tabulate(fit, [*items, *computed, *asked, *by])
    if unknown := [name for name in (*asked, *by) if name not in table]:
        remedy = f"Name a variable of the code, PRED, or one of {', '.join(items)}."
        raise InputError(f"there is no item called {unknown[0]}", remedy)

    ids = table["ID"] if "ID" in table else pd.Series(1.0, table.index)
    subjects, is_observed = (ids.diff() != 0).cumsum(), table["MDV"] == 0
    is_flagged, is_waived = (is_observed & (table.get(name, 0) != 0) for name in ("F_FLAG", "MDVRES"))
    # A table has zeros for the residuals of these rows, which are no residuals at all.
    is_void = is_waived | (is_flagged & ~is_waived).groupby(subjects).transform("any")
    kept = table[is_observed & ~is_flagged]
    if kept.empty:
        remedy = "This needs observations that are modelled with F_FLAG=0."
        raise InputError("the model gives the likelihood of every observation, and predicts none", remedy)
    endpoint = _endpoint(fit, kept[items], subjects)
    by = list(dict.fromkeys([endpoint, *by] if endpoint else by))
    x = asked[0] if asked else _independent(kept, subjects, items)
    rows = kept[["DV", "PRED"]].assign(
        subject=subjects,
        ID=ids.map(typed) if (typed := id_labels(fit.model)) else ids,
        x=kept[x],
        stratum=_strata(kept, by),
        **({"IPRED": kept["CIPREDI"]} if has_etas else {}),
        **{column: kept[name].mask(is_void) for column, name in residuals.items() if name in kept},
        **({"TAD": kept["TAD"]} if _has_later_doses(kept) else {}),
    )
    return Observed(fit, rows, x, residual, endpoint, int(is_observed.sum()) - len(kept), table[items])


def _has_later_doses(kept: pd.DataFrame) -> bool:
    """Whether samples follow doses given at different times, so that TAD is not TIME by another name."""
    return "TAD" in kept and "TIME" in kept and not np.allclose(kept["TIME"], kept["TAD"])


def _tabulate(fit: Fit, names: list[str]) -> pd.DataFrame:
    """With conditional modes even after FO without POSTHOC. Names that the model lacks are left out."""
    model, individuals = fit.model, fit.findings.individuals
    if individuals and not individuals.estimated:
        model = model.for_step(replace(fit.step, posthoc=True))
    [table], _ = with_tables(model).tabulate(fit.point, [Table(distinct(named_items(names)))])
    return table


def _endpoint(fit: Fit, kept: pd.DataFrame, subjects: pd.Series) -> str | None:
    """An item with a customary name, or one that chooses among formulas for Y within a subject."""
    tested = {
        name
        for record in fit.problem.spec.code.values()
        for statement in analysis.statements(record.code)
        if isinstance(statement, If)
        for arm in statement.arms
        if {"Y", "IPRED"} & analysis.assigned_in(arm.body).keys()
        for name in analysis.names_in(arm.condition)
    }
    own = [name for name in kept if name in tested and name not in _BOOKKEEPING and name not in _TIMES]
    switches = [name for name in own if kept[name].groupby(subjects).nunique().max() > 1]
    names = [name for name in (*_ENDPOINT_ITEMS, *switches) if name in kept]
    return next((name for name in names if 1 < kept[name].nunique() <= _MOST_ENDPOINTS), None)


def _independent(kept: pd.DataFrame, subjects: pd.Series, items: list[str]) -> str:
    if "TIME" in items and kept["TIME"].nunique() > 1:
        return "TIME"
    candidates = kept[[name for name in items if name not in _BOOKKEEPING]].dropna(axis="columns")
    variety = candidates.groupby(subjects).nunique().mean()
    return str(variety.idxmax()) if variety.max() > 1 else "PRED"


def _strata(kept: pd.DataFrame, by: list[str]) -> pd.Categorical:
    """Titles such as `CMT 2, SEX 1`, in the order of the values."""
    if not by:
        return pd.Categorical([""] * len(kept))
    groups = kept.groupby(by, dropna=False)
    if groups.ngroups > MOST_STRATA:
        remedy = f"Stratify by an item with {MOST_STRATA} values or fewer; the code may define one."
        raise InputError(f"the values of {' and '.join(by)} make {groups.ngroups} strata", remedy)
    keys = groups.size().index.to_frame().to_numpy()
    titles = [", ".join(f"{name} {value:.15g}" for name, value in zip(by, key, strict=True)) for key in keys]
    return pd.Categorical.from_codes(np.asarray(groups.ngroup()), titles)
