"""Small mixed models, and their marginal likelihoods by SciPy's adaptive quadrature."""

import math

import numpy as np
import pandas as pd
from scipy.integrate import quad_vec

from nlmestep import InitStep
from nlmestep.control import parse_control


def problem_of(frame, body, **options):
    text = f"$PROBLEM\n$INPUT {' '.join(frame.columns)}\n$DATA none.csv\n{body}\n"
    return InitStep(parse_control(text, "m.ctl"), data=frame, **{"threads": 1} | options)


def long_form(y, **columns):
    """A row for each element of `y`, which is subjects × records."""
    ids = np.arange(1, len(y) + 1)[:, None]
    items = {"ID": ids, **columns, "DV": y}
    return pd.DataFrame({name: np.broadcast_to(item, y.shape).ravel() for name, item in items.items()})


def normal(y, mean, variance):
    """Each subject's −2 log L, without ln 2π."""
    return (np.log(variance) + (y - mean) ** 2 / variance).sum(axis=-1)


def marginal(l, variance, lower=-9.0, breaks=()):
    """−2 log ∫ exp(−l(η)/2) N(η; 0, variance) dη for each subject. `lower` and `breaks` are in SDs."""
    sd = math.sqrt(variance)
    least = np.min([l(sd * z) + z * z for z in np.linspace(max(lower + 1e-6, -5), 5, 41)], axis=0)
    found = quad_vec(
        lambda z: np.exp(-0.5 * (l(sd * z) + z * z - least)), lower, 9, epsrel=1e-9, points=[0, *breaks]
    )[0]
    return least - 2 * np.log(found / math.sqrt(2 * math.pi))


def gradient_of(function, x, step=1e-4):
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in np.diag(step * abs(x))])
