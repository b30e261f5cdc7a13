"""Numbers in the data that may not be what the model takes them for."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic
from nlmestep.base.wording import listed

# What surveys write for "no answer", "refused" and the like, by their number of digits: 9, 97, 888, 9999.
_CODES = [
    [9 * ones - k for k in range(4 if ones > 1 else 3)] + [6 * ones, 7 * ones, 8 * ones] * (ones > 1)
    for ones in (int("1" * digits) for digits in range(1, 9))
]
_APART = 3.0  # the gap between a code and the nearest real value, in standard deviations of the real values
_FEW = 7  # values, the most that rating scales commonly have


def missing_value_codes(names: Sequence[str], values: Floats) -> Iterator[Diagnostic]:
    found: dict[float, list[str]] = {}
    for name, column in zip(names, values.T, strict=True):
        for code in _codes_in(column[~np.isnan(column)]):
            found.setdefault(code, []).append(name)
    for code, columns in found.items():
        count = int((values[:, np.isin(names, columns)] == code).sum())
        yield Diagnostic(
            "missing-value-code",
            f"{code:.0f} occurs {count} time(s) in {listed(columns)}, far from all other values, and was "
            f"fitted as data. If it means a missing value, add MISDAT={code:.0f} to $DATA, or make it NaN.",
        )


def _codes_in(column: Floats) -> list[float]:
    """Long codes are set aside first, since they would hide the short ones."""
    found: list[float] = []
    if not len(column) or not any(abs(end) >= 7 and end.is_integer() for end in (column.min(), column.max())):
        return found
    for codes in reversed(_CODES):
        suspect = np.isin(abs(column), codes)
        rest = column[~suspect]
        if not suspect.any() or len(rest) < 2 or rest.min() == rest.max():
            continue
        gaps = np.maximum(rest.min() - column, column - rest.max())
        far = suspect & (gaps > _APART * rest.std())
        found += np.unique(column[far]).tolist()
        column = column[~far]
    return found


def few_categories(names: Sequence[str], values: Floats, continuous: Collection[str]) -> Iterator[Diagnostic]:
    few = []
    for name, column in zip(names, values.T, strict=True):
        seen = column[~np.isnan(column)]
        if name in continuous and (seen == seen.round()).all() and len(np.unique(seen)) <= _FEW:
            few.append(name)
    if few:
        yield Diagnostic(
            "few-categories",
            f"These take at most {_FEW} whole values, and were fitted as continuous: {listed(few)}. That "
            "understates loadings and correlations, the more so below five values. If they are ratings or "
            "binary, name them in ORDERED=.",
        )


def similar_label(label: str, labels: Sequence[str]) -> str | None:
    others = {
        other.casefold(): other for other in labels if other != label and not any(map(str.isdigit, other))
    }
    return next((others[near] for near in get_close_matches(label.casefold(), others, 1, cutoff=0.8)), None)


def similar_groups(labels: Sequence[str]) -> Iterator[Diagnostic]:
    first: dict[str, str] = {}
    for label in labels:
        if (other := first.setdefault(label.casefold(), label)) != label:
            message = f"{other} and {label} were fitted as two groups. If they are one, spell them alike."
            yield Diagnostic("similar-groups", message)
