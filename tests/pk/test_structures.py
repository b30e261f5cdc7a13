"""Parameterisations, coinciding rate constants, shared residuals and large models."""

import numdifftools as nd
import numpy as np
import pandas as pd
import pytest
from helpers.predpp import control, predict, records
from pytest import approx
from scipy import linalg, stats

from nlmestep import InitStep, InputError

TIMES = np.array([0.01, 0.3, 1, 4, 15, 60])
BOLUS = records({"AMT": 100}, *({"TIME": time} for time in TIMES))


def library(routines, names):
    lines = "\n".join(f"{name}=THETA({i})" for i, name in enumerate(names.split(), start=1))
    return f"$SUBROUTINES {routines}\n$PK\n{lines}\n$ERROR\nY=F"


def exponentials(exponents, returns, ka=None):
    """The central amount from the partial fractions of its Laplace transform."""
    poles = np.array([*exponents, *([ka] if ka else [])])
    weights = [
        np.prod(np.subtract(returns, p)) / np.prod(np.delete(poles, i) - p) for i, p in enumerate(poles)
    ]
    return 100 * (ka or 1) * np.exp(-np.outer(TIMES, poles)) @ weights


@pytest.mark.parametrize(
    ("routines", "names", "thetas", "expected"),
    [
        ("ADVAN3 TRANS6", "ALPHA BETA K21", [2, 0.1, 0.4], exponentials([2, 0.1], [0.4])),
        ("ADVAN4 TRANS6", "ALPHA BETA K32 KA", [0.1, 2, 0.4, 1], exponentials([2, 0.1], [0.4], 1)),
        ("ADVAN3 TRANS5", "AOB ALPHA BETA", [3, 2, 0.1], 75 * np.exp(-2 * TIMES) + 25 * np.exp(-0.1 * TIMES)),
        ("ADVAN4 TRANS5", "AOB ALPHA BETA KA", [3, 2, 0.1, 1], exponentials([2, 0.1], [0.575], 1)),
        (
            "ADVAN4 TRANS3",
            "CL V Q VSS KA",
            [5, 10, 6, 25, 1],
            exponentials(np.roots([1, -1.5, 0.2]).real, [0.4], 1),
        ),
        (
            "ADVAN11 TRANS4",
            "CL V1 Q2 V2 Q3 V3",
            [5, 10, 10, 5, 2, 20],
            exponentials(np.roots([1, -3.8, 1.75, -0.1]).real, [2, 0.1]),
        ),
        (
            "ADVAN11 TRANS6",
            "ALPHA BETA GAMMA K21 K31",
            [5, 0.7, 0.02, 2, 0.1],
            exponentials([5, 0.7, 0.02], [2, 0.1]),
        ),
        (
            "ADVAN12 TRANS6",
            "ALPHA BETA GAMMA K32 K42 KA",
            [5, 0.7, 0.02, 0.1, 2, 1],
            exponentials([5, 0.7, 0.02], [2, 0.1], 1),
        ),
    ],
)
def test_each_parameterisation_gives_its_sum_of_exponentials(routines, names, thetas, expected):
    assert predict(library(routines, names), thetas, BOLUS)[0] == approx(expected, rel=1e-10)


