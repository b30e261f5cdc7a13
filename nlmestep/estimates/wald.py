"""Statistics and intervals from an estimate and its standard error, and the distributions behind them.

Everywhere `df` is the residual degrees of freedom of least squares, which makes the normal
distribution t and χ² F. It is None for a likelihood.
"""

import math
from statistics import NormalDist

import pandas as pd

from nlmestep.base.checks import check_level


def wald_table(
    estimates: pd.Series, se: pd.Series, df: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """The columns z (or t), its two-sided p against 0, lower and upper, for each row of `se`."""
    se = se.astype(float).where(se > 0)
    estimates = estimates.reindex(se.index).astype(float)
    ratio, half_width = estimates / se, critical_value(level, df) * se
    return pd.DataFrame(
        {
            "z" if df is None else "t": ratio,
            "p": [_two_sided(value, df) for value in ratio],
            "lower": estimates - half_width,
            "upper": estimates + half_width,
        }
    )


def critical_value(level: float, df: int | None) -> float:
    """The number of standard errors on each side of an interval with this coverage."""
    check_level(level)
    if df is None:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + level) / 2))


def chi_squared_test(value: float, restrictions: int, df: int | None) -> dict[str, float]:
    """The statistic, df and p of a χ² value; for least squares, those of F, with its second df."""
    from scipy.special import chdtrc, fdtrc

    if df is None:
        return {"statistic": value, "df": restrictions, "p": float(chdtrc(restrictions, value))}
    f = value / restrictions
    return {"statistic": f, "df": restrictions, "p": float(fdtrc(restrictions, df, f)), "residual_df": df}


def _two_sided(ratio: float, df: int | None) -> float:
    if df is None:
        return math.erfc(abs(ratio) / math.sqrt(2))
    from scipy.special import stdtr

    return float(2 * stdtr(df, -abs(ratio)))
