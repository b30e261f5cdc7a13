"""Small population models given as text, on data made here."""

import numpy as np
import pandas as pd

from nlmestep import InitStep
from nlmestep.control import parse_control


def problem_of(body, data, **options):
    text = f"$PROBLEM test\n$INPUT {' '.join(data.columns)}\n$DATA unused.csv\n{body}"
    return InitStep(parse_control(text, "test.ctl"), data=data, **options)


def decays(subjects=6, seed=3):
    """Five samples each of an exponential decay, with a weight and two occasions."""
    rng = np.random.default_rng(seed)
    time = np.array([0.5, 1.0, 2.0, 4.0, 7.0])
    height, rate = np.exp([[2.3], [-1.2]] + 0.3 * rng.standard_normal((2, subjects)))
    mean = height[:, None] * np.exp(-rate[:, None] * time)
    return pd.DataFrame(
        {
            "ID": np.repeat(np.arange(1, subjects + 1), 5),
            "TIME": np.tile(time, subjects),
            "DV": (mean * (1 + 0.15 * rng.standard_normal(mean.shape))).ravel().round(3),
            "WT": np.repeat(rng.uniform(50, 90, subjects).round(), 5),
            "OCC": np.tile([1, 1, 1, 2, 2], subjects),
        }
    )


def with_doses(data, **items):
    """The observations, after a dose at time 0 for each subject."""
    doses = data.groupby("ID").head(1).assign(TIME=0.0, DV=0.0, **{"AMT": 100.0, **items})
    return pd.concat([doses, data]).fillna(0.0).sort_values("ID", kind="stable").reset_index(drop=True)