def oral_matrix(k, k23, k32, k24, k42, ka):
    return np.array([[-ka, 0, 0, 0], [ka, -k - k23 - k24, k32, k42], [0, k23, -k32, 0], [0, k24, 0, -k42]])


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-3, 0.05])
@pytest.mark.parametrize(
    ("advan", "names", "thetas"),
    [
        (2, "K KA", [0.5, 0.5]),
        (4, "K K23 K32 KA", [1, 1, 2, 2 - np.sqrt(2)]),  # KA is an exponent of the body
        (4, "K K23 K32 KA", [0.5, 1e-14, 0.5, 0.5]),
        (12, "K K23 K32 K24 K42 KA", [0.5, 0.3, 0.2, 0.1, 0.2, 0.2]),
        (12, "K K23 K32 K24 K42 KA", [0.5, 1e-9, 0.5, 1e-9, 0.5, 0.5]),
    ],
)
def test_coinciding_rate_constants_keep_values_and_derivatives(advan, names, thetas, gap):
    thetas = np.array(thetas) * (1 + gap * np.arange(len(thetas)))
    ours, jacobian = predict(library(f"ADVAN{advan}", names), thetas, BOLUS)
    padding = np.zeros(6 - len(thetas))
    for column, direction in enumerate(np.identity(len(thetas))):
        matrix, change = (oral_matrix(*x[:-1], *padding, x[-1]) for x in (thetas, direction))
        exact = 100 * np.array([linalg.expm_frechet(matrix * t, change * t) for t in TIMES])[:, :, 1, 0]
        assert ours == approx(exact[:, 0], rel=1e-9)
        assert jacobian[:, column] == approx(exact[:, 1], rel=1e-7, abs=1e-12)


def test_third_derivatives_survive_where_absorption_equals_elimination():
    code = (
        library("ADVAN2", "K KA").replace("THETA(1)", "THETA(1)*EXP(ETA(1))").replace("Y=F", "Y=F + EPS(1)")
    )
    rest = "$OMEGA 0.1\n$SIGMA 4\n$ESTIMATION METHOD=1 LAPLACE"
    # With these observations the mode is at η = 0, where the two constants are equal.
    data = BOLUS.assign(DV=[0, *(50 * TIMES * np.exp(-0.5 * TIMES))])
    problem = InitStep(control(code, [0.5, 0.5], rest), data=data)
    numerical = nd.Gradient(
        lambda x: problem.model.evaluate(x).ofv, step=nd.MaxStepGenerator(0.02, num_steps=4)
    )(problem.start.x)
    assert problem.model.differentiate(problem.start).gradient == approx(numerical, rel=1e-5)


def test_observations_with_one_l2_share_their_epsilons():
    code = """$SUBROUTINES ADVAN2\n$PK\nK=THETA(1)\nKA=2\n$ERROR
        Y=F + ETA(1) + (2 - CMT)*EPS(1) + (CMT - 1)*EPS(2)"""
    rest = "$OMEGA 3\n$SIGMA BLOCK(2) 4 1.5 2\n$ESTIMATION METHOD=1 INTERACTION"
    data = pd.DataFrame(
        {
            "ID": 1,
            "TIME": [0, 1, 1, 2, 3, 3],
            "AMT": [100, 0, 0, 0, 0, 0],
            "CMT": [1, 1, 2, 2, 2, 1],
            "L2": [1, 2, 2, 3, 4, 4],
            "DV": [0, 12, 70, 65, 45, 1],
        }
    )
    t, cmt, l2, dv = data.loc[1:, ["TIME", "CMT", "L2", "DV"]].to_numpy().T
    f = np.where(cmt == 1, 100 * np.exp(-2 * t), 200 / 1.7 * (np.exp(-0.3 * t) - np.exp(-2 * t)))
    covariance = 3 + np.array([[4, 1.5], [1.5, 2]])[np.ix_(cmt - 1, cmt - 1)] * (l2[:, None] == l2)
    exact = -2 * stats.multivariate_normal(f, covariance).logpdf(dv) - 5 * np.log(2 * np.pi)
    assert InitStep(control(code, [0.3], rest, data.columns), data=data).ofv == approx(exact, abs=1e-8)


