"""Amounts are kept only if nothing but the data reaches them, and keeping them changes no result."""

import numpy as np
import pytest
from helpers.predpp import control, history, records
from pytest import approx

from nlmestep import InitStep, simulate
from nlmestep.compiler import compiled
from nlmestep.tables import passes

REST = "$OMEGA 0.1\n$SIGMA 0.04 1\n$ESTIMATION METHOD=1 INTERACTION"
DES = "DADT(1)=-KA*A(1)\nDADT(2)=KA*A(1) - 30*A(2)/(90 + A(2)) - 0.1*A(2)"
EFFECT = "Y=THETA(2)*EXP(ETA(1))*(F + BEFORE)*(1 + EPS(1)) + EPS(2)"


def problem(pk="", error="", mix="", des=DES):
    rng = np.random.default_rng(3)
    data = records(
        *(row for subject in (1, 2, 3) for row in history(rng, subject, [1, 2], [1, 2], rates=(0, 40)))
    )
    data["DV"] = rng.uniform(5, 30, len(data))
    code = (
        "$SUBROUTINES ADVAN13 TOL=8\n$MODEL NCOMP=2\n$PK\nIF (NEWIND.LT.2) DOSES=0\n"
        "IF (AMT.GT.0) DOSES=DOSES + 1\nBEFORE=A(1)\nKA=THETA(1)*WT*(1 + DOSES/10)\nALAG1=0.3\n"
        f"{pk}\n$DES\n{des}\n$ERROR\n{error}\n{EFFECT}\n{mix}"
    )
    return InitStep(control(code, ["1.2 FIX", 0.8], REST), data=data)


def results(start):
    slope = start.model.differentiate(start.start)
    return np.concatenate([[start.ofv], slope.gradient, simulate(start, 3, seed=1)["DV"]])


def test_kept_amounts_give_the_same_results(monkeypatch):
    kept = problem()
    found = results(kept)
    assert kept.model.compiled._traced_system.solution
    for module in (compiled, passes):
        monkeypatch.setattr(module, "depends_on_data_alone", lambda *_: False)
    assert found == approx(results(problem()), rel=1e-6)


def test_the_solver_can_still_be_tightened():
    model = problem().model
    loose, tight = (m.compiled._traced_system.solution.amounts for m in (model, model.tightened()))
    assert tight == approx(loose, rel=1e-6, abs=1e-9) and not np.array_equal(tight, loose)


@pytest.mark.parametrize(
    "change",
    [
        {"pk": "F1=THETA(2)"},
        {"pk": "IF (ETA(1).GT.0.1) KA=2"},
        {"pk": "IF (THETA(2).GT.1) ALAG1=0"},
        {"pk": "A_0(2)=EXP(ETA(1))"},
        {"pk": "N=0\nDO WHILE (N.LT.THETA(2))\nN=N + 1\nKA=2*KA\nENDDO"},
        {"pk": "IF (MIXNUM.EQ.2) KA=2", "mix": "$MIX\nNSPOP=2\nP(1)=0.5\nP(2)=0.5"},
        {"pk": "IF (NEWIND.LT.2) HIGH=0\nF1=1 - HIGH/2", "error": "HIGH=0\nIF (DV.GT.20) HIGH=1"},
        {"des": f"{DES}\nIF (T.GT.THETA(2)) DADT(1)=0"},
    ],
    ids=["theta", "test on eta", "test on theta", "initial", "loop", "mixture", "feedback", "switch"],
)
def test_anything_else_is_solved_each_time(change, monkeypatch):
    monkeypatch.setattr("nlmestep.models.mixed.model.PopulationModel.__init__", stop_at_compiled)
    with pytest.raises(Surveyed) as caught:
        problem(**change)
    assert caught.value.args[0]._traced_system.solution is None


class Surveyed(Exception):
    pass


def stop_at_compiled(self, compiled, *_):
    raise Surveyed(compiled)
