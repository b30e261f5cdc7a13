"""Finds the values that a discrete observation can take: those whose chances sum to 1 on every row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from nlmestep.base.arrays import Bools, Floats
from nlmestep.simulation.probe import Probe
from nlmestep.simulation.trial_values import ROUNDING, SUM_TOLERANCE

_MOST_CATEGORIES = 50  # more values than this can only be a count
_UNSEEN = 10  # how many categories beyond the highest observed one are tried
# The first and the last category must reach this chance somewhere, or a count's fading tail would pass.
_REAL_CHANCE = 1e-4


@dataclass(frozen=True)
class Categories:
    values: tuple[float, ...]
    is_count: bool = False  # then they go on upwards from the only value
    merged: Mapping[float, float] = field(default_factory=dict)  # observed values that count as another


class Chances:
    """Of each value that DV might take, on the `rows` that have a likelihood."""

    def __init__(self, probe: Probe, rows: Bools) -> None:
        self._dv = probe.program.data.columns["DV"]
        seen = np.unique(self._dv[rows & np.isfinite(self._dv)])
        ends = np.clip([seen.min(initial=0), seen.max(initial=0)], -_MOST_CATEGORIES, _MOST_CATEGORIES)
        whole = np.arange(np.floor(ends[0]), np.floor(ends[1]) + _UNSEEN + 1)
        self._tried = np.union1d(whole, seen if len(seen) <= _MOST_CATEGORIES else [])
        self._chances = probe.look(tried=self._tried.tolist()).chances
        self._count_totals = cache(lambda first: probe.look(count_from=first).count_totals)
        self._has_factorial = "GAMLN" in probe.program.facts.read

    def categories(self, rows: Bools) -> Categories | None:
        """None unless exactly one set of values suits all these rows."""
        rows = rows & ~np.isnan(self._chances[:, 0])
        if not rows.any():
            return None
        seen = np.unique(np.nan_to_num(self._dv[rows]))
        exact = self._finite(self._chances[rows], seen, 10 * ROUNDING)
        if exact and not (self._has_factorial and len(exact.values) > 2):
            return exact
        return self._count(rows, seen) or exact or self._finite(self._chances[rows], seen, SUM_TOLERANCE)

    def sums(self, rows: Bools) -> Floats:
        """Over the values that these rows have."""
        return self._chances[rows][:, np.isin(self._tried, self._dv[rows])].sum(axis=1)

    def _count(self, rows: Bools, seen: Floats) -> Categories | None:
        if (seen % 1 != 0).any() or seen[0] < 0:
            return None
        for first in (0.0, 1.0) if seen[0] > 0 else (0.0,):  # a count that is truncated at zero starts at 1
            if (abs(self._count_totals(first)[rows] - 1) <= SUM_TOLERANCE).all():
                return Categories((first,), is_count=True)
        return None

    def _finite(self, chances: Floats, seen: Floats, tolerance: float) -> Categories | None:
        tried, whole = self._tried, np.flatnonzero(self._tried % 1 == 0)
        is_real, is_valid = chances.max(axis=0) > _REAL_CHANCE, chances.min(axis=0) >= -ROUNDING
        is_real |= np.isin(tried, seen) & (tolerance >= SUM_TOLERANCE)
        whole = whole[tried[whole] >= min(seen[0], 0)]
        ranges = (tuple(whole[i:j]) for i in range(len(whole)) for j in range(i + 2, len(whole) + 1))
        fitting = []
        for places in map(list, {tuple(np.flatnonzero(np.isin(tried, seen))), *ranges}):
            if len(places) < 2 or not (is_real[[places[0], places[-1]]].all() and is_valid[places].all()):
                continue
            # One row rules most sets out, and costs less than all of them.
            if all(
                (abs(some[:, places].sum(axis=1) - 1) <= tolerance).all() for some in (chances[:1], chances)
            ):
                fitting.append((-np.isin(seen, tried[places]).sum(), len(places), places))
        fitting.sort()
        if not fitting or (len(fitting) > 1 and fitting[0][:2] == fitting[1][:2]):
            return None
        places, merged = fitting[0][2], {}
        # One value throughout is the filler of a template, which need not be a category.
        for value in np.setdiff1d(seen, tried[places]).tolist() if len(seen) > 1 else ():
            own = chances[:, tried == value]
            twins = [place for place in places if own.size and np.array_equal(chances[:, place], own[:, 0])]
            if not twins:
                return None
            merged[value] = float(tried[twins[-1]])
        return Categories(tuple(tried[places].tolist()), merged=merged)
