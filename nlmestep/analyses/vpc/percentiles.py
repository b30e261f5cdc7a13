"""Percentiles of continuous observations, bin by bin."""

from typing import Literal

import numpy as np
import pandas as pd

from nlmestep.analyses.vpc.bins import Bin, Bins
from nlmestep.analyses.vpc.studies import Outcomes
from nlmestep.base.arrays import Floats

_MOST_POINTS = 3000


class Percentiles:
    """A censored value counts as its limit, so that it keeps its rank; or with `truncates` it is left out."""

    def __init__(
        self, bins: Bins, percentiles: Floats, predcorr: bool | Literal["additive"], *, truncates: bool
    ) -> None:
        self._bins = [cell for cell in bins if cell.kind == "continuous"]
        self._shares, self._predcorr, self._truncates = percentiles / 100, predcorr, truncates
        self.cells = pd.DataFrame(
            [cell.description | {"percentile": float(p)} for cell in self._bins for p in percentiles],
            columns=["stratum", "from", "to", "x", "n", "percentile"],
        )

    def of(self, outcomes: Outcomes) -> Floats:
        """Studies × cells, interpolated as NumPy and R do by default."""
        found = [np.empty((len(outcomes.values), 0))]
        for cell in self._bins:
            ordered = np.sort(self._corrected(cell, outcomes), axis=1)  # NaN comes last
            places = np.maximum(np.isfinite(ordered).sum(axis=1) - 1, 0)[:, None] * self._shares
            below, above = (
                np.take_along_axis(ordered, end(places).astype(int), 1) for end in (np.floor, np.ceil)
            )
            found.append(below + (above - below) * (places % 1))
        return np.hstack(found)

    def counts(self, observed: Outcomes) -> np.ndarray:
        """For each cell, how many observations its percentile is taken from."""
        counts = [np.isfinite(self._corrected(cell, observed)).sum() for cell in self._bins]
        return np.repeat(np.array(counts, dtype=int), len(self._shares))

    def points(self, observed: Outcomes) -> pd.DataFrame:
        """The quantified observations, thinned at random, since a stride could match the design's."""
        points = [
            (cell.stratum, x, y)
            for cell in self._bins
            for x, y, value in zip(
                cell.rows["x"],
                self._corrected(cell, observed)[0],
                observed.values[0, cell.rows.index],
                strict=True,
            )
            if np.isfinite(value) and np.isfinite(y)
        ]
        kept = np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS])
        return pd.DataFrame([points[place] for place in kept], columns=["stratum", "x", "y"])

    @property
    def limits(self) -> dict[str, float]:
        """By stratum, the lower limit of quantification where there is just one to draw."""
        found: dict[str, set[float]] = {}
        for cell in self._bins if not self._predcorr else ():
            found.setdefault(cell.stratum, set()).update(cell.rows["lloq"].dropna())
        return {stratum: min(limits) for stratum, limits in found.items() if len(limits) == 1}

    def _corrected(self, cell: Bin, outcomes: Outcomes) -> Floats:
        rows, values = cell.rows, outcomes.values[:, cell.rows.index]
        lower, upper = rows["lloq"].fillna(-np.inf).to_numpy(), rows["uloq"].fillna(np.inf).to_numpy()
        if self._truncates:
            values = np.where((values > lower) & (values < upper), values, np.nan)
        values = values.clip(lower, upper)
        if not self._predcorr:
            return values
        own, typical = rows["PRED"].to_numpy(), rows["PRED"].median()
        return values + (typical - own) if self._predcorr == "additive" else values * (typical / own)
