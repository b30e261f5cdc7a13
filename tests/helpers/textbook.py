"""Small models on the example data, for which R or a closed form gives the answer."""

from pathlib import Path

import numpy as np
import pandas as pd

import nlmestep
from nlmestep import LeastSquares, Likelihood

ROOT = Path(__file__).parents[2]
SAMPLE = pd.read_csv(ROOT / "data/normal_sample.csv")["Y"].to_numpy()
VOLUME, GIRTH, HEIGHT = pd.read_csv(ROOT / "data/trees.csv").to_numpy().T
AGE, TOTAL, REACHED, PROPORTION = pd.read_csv(ROOT / "data/menarche.csv").to_numpy().T


def normal_rows(p):
    return np.log(2 * np.pi * p["s2"]) + (SAMPLE - p["mu"]) ** 2 / p["s2"]


def normal(function=normal_rows, **options):
    return Likelihood(function, {"mu": 11, "s2": 16}, bounds={"s2": (0, None)}, **options)


def trees_residuals(p):
    return VOLUME - p["a"] - p["girth"] * GIRTH - p["height"] * HEIGHT


def trees(**options):
    return LeastSquares(trees_residuals, {"a": 0, "girth": 0, "height": 0}, **options)


def logistic(x=AGE, total=TOTAL, reached=REACHED):
    def rows(p):
        logit = p["a"] + p["b"] * x
        return 2 * (total * np.logaddexp(0, logit) - reached * logit)

    return Likelihood(rows, {"a": -1, "b": 0.1})


def fit(source, **options):
    return nlmestep.EstStep(nlmestep.InitStep(source), **options)


def example(name, **options):
    return fit(ROOT / "controlfiles" / f"{name}.ctl", **options)


def codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]
