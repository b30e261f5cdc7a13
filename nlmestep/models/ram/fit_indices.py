"""The test of fit and the fit indices, defined as in lavaan."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.models.ram.diagram import Diagram
from nlmestep.models.ram.patterns import Normal
from nlmestep.models.ram.sample import Sample
from nlmestep.models.ram.solution import Solution
from nlmestep.models.shared.information_criteria import information_criteria

_NOTHING = 1e-8  # a χ² that is rounding


def n_moments(diagram: Diagram, n_groups: int) -> int:
    """Those that the model has to explain, so without the covariates' own."""
    p, q = len(diagram.observed), len(diagram.covariates)
    return n_groups * ((p * (p + 1) - q * (q + 1)) // 2 + diagram.means * (p - q))


def of_covariates(diagram: Diagram, sample: Sample) -> float:
    """The covariates' own −2 log L, which the objective leaves out."""
    chosen = np.isin(diagram.observed, diagram.covariates)
    return _at_maximum(sample.n, sample.covariance[chosen][:, chosen])


def of_likelihood(solutions: Sequence[Solution], ofv: float) -> dict[str, float]:
    diagram, samples = solutions[0].diagram, [solution.sample for solution in solutions]
    n, groups, free = sum(sample.n for sample in samples), len(samples), len(solutions[0].parameters.free)
    saturated = sum(_saturated(sample) - of_covariates(diagram, sample) for sample in samples)
    chisq, df = float(np.maximum(ofv - saturated, 0.0)), n_moments(diagram, groups) - free
    baseline = sum(_independent(diagram, sample) for sample in samples) - saturated
    explained = len(diagram.observed) - len(diagram.covariates)
    baseline_df = n_moments(diagram, groups) - groups * explained * (1 + diagram.means)
    statistics = {"chisq": chisq, "df": df}
    if df >= 0 and math.isfinite(chisq):
        statistics |= _tests(chisq, df, n / groups) | _comparisons(chisq, df, baseline, baseline_df)
    return statistics | {
        "srmr": _srmr(solutions),
        **information_criteria(ofv, free, n),
        "discrepancy": chisq / n,
        "baseline_chisq": baseline,
        "baseline_df": baseline_df,
    }


def of_squares(solutions: Sequence[Solution], rss: float) -> dict[str, float]:
    """A sum of squares has no χ², and so none of the indices that rest on one."""
    diagram = solutions[0].diagram
    p = len(diagram.observed)
    return {
        "rss": rss,
        "rmse": math.sqrt(rss / (p * (p + 1) / 2 + diagram.means * p)),
        "df": n_moments(diagram, len(solutions)) - len(solutions[0].parameters.free),
        "srmr": _srmr(solutions),
    }


def _at_maximum(n: float, covariance: Floats) -> float:
    return n * (float(np.linalg.slogdet(covariance)[1]) + len(covariance) * math.log(2 * math.pi * math.e))


def _saturated(sample: Sample) -> float:
    return Normal(sample.patterns, sample.mean, sample.covariance).value if sample.settled else math.nan


def _independent(diagram: Diagram, sample: Sample) -> float:
    """The least −2 log L if every variable but the covariates is unrelated to all others."""
    patterns = sample.patterns
    weights = patterns.counts[:, None] * patterns.present
    counts = weights.sum(axis=0)
    gaps = patterns.means - (weights * patterns.means).sum(axis=0) / counts
    variances = (weights * (np.einsum("kii->ki", patterns.covariances) + gaps**2)).sum(axis=0) / counts
    each = counts * np.log(2 * math.pi * math.e * variances)
    return float(each[~np.isin(diagram.observed, diagram.covariates)].sum())


def _tests(chisq: float, df: int, n: float) -> dict[str, float]:
    """The p-value, and RMSEA with its 90% interval. `n` is the mean size of a group."""
    from scipy import special

    if df == 0:
        return {"rmsea": 0.0, "rmsea_lower": 0.0, "rmsea_upper": 0.0}

    def limit(probability: float) -> float:
        reachable = special.chdtr(df, chisq) > probability
        return math.sqrt(special.chndtrinc(chisq, df, probability) / (n * df)) if reachable else 0.0

    return {
        "pvalue": float(special.chdtrc(df, chisq)),
        "rmsea": math.sqrt(max(chisq - df, 0) / (n * df)),
        "rmsea_lower": limit(0.95),
        "rmsea_upper": limit(0.05),
    }


def _comparisons(chisq: float, df: int, baseline: float, baseline_df: int) -> dict[str, float]:
    excess, baseline_excess = chisq - df, baseline - baseline_df
    return {
        "cfi": 1 - excess / max(excess, baseline_excess) if excess > _NOTHING else 1.0,
        "tli": 1 - excess * baseline_df / (baseline_excess * df) if df and baseline_excess else 1.0,
    }


def _srmr(solutions: Sequence[Solution]) -> float:
    """Bentler's: residuals in units of the observed standard deviations, the means' included."""
    roots = []
    for solution in solutions:
        sd = np.sqrt(np.diag(solution.covariance))
        residuals = (solution.residuals / np.outer(sd, sd))[np.tril_indices(len(sd))]
        if solution.diagram.means:
            residuals = np.append(residuals, solution.mean_residuals / sd)
        roots.append(math.sqrt(np.mean(residuals**2)) if solution.sample.settled else math.nan)
    return float(np.average(roots, weights=[solution.sample.n for solution in solutions]))
