"""The visual predictive check: percentiles of the data against those of data simulated from the fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from nlmestep.analyses.shared.reference_fit import fit_of
from nlmestep.analyses.shared.sampled_estimates import check_request, generator
from nlmestep.analyses.vpc.design import Design, design_of
from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.control.spec import Table, TableItem
from nlmestep.covariance.result import Covariance
from nlmestep.protocol.abilities import Replication, with_simulation
from nlmestep.steps.printing import Tabled, paragraph
from nlmestep.steps.results import Fit

Progress = Callable[[int, int], None]

_AT_ONCE = 4_000_000  # simulated records
_NOT_FINITE = "simulation-not-finite"
_MOST_POINTS = 3000
_RARE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class VPC(Tabled):
    """The result of `vpc`.

    Attributes
    ----------
    table : DataFrame
        A row for each stratum, bin and percentile. `from`, `to`, `x` (its median) and `n` describe the bin.
        `simulated` is the median of the replicates' percentiles, and `lower` and `upper` are their
        interval. `outside` says whether `observed` lies beyond it.
    points : DataFrame
        The `stratum`, `x` and `y` of the observations, thinned if there are many.
    p : float
        The share of replicates that have as many percentiles outside as the data.
    x, predcorr, lloq, samples, seed, level
        The options in force.
    endpoint : str or None
        The item that tells endpoints apart, if there are several.
    diagnostics : tuple of Diagnostic
        Doubts about the result.
    """

    table: pd.DataFrame
    points: pd.DataFrame
    x: str
    predcorr: bool | Literal["additive"]
    lloq: float | str | None
    samples: int
    seed: int
    level: float
    p: float
    diagnostics: tuple[Diagnostic, ...]
    endpoint: str | None = None

    @property
    def topic(self) -> str:
        """Such as `against TAD by SEX, prediction-corrected`."""
        items = [part.partition(" ")[0] for part in self.table["stratum"].iloc[0].split(", ") if part]
        words = f"against {self.x}" + f" by {' and '.join(items)}" * bool(items)
        words += ", prediction-corrected" * bool(self.predcorr) + " additively" * (
            self.predcorr == "additive"
        )
        return words + f", above {self.lloq}" * (self.lloq is not None)

    @property
    def summary(self) -> str:
        percentiles = ", ".join(f"{value:g}" for value in self.table["percentile"].unique())
        return (
            f"Percentiles {percentiles} against {self.samples} simulations (seed {self.seed}): "
            f"{self.table['outside'].sum()} of {len(self.table)} lie outside their {100 * self.level:g}% "
            f"intervals. "
            f"A true model would have as many outside with probability {_rough(self.p, self.samples)}."
        )

    def _heading(self) -> str:
        return paragraph(self.summary)


def ordinal(percentile: float) -> str:
    ending = {1.0: "st", 2.0: "nd", 3.0: "rd"}.get(percentile % 10) if percentile // 10 != 1 else None
    return f"{percentile:g}{ending or 'th'}"


def _rough(p: float, samples: int) -> str:
    """The least p that the samples allow is only a bound."""
    return f"below {1 / samples:.2g}" if p < 1 / samples else f"{p:.2g}"


def vpc(
    fit: Fit | Covariance,
    samples: int = 1000,
    *,
    seed: int = 1,
    x: str | None = None,
    bins: int | Sequence[float] | None = None,
    stratify: str | Sequence[str] | None = None,
    predcorr: bool | Literal["additive"] = False,
    lloq: float | str | None = None,
    percentiles: Sequence[float] = (5, 50, 95),
    level: float = 0.95,
    progress: Progress | None = None,
) -> VPC:
    """A visual predictive check: percentiles of the data against those of simulated studies.

    Observations whose Y is a likelihood are always left out. `plots.vpc` draws the result.

    Parameters
    ----------
    fit : Fit or Covariance
        The study is simulated at its estimates.
    samples : int, default 1000
        How many times to simulate it.
    seed : int, default 1
        The seed of the random numbers.
    x : str, optional
        The item to bin by; by default TIME.
    bins : int or sequence of float, optional
        A number of bins, or their edges. By default clusters of sampling times are kept together.
    stratify : str or sequence of str, optional
        Items whose values are checked separately.
    predcorr : bool or "additive", default False
        Scale each value by its bin's median PRED over its own, or shift it by their difference.
    lloq : float or str, optional
        A number or an item. Observed and simulated values below it are left out alike.
    percentiles : sequence of float, default (5, 50, 95)
        The percentiles to compare.
    level : float, default 0.95
        The share of the simulated percentiles that each interval holds.
    progress : callable, optional
        Called as `progress(done, total)` while the studies are simulated.

    Returns
    -------
    VPC
        The observed percentiles and their simulated intervals, bin by bin.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, vpc
    >>> fit = EstStep(InitStep("controlfiles/theo_fo.ctl"))
    >>> check = vpc(fit, 100, bins=4)
    >>> check.table["percentile"].nunique(), len(check.table)
    (3, 12)
    """
    check_request(samples, seed, level)
    if not len(percentiles) or not all(0 < value < 100 for value in percentiles):
        raise InputError("a percentile is not between 0 and 100", "Give percentiles such as 5, 50 and 95.")
    fit = fit_of(fit)
    design = design_of(fit, x, bins, stratify, predcorr, lloq)
    shares = np.unique(percentiles) / 100
    simulated, notes = _simulate(fit, design, shares, samples, seed, progress)
    [seen] = design.quantiles(design.rows["DV"].to_numpy()[None], shares)
    lower, middle, upper = (
        pd.DataFrame(simulated).quantile([(1 - level) / 2, 0.5, (1 + level) / 2]).to_numpy()
    )
    # A bin in which the model never gives a value misses the data too.
    outside = ~((lower <= seen) & (seen <= upper))
    table = design.bins.loc[design.bins.index.repeat(len(shares))].reset_index(drop=True)
    table = table.assign(
        percentile=np.tile(np.unique(percentiles), len(design.bins)).astype(float),
        observed=seen,
        simulated=middle,
        lower=lower,
        upper=upper,
        outside=outside,
    )
    p = _chance(np.vstack([seen, simulated]), level)
    doubts = (*design.diagnostics, *notes, *_doubts(fit, samples, level, p))
    return VPC(
        table,
        _points(design),
        design.x,
        predcorr,
        lloq,
        int(samples),
        int(seed),
        level,
        p,
        doubts,
        design.endpoint,
    )


def _simulate(
    fit: Fit, design: Design, shares: Floats, samples: int, seed: int, progress: Progress | None
) -> tuple[Floats, list[Diagnostic]]:
    """Each replicate's percentiles. They are made in blocks, so that a large study never fills the memory."""
    each, table = max(_AT_ONCE // design.records, 1), Table((TableItem("DV", "DV"),))
    found, failures, notes = [], 0, dict[str, Diagnostic]()
    for block, first in enumerate(range(0, samples, each)):

        def advance(done: int, _: int, before: int = first) -> None:
            if progress:
                progress(before + done, samples)

        replication = Replication(min(each, samples - first), int(generator(seed, block).integers(2**62)))
        [frame], doubts = with_simulation(design.model).simulate(fit.point, [table], replication, advance)
        values = frame["DV"].to_numpy().reshape(-1, design.records)[:, design.rows.index]
        found.append(design.quantiles(values, shares))
        failures += int((~np.isfinite(values)).sum())
        notes |= {doubt.code: doubt for doubt in doubts if doubt.code != _NOT_FINITE}
    message = f"{failures} simulated values are not numbers, and are left out. Guard the expression for Y."
    return np.concatenate(found), [*notes.values(), *[Diagnostic(_NOT_FINITE, message)] * (failures > 0)]


def _chance(studies: Floats, level: float) -> float:
    """How often a study has as many percentiles outside as the first.

    The percentiles of one study are correlated, so the count is not binomial. Here the data help to set
    the intervals as each replicate does, which makes the test exact for any number of replicates.
    """
    lower, upper = pd.DataFrame(studies).quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
    counts = ((studies < lower) | (studies > upper)).sum(axis=1)
    return float((counts >= counts[0]).mean())


def _points(design: Design) -> pd.DataFrame:
    rows = design.rows
    points = rows[["stratum", "x"]].astype({"stratum": str}).assign(y=design.corrected(rows["DV"].to_numpy()))
    # At random, since a stride could match the design's.
    kept = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    return points.iloc[np.sort(kept)].reset_index(drop=True)


def _doubts(fit: Fit, samples: int, level: float, p: float) -> Iterator[Diagnostic]:
    if fit.converged is False:
        message = (
            "The search did not converge, so these are not the model's best estimates. Fit it again first."
        )
        yield Diagnostic("vpc-not-converged", message)
    if samples < (enough := round(5 / (1 - level))):
        message = (
            f"{samples} simulations give intervals that are rough and too narrow. Ask for {enough} or more."
        )
        yield Diagnostic("vpc-few-samples", message)
    if p < _RARE:
        message = (
            f"More percentiles lie outside their intervals than chance explains (p is {_rough(p, samples)}). "
            "Misses of the median point to the structural model, and those of the others to the random "
            "effects. "
            "If doses were adapted to the subjects, only a prediction-corrected check is fair."
        )
        yield Diagnostic("vpc-misfit", message)
