"""Bins of an independent variable that keep clusters of sampling times together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats

FEWEST = 10  # observations in a bin, for its outer percentiles to mean something

_MOST_BINS, _MOST_VALUES, _MOST_CUTS = 10, 16, 400


@dataclass(frozen=True, eq=False)
class Bin:
    """Observations of one stratum and kind."""

    stratum: str
    kind: str
    edges: tuple[float, float]
    rows: pd.DataFrame  # by data record

    @property
    def description(self) -> dict[str, Any]:
        start, end = self.edges
        return {
            "stratum": self.stratum,
            "from": start,
            "to": end,
            "x": self.rows["x"].median(),
            "n": len(self.rows),
        }


Bins = list[Bin]


def binned(rows: pd.DataFrame, given: int | Floats | None) -> Bins:
    """Each stratum has edges of its own, unless they are given."""
    found = []
    for (title, kind), stratum in rows.groupby(["stratum", "kind"], observed=True):
        values = stratum["x"].to_numpy()
        edges = given if isinstance(given, np.ndarray) else automatic_edges(values, given)
        for number, inside in stratum.groupby(bin_numbers(values, edges)):
            found.append(Bin(title, kind, (edges[number], edges[number + 1]), inside))
    return found


def automatic_edges(x: Floats, count: int | None = None) -> Floats:
    """The edges of `count` bins or fewer, from the least x to the greatest. Equal values share a bin.

    By default, a few distinct values that each have enough observations get a bin each. Otherwise
    the bins are those of least spread that hold enough. Spread is measured on the square root of
    x − min(x), because samples are usually densest at first, where the response changes fastest.
    """
    values, counts = np.unique(x, return_counts=True)
    if len(values) <= (count or _MOST_VALUES) and (count or counts.min() >= FEWEST):
        starts = np.arange(1, len(values))
    else:
        wanted = count or min(max(len(x) // (FEWEST + 3), 1), _MOST_BINS)
        least = max(len(x) // (4 * wanted), 1 if count else FEWEST)
        starts = _least_spread(np.sqrt(values - values[0]), counts, wanted, least)
    below, above = values[starts - 1], values[starts]
    middles = (below + above) / 2
    return np.concatenate([values[:1], np.where(middles > below, middles, above), values[-1:]])


def bin_numbers(x: Floats, edges: Floats) -> np.ndarray:
    """From 0, and −1 outside the edges. A bin holds its lower edge, and the last one its upper too."""
    numbers = np.searchsorted(edges[1:-1], x, side="right")
    return np.where((x >= edges[0]) & (x <= edges[-1]), numbers, -1)


def _least_spread(values: Floats, counts: np.ndarray, wanted: int, least: int) -> np.ndarray:
    """Where each bin but the first starts among the sorted values, by dynamic programming."""
    cuts = _candidates(values, counts)
    n, sums, squares = (np.concatenate([[0], np.cumsum(counts * values**power)])[cuts] for power in range(3))
    size = n - n[:, None]
    spread = squares - squares[:, None] - (sums - sums[:, None]) ** 2 / np.maximum(size, 1)
    spread[size < least] = np.inf
    best, choices = spread[0], []
    for _ in range(wanted - 1):
        totals = best[:, None] + spread
        if np.isinf(totals[:, -1].min()):
            break
        choices.append(totals.argmin(axis=0))
        best = totals.min(axis=0)
    chosen = [len(cuts) - 1]
    for choice in reversed(choices):
        chosen.append(choice[chosen[-1]])
    return cuts[chosen[:0:-1]]


def _candidates(values: Floats, counts: np.ndarray) -> np.ndarray:
    """The places where a bin may start or end: the widest gaps, and enough others to part any crowd."""
    widest = 1 + np.argsort(-np.diff(values), kind="stable")[:_MOST_CUTS]
    even = np.searchsorted(np.cumsum(counts), np.linspace(0, counts.sum(), _MOST_CUTS))
    return np.unique(np.concatenate([[0, len(values)], widest, even]))
