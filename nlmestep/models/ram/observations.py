"""From a user's DataFrame to checked samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats, Ints
from nlmestep.base.errors import Diagnostic, InputError, Location
from nlmestep.models.ram.doubtful_values import missing_value_codes
from nlmestep.models.ram.sample import Sample


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that a model uses. They are its units, in the order of the data."""

    names: Sequence[str]
    values: Floats
    groups: Ints
    labels: tuple[str, ...]  # of the groups, in the order of their first rows
    frame: pd.DataFrame  # as it was given
    places: Ints  # of these rows in the frame
    where: Location | None

    def samples(self) -> tuple[Sample, ...]:
        members = (np.flatnonzero(self.groups == group) for group in range(len(self.labels)))
        return tuple(
            Sample.of_rows(label, self.values[units], units, self.names, self.where)
            for label, units in zip(self.labels, members, strict=True)
        )

    def take(self, units: Ints) -> Rows:
        return replace(self, values=self.values[units], groups=self.groups[units], places=self.places[units])

    def column(self, name: str) -> Floats:
        """Text is numbered from 1 in the order of its appearance."""
        require_columns(self.frame, [name], self.where)
        column = self.frame[name]
        numbers = column if pd.api.types.is_numeric_dtype(column) else pd.factorize(column)[0] + 1
        return np.asarray(numbers, dtype=float)[self.places]


def read_rows(
    frame: pd.DataFrame,
    names: Sequence[str],
    covariates: Sequence[str],
    *,
    group: str | None,
    fiml: bool,
    where: Location | None,
) -> tuple[Rows, list[Diagnostic]]:
    if frame.size and frame.index.equals(frame.columns):
        raise InputError("the data are a covariance matrix with no N", "Give the number of rows as n.", where)
    values = _numbers(frame, names, where)
    groups, labels = _groups(frame, group, where)
    missing = np.isnan(values)
    reasons: list[tuple[Any, str, str]] = [(groups < 0, f"no value of {group}", "Fill it in to keep them.")]
    if fiml:
        lacking = missing[:, np.isin(names, covariates)].any(axis=1)
        remedy = "State the covariates' variances and covariances with ~~ to keep them."
        reasons.append((missing.all(axis=1), "no value at all", "They hold no information."))
        reasons.append((lacking, "a missing covariate", remedy))
    else:
        reasons.append((missing.any(axis=1), "missing values", "MISSING=FIML keeps them."))
    kept, diagnostics = np.ones(len(values), dtype=bool), []
    for dropped, reason, remedy in reasons:
        if count := int((kept & dropped).sum()):
            message = f"{count} of the {len(values)} rows were dropped for having {reason}. {remedy}"
            diagnostics.append(Diagnostic("rows-dropped", message))
        kept &= ~dropped
    diagnostics += missing_value_codes(names, values[kept])
    return Rows(names, values[kept], groups[kept], labels, frame, np.flatnonzero(kept), where), diagnostics


def read_covariances(frame: pd.DataFrame, names: Sequence[str], n: int, where: Location | None) -> Sample:
    """From a labelled matrix, full or with one triangle blank."""
    if not isinstance(n, int | np.integer) or n <= len(names):
        raise InputError(f"N is {n}", f"Give a whole number above the {len(names)} variables.", where)
    if isinstance(frame.index, pd.RangeIndex) and len(frame) == frame.shape[1]:
        frame = frame.set_axis(frame.columns)
    if not frame.index.is_unique or set(frame.index) != set(frame.columns):
        raise InputError(
            "the rows and columns of the matrix do not name the same variables",
            "Label both alike, or leave out N if the data are rows.",
            where,
        )
    require_columns(frame, names, where)
    matrix = _numbers(frame.loc[list(names)], names, where)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    scale = np.sqrt(abs(np.outer(np.diag(matrix), np.diag(matrix))))
    for faulty, fault in (
        (np.isnan(matrix), "incomplete"),
        (abs(matrix - matrix.T) > 1e-8 * scale, "not symmetric"),
    ):
        if faulty.any():
            i, j = np.argwhere(faulty)[0]
            raise InputError(
                f"the matrix is {fault} at {names[i]}, {names[j]}",
                "Give both triangles alike, or leave one of them blank.",
                where,
            )
    return Sample.of_matrix((matrix + matrix.T) / 2, int(n), names, where)


def require_columns(frame: pd.DataFrame, names: Sequence[str], where: Location | None) -> None:
    columns = [str(column) for column in frame.columns]
    for name in names:
        if columns.count(name) > 1:
            raise InputError(f"the data have several columns called {name}", "Rename them.", where)
        if name not in frame.columns:
            by_fold = {column.lower(): column for column in columns}
            near = get_close_matches(name.lower(), by_fold, n=1)
            hint = f"Did you mean {by_fold[near[0]]}? " if near else ""
            raise InputError(
                f"the variable {name} is not in the data",
                f"{hint}Case matters, and a latent variable must be declared as one.",
                where,
            )


def _numbers(frame: pd.DataFrame, names: Sequence[str], where: Location | None) -> Floats:
    require_columns(frame, names, where)
    values = np.empty((len(frame), len(names)))
    for index, name in enumerate(names):
        column = frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mMc":
            raise InputError(f"{name} is of the type {column.dtype}", "Convert it to numbers.", where)
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
        numbers = column if plain else pd.to_numeric(column, errors="coerce").astype(float)
        values[:, index] = numbers.to_numpy()
        faulty = np.isinf(values[:, index]) if plain else ~np.isfinite(values[:, index]) & column.notna()
        if faulty.any():
            row = int(np.argmax(faulty))
            raise InputError(
                f"{name} holds {column.iloc[row]}, which is not a finite number, at row {frame.index[row]}",
                "Only continuous variables can be modelled. Leave a missing value empty.",
                where,
            )
    return values


def _groups(frame: pd.DataFrame, group: str | None, where: Location | None) -> tuple[Ints, tuple[str, ...]]:
    if group is None:
        return np.zeros(len(frame), dtype=np.int64), ("",)
    require_columns(frame, [group], where)
    codes, levels = pd.factorize(frame[group])
    if not len(levels):
        raise InputError(f"the column {group} is empty", "Name another for the groups.", where)
    return codes, tuple(f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels)
