"""PK models in Python, against a published objective and against formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT

from nlmestep import EstStep, InitStep, InputError, MixedModel, PostHocEta, TabStep, exposure, simulate

PHENO = pd.read_csv(ROOT / "data" / "pheno.csv")
STARTS = {"theta": {"CL": 0.005, "V": 1, "APGR": 0.1}, "omega": [0.1, 0.1], "sigma": [0.02]}


def pheno(theta, eta, eps, row, amounts):
    cl = theta["CL"] * row["WGT"] * np.exp(eta[0])
    v = theta["V"] * row["WGT"] * np.where(row["APGR"] < 5, 1 + theta["APGR"], 1) * np.exp(eta[1])
    return {"Y": amounts(CL=cl, V=v)["central"] / v * (1 + eps[0]), "CL": cl}


def elimination(t, a, p):
    return {"central": -p["CL"] / p["V"] * a["central"]}


@pytest.mark.parametrize(
    "kinetics", [{"kinetics": "ADVAN1"}, {"kinetics": elimination, "compartments": ["central"]}]
)
def test_phenobarbital_has_nonmems_objective(kinetics):
    fit = EstStep(InitStep(MixedModel(pheno, PHENO, **STARTS, **kinetics)))
    assert fit.converged and fit.ofv == pytest.approx(586.27606, abs=2e-5)
    assert not fit.problem.diagnostics
    design = pd.DataFrame({"ID": "new", "TIME": [0, 240], "AMT": [5, 0], "addl": [19, 0], "ii": [12, 0]})
    table = simulate(fit, data=design.assign(WGT=1.5, APGR=8), seed=1, items="PRED")
    assert table.PRED[1] == pytest.approx(39.188, abs=2e-3) and "CL" in TabStep(fit)


def test_regimens_with_a_covariate_that_is_text():
    def by_size(theta, eta, eps, row, amounts):
        cl = theta["CL"] * np.where(row["size"] == "small", 1, 2) * np.exp(eta[0])
        return amounts(CL=cl, V=theta["V"])["central"] / theta["V"] + eps[0]

    rows = PHENO.assign(size=np.where(PHENO.WGT < 1.5, "small", "large"), site="A")
    problem = InitStep(MixedModel(by_size, rows, **STARTS, kinetics="ADVAN1"))
    for size, clearance in (("small", 0.005), ("large", 0.01)):
        found = exposure(
            problem, "AMT=5 II=12 SS=1", covariates={"size": size}, subjects="typical", samples=1
        )
        assert found.table.xs("AUC", level="measure").iloc[0, 0] == pytest.approx(5 / clearance, rel=1e-4)


def predictions(function, rows, **kinetics):
    model = MixedModel(
        function, rows.assign(ID=1, DV=1.0), theta={"ka": 1.2}, omega=[0.1], sigma=[1], **kinetics
    )
    return TabStep(EstStep(InitStep(model, maxeval=0)), "PRED").PRED.to_numpy()


def absorption(t, a, p):
    return {"central": p["KA"] * a["depot"] - p["K"] * a["central"], "depot": -p["KA"] * a["depot"]}


@pytest.mark.parametrize(
    "kinetics", [{"kinetics": "advan2"}, {"kinetics": absorption, "compartments": ["depot", "central"]}]
)
def test_lag_bioavailability_initial_amount_and_duration(kinetics):
    def oral(theta, eta, eps, row, amounts):
        doses = {"lag": {"depot": 0.7}, "bioavailability": {"depot": row["F"]}, "duration": {"central": 2}}
        a = amounts(KA=theta["ka"] * np.exp(eta[0]), K=row["K"], initial={"central": 30}, **doses)
        return a["central"] + eps[0] + 0 * (row["cmt"] == "depot")

    t = np.array([0.5, 1.0, 3.0, 8.0])
    rows = pd.DataFrame({"time": [0, 0, *t], "amt": [100, 10, 0, 0, 0, 0], "rate": [0, -2, 0, 0, 0, 0]})
    rows = rows.assign(cmt=["depot"] + ["central"] * 5, F=0.8, K=0.2)  # columns with NONMEM's own names
    late = np.maximum(t - 0.7, 0)
    expected = 30 * np.exp(-0.2 * t) + 80 * 1.2 * (np.exp(-0.2 * late) - np.exp(-1.2 * late))
    expected += 5 / 0.2 * (1 - np.exp(-0.2 * np.minimum(t, 2))) * np.exp(-0.2 * np.maximum(t - 2, 0))
    assert predictions(oral, rows, **kinetics)[2:] == pytest.approx(expected, rel=1e-5)


def test_the_equations_see_the_time_and_what_the_function_computed():
    def growth(theta, eta, eps, row, amounts):
        return amounts(slope=theta["ka"] + eta[0], initial={"size": 2 * theta["ka"]})["size"] + eps[0]

    def equations(t, a, p):
        return {"size": np.where(t < 2, p["slope"] * t, 0)}

    found = predictions(growth, pd.DataFrame({"TIME": [0, 1, 5]}), kinetics=equations, compartments=["size"])
    assert found == pytest.approx([2.4, 3.0, 4.8], rel=1e-5)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda amounts, eps: amounts(CL=1, VC=2)["central"], "does not take CL, VC\n  Give K; or CL, V"),
        (lambda amounts, eps: amounts(K=1)["depot"], "no compartment called 'depot'"),
        (lambda amounts, eps: amounts(K=1, lag=2)["central"], "lag must be a dict"),
        (lambda amounts, eps: amounts(K=1 + eps)["central"], "depend on eps"),
        (lambda amounts, eps: amounts(K=1)["central"] + amounts(K=2)["central"], "called twice"),
        (lambda amounts, eps: eps, "never calls amounts"),
        (lambda amounts, eps: {"Y": amounts(K=1)["central"], "S1": 2}, "cannot be called S1"),
    ],
)
def test_slips_are_named_with_their_line(body, message):
    with pytest.raises(InputError, match=rf"test_kinetics.py:\d+: .*{message}"):
        MixedModel(
            lambda theta, eta, eps, row, amounts: body(amounts, eps[0]), PHENO, **STARTS, kinetics="ADVAN1"
        )


@pytest.mark.parametrize("ids", [["b", "007", "7"], pd.Categorical([30, 10, 20]), [2**60 + 1, 2**60, 5]])
def test_subjects_keep_their_ids(ids):
    rows = pd.DataFrame({"who": ids, "DV": [1.0, 2.0, 4.0]})
    first = rows.who[0] if isinstance(rows.who[0], str) else None

    def level(theta, eta, eps, row):
        return theta["mean"] + eta[0] + eps[0] + (100 * (row["who"] == first) if first else 0)

    fit = EstStep(
        InitStep(MixedModel(level, rows, theta={"mean": 2}, omega=[1], sigma=[1], subject="who"), maxeval=0)
    )
    for found in (PostHocEta(fit).ID, TabStep(fit).ID, simulate(fit, seed=1).ID):
        assert [str(value).removesuffix(".0") for value in found] == list(map(str, ids))
    assert list(TabStep(fit).PRED) == [102 if first else 2, 2, 2]
