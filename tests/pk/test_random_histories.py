"""Every way of solving a model against an independent reference, on random dosing histories."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.predpp import control, history, predict, records, reference

from nlmestep import InitStep
from nlmestep.compiler.compiled import Compiled
from nlmestep.models.mixed.model import PopulationModel

METHODS = ("closed form", "matrix exponential", "ode")
# Thetas 1 to 4 belong to the doses. The body's parameters follow, and the first of them varies with WT.
DOSING = [0.83, 0.71, 23.7, 1.37]
DOSING_CODE = "F1=THETA(1)/WT\nALAG1=THETA(2)*WT\nR1=THETA(3)*WT\nD1=THETA(4)*WT\nR2=R1\nD2=D1\n"


def doses(theta, row, size):
    rest = [0] * (size - 1)
    return {
        "F": [theta[0] / row.WT, *[1] * (size - 1)],
        "ALAG": [theta[1] * row.WT, *rest],
        "R": [theta[2] * row.WT] * size,
        "D": [theta[3] * row.WT] * size,
        "S": [row.WT, *[1] * (size - 1)],
        "A_0": [0, *rest],
    }


def linear(size, flows):
    """`flows(parameters...)` gives the rate constants by (from, to), where 0 is the outside."""

    def pk(theta, row):
        matrix = np.zeros((size + 1, size + 1), dtype=complex)
        for (source, target), rate in flows(theta[4] * row.WT, *theta[5:]).items():
            matrix[target, source] += rate
            matrix[source, source] -= rate
        return doses(theta, row, size) | {"slopes": matrix[1:, 1:].__matmul__}

    return pk


def pk_code(routines, names, error="Y=F"):
    first, *others = names.split()
    lines = [f"{first}=THETA(5)*WT", *(f"{name}=THETA({i})" for i, name in enumerate(others, start=6))]
    return f"$SUBROUTINES {routines}\n$PK\n{DOSING_CODE}S1=WT\n" + "\n".join(lines) + f"\n$ERROR\n{error}"


def random_data(seed, size, subjects=6, **options):
    rng = np.random.default_rng(seed)
    dosed = [1, 2][:size]
    shown = [1] if size == 1 else list(range(2, size + 1))
    return records(*(row for i in range(subjects) for row in history(rng, i + 1, dosed, shown, **options)))


def assert_agree(code, pk, thetas, data, methods):
    direction = np.random.default_rng(0).normal(size=len(thetas)) * thetas
    values, slopes = reference(pk, thetas, data, direction)
    for method in methods:
        ours, jacobian = predict(code, thetas, data, method)
        assert ours == pytest.approx(values, rel=1e-6, abs=1e-7), method
        assert jacobian @ direction == pytest.approx(slopes, rel=1e-5, abs=1e-5), method


GENERAL = "ADVAN7\n$MODEL COMP=(DEPOT) COMP=(CENTRAL) COMP=(TISSUE) COMP=(BILE)"
LINEAR = {
    "ADVAN1": ("ADVAN1 TRANS2", "CL V", [3, 8], 1, lambda cl, v: {(1, 0): cl / v}),
    "ADVAN2": ("ADVAN2", "K KA", [0.4, 1.3], 2, lambda k, ka: {(1, 2): ka, (2, 0): k}),
    "ADVAN3": (
        "ADVAN3 TRANS3",
        "CL V Q VSS",
        [8, 9, 6, 16],
        2,
        lambda cl, v, q, vss: {(1, 0): cl / v, (1, 2): q / v, (2, 1): q / (vss - v)},
    ),
    "ADVAN4": (
        "ADVAN4 TRANS4",
        "CL V2 Q V3 KA",
        [8, 9, 6, 7, 1.1],
        3,
        lambda cl, v2, q, v3, ka: {(1, 2): ka, (2, 0): cl / v2, (2, 3): q / v2, (3, 2): q / v3},
    ),
    "ADVAN11": (
        "ADVAN11",
        "K K12 K21 K13 K31",
        [1.1, 0.7, 1.9, 0.2, 0.6],
        3,
        lambda *k: dict(zip([(1, 0), (1, 2), (2, 1), (1, 3), (3, 1)], k, strict=True)),
    ),
    "ADVAN12": (
        "ADVAN12 TRANS4",
        "CL V2 Q3 V3 Q4 V4 KA",
        [11, 9, 6, 4, 2, 3, 1.1],
        4,
        lambda cl, v2, q3, v3, q4, v4, ka: (
            {(1, 2): ka, (2, 0): cl / v2, (2, 3): q3 / v2, (3, 2): q3 / v3, (2, 4): q4 / v2, (4, 2): q4 / v4}
        ),
    ),
    "a cycle": (
        GENERAL,
        "K20 K12 K23 K3T2 K24 K41 K35",
        [0.9, 1.4, 0.5, 0.8, 0.3, 0.9, 0.2],
        4,
        lambda *k: dict(zip([(2, 0), (1, 2), (2, 3), (3, 2), (2, 4), (4, 1), (3, 0)], k, strict=True)),
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_models(name):
    routines, names, values, size, flows = LINEAR[name]
    data = random_data(list(LINEAR).index(name), size)
    methods = METHODS[routines == GENERAL :]
    assert_agree(pk_code(routines, names), linear(size, flows), DOSING + values, data, methods)


def test_switching_a_dosed_compartment_off_and_on():
    """In this model the first compartment is also fed by another, so it matters when it comes on again."""
    routines, names, values, size, flows = LINEAR["a cycle"]
    data = random_data(30, size, subjects=10, steady=(), switched=(-1, -1, 1))
    assert_agree(pk_code(routines, names), linear(size, flows), DOSING + values, data, METHODS[1:])


def test_a_linear_des_takes_every_method():
    equations = "$DES\nDADT(1)=-P(2)*A(1)\nDADT(2)=P(2)*A(1) - P(1)*A(2)"
    code = pk_code("ADVAN6 TOL=9\n$MODEL COMP=(DEPOT) COMP=(CENTRAL)", "P(1) P(2)", f"Y=F\n{equations}")
    assert_agree(code, linear(2, LINEAR["ADVAN2"][-1]), [*DOSING, 0.4, 1.3], random_data(10, 2), METHODS[::2])


def test_michaelis_menten_elimination():
    def pk(theta, row):
        return doses(theta, row, 1) | {"slopes": lambda a: -theta[4] * row.WT * a / (theta[5] + a)}

    code = pk_code("ADVAN10 TOL=9", "VM KM", "Y=F\n$DES\nDADT(1)=0")
    assert_agree(code, pk, [*DOSING, 60, 45], random_data(11, 1, steady=[1]), ["ode"])


def test_a_turnover_model_with_a_baseline():
    def pk(theta, row):
        k, ka, base, kout, ic50 = theta[4] * row.WT, *theta[5:]

        def slopes(a):
            return np.array([-ka * a[0], ka * a[0] - k * a[1], kout * (base * ic50 / (ic50 + a[1]) - a[2])])

        return doses(theta, row, 3) | {"slopes": slopes, "A_0": [0, 0, base]}

    equations = "DADT(1)=-KA*A(1)\nDADT(2)=KA*A(1) - K*A(2)\nDADT(3)=KOUT*(BASE*IC50/(IC50 + A(2)) - A(3))"
    code = pk_code("ADVAN13 TOL=9\n$MODEL NCOMP=3", "K KA BASE KOUT IC50", f"Y=F\n$DES\n{equations}")
    data = random_data(12, 3, steady=[1])
    assert_agree(code + "\n$PK A_0(3)=BASE", pk, [*DOSING, 0.5, 1.2, 40, 0.6, 15], data, ["ode"])


def test_the_stiff_solver_agrees_with_the_closed_form():
    """An explicit method would need millions of steps here, and the limit on steps would end it."""
    code, thetas = pk_code("ADVAN3 TOL=9", "K K12 K21"), [*DOSING, 0.9, 1e6, 2e6]
    data = random_data(13, 2, subjects=12)
    (values, slopes), (ours, jacobian) = (predict(code, thetas, data, method) for method in METHODS[::2])
    assert ours == pytest.approx(values, rel=1e-6, abs=1e-7)
    assert jacobian * thetas == pytest.approx(slopes * thetas, rel=1e-5, abs=1e-5)


def test_stiff_binding_approaches_its_equilibrium_form():
    """Binding this fast leaves more rounding than TOL allows, and steady state must still be found."""

    def pk(theta, row):
        k, dissociation, sites = theta[4] * row.WT, *theta[5:]

        def slopes(total):
            excess = total - sites - dissociation
            free = 0.5 * (excess + np.sqrt(excess**2 + 4 * dissociation * total))
            return -k * free - 0.5 * (total - free)

        return doses(theta, row, 1) | {"slopes": slopes}

    equations = "B=1E6*(A(1)*(SITES - A(2)) - KD*A(2))\nDADT(1)=-K*A(1) - B\nDADT(2)=B - 0.5*A(2)"
    code = pk_code("ADVAN8 TOL=10\n$MODEL NCOMP=2", "K KD SITES", f"Y=(A(1) + A(2))/WT\n$DES\n{equations}")
    assert_agree(code, pk, [*DOSING, 0.8, 5, 30], random_data(15, 1, steady=[1]), ["ode"])


@pytest.mark.parametrize("estimation", ["INTERACTION", "LAPLACE INTERACTION"])
def test_the_methods_agree_on_derivatives_by_etas(estimation):
    """The gradient holds second derivatives of the amounts under FOCE, and third ones under Laplace."""
    routines, names, values, size, _ = LINEAR["ADVAN4"]
    code = pk_code(routines, names, "Y=F*(1 + EPS(1)) + EPS(2)").replace("THETA(5)", "THETA(5)*EXP(ETA(1))")
    code = code.replace("THETA(2)", "THETA(2)*EXP(ETA(2))").replace("THETA(4)", "THETA(4)*EXP(ETA(3))")
    data = random_data(20, size)
    typical, _ = predict(pk_code(routines, names), DOSING + values, data)
    data.loc[data["EVID"] == 0, "DV"] = np.round(typical * 1.05).astype(int)
    rest = f"$OMEGA 0.1 0.002 0.002\n$SIGMA 0.04 1\n$ESTIMATION METHOD=1 {estimation}"
    problem = InitStep(control(code.replace("TRANS4", "TRANS4 TOL=10"), DOSING + values, rest), data=data)
    x, exact = problem.start.x, problem.model.differentiate(problem.start)
    program = problem.model.compiled.program
    for method in METHODS[1:]:
        compiled = Compiled(program, "prediction", replace(program.system, method=method))
        model = PopulationModel(compiled, problem.spec.steps[0], 1, problem.model._pick)
        point = model.evaluate(x)
        assert point.ofv == pytest.approx(problem.ofv, abs=1e-6)
        assert model.differentiate(point).gradient == pytest.approx(exact.gradient, rel=1e-5, abs=1e-5)
    step = 1e-5 * x * np.random.default_rng(0).normal(size=len(x))
    change = problem.model.evaluate(x + step).ofv - problem.model.evaluate(x - step).ofv
    assert 2 * exact.gradient @ step == pytest.approx(change, rel=1e-3)
