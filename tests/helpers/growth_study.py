"""A linear mixed model with covariates, whose likelihood has a closed form."""

import numpy as np
import pandas as pd

from nlmestep import EstStep, InitStep

CONTROL = """$PROBLEM Lines
$INPUT ID TIME DV WT SEX RACE CRCL VISIT
$DATA lines.csv IGNORE=@
$PRED
{code}
$THETA (0, 10) ; LEVEL
  (0, 1) ; RATE
{omega}
$SIGMA 0.3
{rest}
$ESTIMATION {method}
"""
PLAIN = "  A = THETA(1) + ETA(1)\n  B = THETA(2) + ETA(2)\n  Y = A + B*TIME + EPS(1)"


def lines(subjects=60, seed=0):
    """Weight raises the intercept. CRCL changes within subjects, and nothing else has an effect."""
    random, times = np.random.default_rng(seed), np.arange(4.0)
    own = {
        "ID": np.arange(subjects) + 1,
        "WT": random.uniform(50, 90, subjects).round(1),
        "SEX": random.integers(0, 2, subjects),
        "RACE": np.arange(subjects) % 3 + 1,
        "A": random.normal(10, 1, subjects),
        "B": random.normal(1, 0.4, subjects),
    }
    data = pd.DataFrame({name: np.repeat(values, 4) for name, values in own.items()})
    data["TIME"], data["CRCL"] = np.tile(times, subjects), random.uniform(60, 120, len(data)).round()
    data["VISIT"] = 1 + (data.TIME > 1)
    data["DV"] = data.A + 0.1 * (data.WT - 70) + data.B * data.TIME + random.normal(0, 0.5, len(data))
    return data[["ID", "TIME", "DV", "WT", "SEX", "RACE", "CRCL", "VISIT"]].round(4)


def written(folder, data=None, code=PLAIN, omega="$OMEGA 0.1 0.1", rest="", method="METHOD=COND INTER"):
    (lines() if data is None else data).to_csv(folder / "lines.csv", index=False)
    (folder / "lines.ctl").write_text(CONTROL.format(code=code, omega=omega, rest=rest, method=method))
    return folder / "lines.ctl"


def fitted(folder, data=None, **parts):
    return EstStep(InitStep(written(folder, data, **parts), threads=1))
