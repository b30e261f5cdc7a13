"""Which observations a predictive check compares, in which bins, and under what correction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Literal

import numpy as np
import pandas as pd

from nlmestep.analyses.shared.observations import Observed, observed
from nlmestep.analyses.vpc.bins import FEWEST, automatic_edges, bin_numbers
from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.dataset.spec import DATE_ITEMS, Column, DataSpec
from nlmestep.models.from_spec import model_from_spec
from nlmestep.protocol.model import Model
from nlmestep.steps.results import Fit

_MOST_BINS = 200


@dataclass(frozen=True, eq=False)
class Design:
    rows: pd.DataFrame  # by data record, in the order of the bins: stratum, x, DV, lloq, scale, shift
    bins: pd.DataFrame  # stratum, from, to, x, n
    x: str
    endpoint: str | None
    model: Model  # what to simulate
    records: int  # of its data, doses included
    diagnostics: tuple[Diagnostic, ...]

    def corrected(self, values: Floats) -> Floats:
        """NaN for a value that is below the limit or is not a number."""
        lloq, scale, shift = self.rows[["lloq", "scale", "shift"]].to_numpy().T
        return np.where(np.isfinite(values) & (values >= lloq), values * scale + shift, np.nan)

    def quantiles(self, values: Floats, shares: Floats) -> Floats:
        """From studies × rows, studies × (bins · shares), interpolated as NumPy and R do by default."""
        found = []
        for block in np.split(self.corrected(values), np.cumsum(self.bins["n"].to_numpy())[:-1], axis=1):
            ordered = np.sort(block, axis=1)  # NaN comes last
            places = np.maximum(np.isfinite(block).sum(axis=1) - 1, 0)[:, None] * shares
            below, above = (
                np.take_along_axis(ordered, end(places).astype(int), 1) for end in (np.floor, np.ceil)
            )
            found.append(below + (above - below) * (places % 1))
        return np.hstack(found)


def design_of(
    fit: Fit,
    x: str | None,
    bins: int | Sequence[float] | None,
    stratify: str | Sequence[str] | None,
    predcorr: bool | Literal["additive"],
    lloq: float | str | None,
) -> Design:
    if predcorr not in (False, True, "additive"):
        raise InputError(f"there is no prediction correction {predcorr!r}", 'Give True, False or "additive".')
    seen, given, limits = check_options(fit, x, bins, stratify, lloq)
    rows = seen.rows.assign(lloq=limits, scale=1.0, shift=0.0)
    if predcorr is True and (rows["PRED"] < 0).any():
        remedy = 'For a logarithm or another signed response, use --predcorr-additive or predcorr="additive".'
        raise InputError("some PRED is negative, so values cannot be scaled by it", remedy)
    reasons = {
        "are below the limit of quantification, as are some simulated values": rows["DV"] < rows["lloq"],
        f"have no value of {seen.x}": ~np.isfinite(rows["x"]),
        "have a PRED that cannot correct them": bool(predcorr)
        & (~np.isfinite(rows["PRED"]) | (rows["PRED"] == 0) & (predcorr is True)),
    }
    if isinstance(given, np.ndarray):
        reasons["lie outside the edges of the bins"] = (rows["x"] < given[0]) | (rows["x"] > given[-1])
    rows = rows[~np.any(list(reasons.values()), axis=0)]
    left_out = "; ".join(f"{lost.sum()} {reason}" for reason, lost in reasons.items() if lost.any())
    if rows.empty:
        raise InputError(f"no observation is left to check: {left_out}", "Change the options.")

    members, described = [], []
    for title, stratum in rows.groupby("stratum", observed=True):
        values = stratum["x"].to_numpy()
        edges = given if isinstance(given, np.ndarray) else automatic_edges(values, given)
        for number, inside in stratum.groupby(bin_numbers(values, edges)):
            members.append(_with_correction(inside, predcorr))
            described.append((title, edges[number], edges[number + 1], inside["x"].median(), len(inside)))
    table = pd.DataFrame(described, columns=["stratum", "from", "to", "x", "n"])
    doubts = _doubts(seen, table, left_out, lloq is not None)
    return Design(
        pd.concat(members),
        table,
        seen.x,
        seen.endpoint,
        _simulated_model(fit, seen),
        len(seen.records),
        tuple(doubts),
    )


def check_options(
    fit: Fit,
    x: str | None,
    bins: int | Sequence[float] | None,
    stratify: str | Sequence[str] | None,
    lloq: float | str | None,
) -> tuple[Observed, int | Floats | None, float | pd.Series]:
    """The observations, the bins and the limits, after the refusals that do not depend on the estimates."""
    given, seen = _checked(bins), observed(fit, x=x, stratify=stratify)
    return seen, given, _limits(fit, seen, lloq)


def _checked(bins: int | Sequence[float] | None) -> int | Floats | None:
    if bins is None:
        return None
    if isinstance(bins, Integral) and 1 <= int(bins) <= _MOST_BINS:
        return int(bins)
    if np.ndim(bins) == 1 and np.asarray(bins).dtype.kind in "iuf":
        edges = np.asarray(bins, dtype=float)
        if 2 <= len(edges) <= _MOST_BINS + 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all():
            return edges
    raise InputError(
        f"the bins are {bins}", f"Give a number of bins from 1 to {_MOST_BINS}, or rising edges."
    )


def _limits(fit: Fit, seen: Observed, lloq: float | str | None) -> float | pd.Series:
    if lloq is None:
        return -np.inf
    if isinstance(lloq, str):
        return observed(fit, x=lloq).rows["x"].fillna(-np.inf)
    if not isinstance(lloq, Real) or not np.isfinite(lloq):
        raise InputError(f"the limit of quantification is {lloq}", "Give a number, or the name of an item.")
    if seen.endpoint:
        remedy = "Name a data item or a variable of the code that holds each observation's limit."
        raise InputError(f"one limit of quantification cannot serve every {seen.endpoint}", remedy)
    return float(lloq)


def _simulated_model(fit: Fit, seen: Observed) -> Model:
    """With MDV=1 on the likelihood rows, for which most control files have no way to simulate."""
    spec = fit.problem.spec
    if not (seen.left_out and spec.data):
        return fit.model
    records = seen.records.drop(columns=list(DATE_ITEMS), errors="ignore")
    records = records.assign(MDV=np.where(records.index.isin(seen.rows.index), 0.0, 1.0))
    known = {column.name: column for column in spec.data.columns if not column.dropped}
    # The records are already filtered and their times translated, which must not happen twice.
    data = DataSpec(spec.data.path, spec.data.where, tuple(known.get(name, Column(name)) for name in records))
    return model_from_spec(replace(spec, data=data), records, fit.model.threads)[0]


def _with_correction(rows: pd.DataFrame, predcorr: bool | str) -> pd.DataFrame:
    typical = rows["PRED"].median()
    if predcorr == "additive":
        return rows.assign(shift=typical - rows["PRED"])
    return rows.assign(scale=typical / rows["PRED"]) if predcorr else rows


def _doubts(seen: Observed, bins: pd.DataFrame, left_out: str, has_limit: bool) -> list[Diagnostic]:
    doubts = []
    if seen.left_out:
        message = (
            f"{seen.left_out} observations are left out, since the model gives their likelihood and no "
            "prediction, so nothing here checks how often such observations occur. "
        )
        message += (
            "Simulated values below the limit are left out to match."
            if has_limit
            else "If they are censored, the other observations look too high: give the limit as lloq."
        )
        doubts.append(Diagnostic("vpc-likelihood-rows", message))
    if left_out:
        doubts.append(
            Diagnostic(
                "vpc-left-out", f"Some observations are left out: {left_out}. The check says nothing of them."
            )
        )
    if sparse := int((bins["n"] < FEWEST).sum()):
        message = f"{sparse} bins have under {FEWEST} observations, which show little. Use fewer."
        doubts.append(Diagnostic("vpc-sparse-bins", message))
    return doubts
