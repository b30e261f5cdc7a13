"""Every argument of every public function is given values that are wrong, and the error must name it."""

import inspect
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT

import nlmestep as nl
from nlmestep import InputError, plots
from nlmestep.protocol.model import Model

PUBLIC = {name: getattr(nl, name) for name in nl.__all__} | {
    f"plots.{n}": getattr(plots, n) for n in plots.__all__
}
CALLED = {name: f for name, f in PUBLIC.items() if not inspect.isclass(f) or issubclass(f, Model)}
PHENO, NORMAL, FACTORS = (
    ROOT / "controlfiles" / f"{name}.ctl" for name in ("pheno", "normal_ml", "ram_invariance")
)
ROWS = pd.DataFrame(
    {"ID": [1, 1, 2, 2], "TIME": [0, 2] * 2, "AMT": [25, 0] * 2, "DV": [0, 17, 0, 19], "WGT": 1.5, "APGR": 8}
)
REGIMEN, BABY = "AMT=5 II=12 ADDL=2", {"WGT": 1.5, "APGR": 8}
OUT_OF_RANGE = {"samples": -1, "seed": -1, "level": 95, "threads": 0, "maxeval": -1, "method": "nonsense"}


class Wrong:
    """Of no use as any argument."""


@cache
def fit(control=PHENO):
    return nl.EstStep(nl.InitStep(control, threads=1))


@cache
def covariance():
    return nl.CovStep(fit(NORMAL))


# Valid values for what is required, by the argument's name or else by function and name.
VALID = {
    **dict.fromkeys(["fit", "result", "source", "restricted", "full"], fit),
    "problem": lambda: fit().problem,
    "covariance": covariance,
    "runs": lambda: [fit()],
    "folder": lambda: "results",
    "expression": lambda: "CL/V",
    "hypotheses": lambda: "V = 1",
    "regimens": lambda: REGIMEN,
    "patient": lambda: ROWS[:2],
    "on": lambda: "CL",
    "test": lambda: "APGR",
    **dict.fromkeys(["minus_2ll", "residuals"], lambda: lambda p: (np.arange(4) - p["a"]) ** 2),
    **dict.fromkeys(["initial", "theta"], lambda: {"a": 1.0}),
    "function": lambda: lambda theta, eta, eps, row: theta["a"] + eta[0] + eps[0],
    **dict.fromkeys(["omega", "MixedModel sigma"], lambda: [1.0]),
    "MixedModel data": lambda: ROWS,
    "syntax": lambda: "f =~ x1 + x2 + x3",
    "RAM data": cache(lambda: pd.read_csv(ROOT / "data" / "holzinger.csv")),
    "InitStep source": lambda: NORMAL,
    "invariance source": lambda: FACTORS,
    "exposure covariates": lambda: BABY,
    "load_fit folder": lambda: nl.save_fit(fit(NORMAL), "saved", page=False),
    "samples": lambda: 20,
    **{f"{name} fit": lambda: fit(NORMAL) for name in ("bootstrap", "sir", "profile")},
    **{f"plots.{name} fit": lambda: fit(FACTORS) for name in ("path_diagram", "residual_covariances")},
    "check": cache(lambda: nl.vpc(fit(), 20)),
    "profile": cache(lambda: nl.profile(fit(NORMAL))),
    "plots.exposure result": cache(
        lambda: nl.exposure(fit(), REGIMEN, covariates=BABY, samples=2, subjects=3)
    ),
    "plots.forecast result": cache(lambda: nl.forecast(fit(), ROWS[:2], samples=20)),
    "plots.forest result": cache(lambda: nl.covariate_effects(fit(), items="CL", samples=20)),
}


@pytest.mark.parametrize("name", CALLED)
def test_the_error_names_the_argument(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parameters, unnamed = inspect.signature(CALLED[name]).parameters, []
    for argument, parameter in parameters.items():
        valid = {
            other: (VALID.get(f"{name} {other}") or VALID[other])()
            for other, its in parameters.items()
            if other != argument and its.kind is not its.VAR_POSITIONAL
            if its.default is its.empty or other == "samples" or f"{name} {other}" in VALID
        }
        for value in (Wrong(), *[OUT_OF_RANGE.get(argument)] * (argument in OUT_OF_RANGE)):
            try:
                if parameter.kind is parameter.VAR_POSITIONAL:
                    CALLED[name](*valid.values(), value)
                else:
                    CALLED[name](**valid, **{argument: value})
                unnamed.append(f"{argument}={value!r} is accepted")
            except InputError as error:
                if not re.search(rf"(?i)\b{argument}\b", error.cause):
                    unnamed.append(f"{argument}={value!r}: {error.cause}")
    assert not unnamed


def test_what_numpy_gives_is_not_wrong():
    assert len(nl.simulate(fit(), np.int64(2), seed=np.uint8(1), items=np.array(["ID"]))) == 2 * 744


def test_public_functions_pickle():
    assert all(pickle.loads(pickle.dumps(function)) is function for function in CALLED.values())