@pytest.mark.parametrize(("advan", "n_etas"), [(5, 3), (13, 30)])
def test_twenty_compartments(advan, n_etas):
    """A chain with ten leaks, under FO, whose objective follows from the matrix exponential's derivatives."""
    links = [(i, i + 1) for i in range(1, 20)] + [(i, 0) for i in range(10, 21)]
    pk = "\n".join(
        f"K{i}T{j}=THETA({1 if j else 2})*EXP(ETA({n % n_etas + 1}))" for n, (i, j) in enumerate(links)
    )
    # A saturation too far off to matter keeps the ODE solver from being replaced by an exact method.
    flow = {link: f"K{link[0]}T{link[1]}*A({link[0]})" for link in links} | {
        (1, 2): "K1T2*A(1)/(1 + 1E-14*A(1))"
    }
    terms = {
        c: [f"{'+' if c == j else '-'}{flow[i, j]}" for i, j in links if c in (i, j)] for c in range(1, 21)
    }
    des = "$DES\n" + "\n".join(f"DADT({c})={''.join(parts)}" for c, parts in terms.items())
    code = (
        f"$SUBROUTINES ADVAN{advan}\n$MODEL NCOMP=20\n$PK\n{pk}\n{des * (advan == 13)}\n$ERROR\nY=F + EPS(1)"
    )
    times, observed = [5, 9, 12], np.array([0.5, 7, 2])
    data = records(
        {"AMT": 100}, *({"TIME": t, "CMT": 20, "DV": y} for t, y in zip(times, observed, strict=True))
    )
    problem = InitStep(
        control(code, [2, 0.1], f"$OMEGA (0.1)x{n_etas}\n$SIGMA 0.5\n$ESTIMATION METHOD=0"), data=data
    )

    def exact(x):
        parts = np.zeros((n_etas, 21, 21))
        for n, (i, j) in enumerate(links):
            parts[n % n_etas, [j, i], i] += x[0 if j else 1] * np.array([1, -1])
        pairs = [[linalg.expm_frechet(parts.sum(axis=0) * t, part * t) for part in parts] for t in times]
        f, G = 100 * np.moveaxis(np.array(pairs)[..., 20, 1], 2, 0)
        return -2 * stats.multivariate_normal(f[:, 0], G * x[3:] @ G.T + x[2] * np.identity(3)).logpdf(
            observed
        )

    x = problem.start.x
    step = 1e-5 * x * np.random.default_rng(0).normal(size=len(x))
    assert problem.ofv == approx(exact(x) - 3 * np.log(2 * np.pi), abs=1e-6)
    slope = problem.model.differentiate(problem.start).gradient
    assert 2 * slope @ step == approx(exact(x + step) - exact(x - step), rel=1e-5)


def test_an_eta_in_a_test_on_t_is_reported_because_nonmem_misses_its_derivative():
    code = """$SUBROUTINES ADVAN6\n$MODEL NCOMP=1\n$PK\nLAG=THETA(1)*EXP(ETA({}))\nK=EXP(ETA(1))
        $DES\nDADT(1)=0\nIF (T.GE.LAG) DADT(1)=-K*A(1)\n$ERROR\nY=F + EPS(1)"""
    for eta, expected in ((2, ["exact-derivative"]), (3, [])):
        spec = control(code.format(eta), [0.5], "$OMEGA 0.1 0.1 0 FIX\n$SIGMA 1\n$ESTIMATION METHOD=0")
        assert [doubt.code for doubt in InitStep(spec, data=BOLUS).diagnostics] == expected


@pytest.mark.parametrize(
    ("routines", "names", "cause"),
    [
        ("ADVAN2 TRANS2", "CL KA", "needs V"),
        ("ADVAN1 TRANS4", "K", "has no TRANS4"),
        ("ADVAN5\n$MODEL NCOMP=12", "K111", "ambiguous"),
        ("ADVAN5\n$MODEL NCOMP=2", "K20 K23", "repeats another"),
        ("ADVAN7\n$MODEL NCOMP=2", "CL", "no rate constant"),
    ],
)
def test_an_incomplete_model_is_refused(routines, names, cause):
    with pytest.raises(InputError, match=cause):
        predict(library(routines, names), [1, 1], BOLUS)
