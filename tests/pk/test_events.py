"""Events that the random histories leave out, against formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers.predpp import control, predict, records
from numpy import exp
from pytest import approx

from nlmestep import EstStep, InitStep, InputError, TabStep

K = 0.3
ONE = "$SUBROUTINES ADVAN1\n$PK\nK=THETA(1)\n{}\n$ERROR\nY=F"
ORAL = "$SUBROUTINES ADVAN2\n$PK\nK=THETA(1)\nKA=2\n{}\n$ERROR\nY=F"
DOSE = {"AMT": 100}


def ode(pk, des, size=1, error="Y=F"):
    return f"$SUBROUTINES ADVAN13 TOL=10\n$MODEL NCOMP={size}\n$PK\n{pk}\n$DES\n{des}\n$ERROR\n{error}"


def seen(*times, **items):
    return [{"TIME": time, **items} for time in times]


def values(code, *rows, thetas=(K,), method="closed form"):
    return predict(code, thetas, records(*rows), method)[0]


def test_records_at_one_time_run_in_file_order():
    rows = [*seen(0), DOSE, *seen(0, 2), {"TIME": 2, **DOSE}, *seen(2)]
    assert values(ONE.format(""), *rows) == approx([0, 100, 100 * exp(-2 * K), 100 * exp(-2 * K) + 100])


def test_a_dose_that_is_due_at_a_record_enters_before_it():
    rows = [{**DOSE, "II": 0.25, "ADDL": 20}, *seen(0.75, 2), {"TIME": 2.25, **DOSE}, *seen(2.25)]
    assert values(ONE.format(""), *rows, thetas=[1e-12]) == approx([400, 900, 1100])
    assert values(ONE.format("ALAG1=0.25"), *rows, thetas=[1e-12]) == approx([300, 800, 900])


def test_an_interval_takes_the_covariates_of_its_later_record():
    rows = [DOSE, {"TIME": 1, "EVID": 2, "WT": 2}, {"TIME": 3, "WT": 5}]
    assert values(ONE.format("K=K*WT"), *rows) == approx([100 * exp(-2 * K - 2 * 5 * K)])
    assert values(ONE.replace("$PK", "$PK (ONCE PER IR)").format("K=K*WT"), *rows) == approx(
        [100 * exp(-3 * K)]
    )


def test_pk_runs_for_each_additional_dose_when_it_reads_dostim():
    code = ONE.format("F1=1\nIF (DOSTIM.GT.0) F1=1/DOSTIM")
    expected = 100 * exp(-5 * K) + 50 * exp(-3 * K) + 25 * exp(-K)
    assert values(code, {**DOSE, "II": 2, "ADDL": 2}, *seen(5)) == approx([expected])


@pytest.mark.parametrize(
    ("pk", "des", "expected"),
    [
        ("F1=1 + DOSREC(AMT)", "0", 100 + 100 * 101),
        ("CALLFL=-2\nF1=MDV", "0", 200),
        ("CALLFL=-2\nF1=0", "DOSREC(WT)", 2 * 5),
    ],
)
def test_code_reads_the_dose_record_only_for_a_dose_between_records(pk, des, expected):
    rows = [{**DOSE, "II": 2, "ADDL": 1, "WT": 5}, *seen(3)]
    assert values(ode(pk, f"DADT(1)={des}", error="Y=F + 0*THETA(1)"), *rows) == approx([expected])


def test_a_reset_ignores_cmt_drops_what_is_pending_and_restores_initial_amounts():
    rows = [{**DOSE, "RATE": 5, "II": 1, "ADDL": 9}, {"TIME": 0.5, "EVID": 3, "CMT": -9}, *seen(2.5)]
    rows += [{"EVID": 4, **DOSE}, *seen(1)]
    assert values(ONE.format("A_0(1)=7"), *rows) == approx([7 * exp(-2 * K), 107 * exp(-K)])


def test_pcmt_chooses_the_prediction_of_a_row_that_is_not_an_observation():
    code = ORAL.format("S1=4").replace("Y=F", "IF (EVID.NE.0) HELD=F\nY=HELD")
    rows = [{**DOSE, "PCMT": 1}, *seen(1, PCMT=1), {"TIME": 1, "EVID": 2, "CMT": 1}, *seen(2)]
    assert values(code, *rows) == approx([25, 200 / (2 - K) * (exp(-K) - exp(-2))])


@pytest.mark.parametrize("method", ["closed form", "matrix exponential", "ode"])
@pytest.mark.parametrize("output", [2, 100, 1000])
def test_urine_is_collected_between_switching_on_and_off(method, output):
    rows = [DOSE, {"TIME": 1, "EVID": 2, "CMT": output}, *seen(2, CMT=output), *seen(3, CMT=-output)]
    rows += [{"TIME": 4, "EVID": 2, "CMT": output}, {"TIME": 4, "AMT": 20, "RATE": 10}, *seen(5, CMT=output)]
    infused = 10 - 10 / K * (1 - exp(-K))
    lost = [100 * (exp(-K * a) - exp(-K * b)) for a, b in ((1, 2), (1, 3), (4, 5))] + np.array(
        [0, 0, infused]
    )
    assert values(ONE.format("F0=0.6\nS0=3"), *rows, method=method) == approx(0.2 * lost)


@pytest.mark.parametrize("rate", [0, 20])
@pytest.mark.parametrize(
    "code",
    [ORAL.format(""), ode("K=THETA(1)", "DADT(1)=-2*A(1)\nDADT(2)=2*A(1) - K*A(2)", 2)],
    ids=["2", "13"],
)
def test_switching_off_empties_a_compartment_until_its_next_dose(code, rate):
    rows = [{**DOSE, "RATE": rate}, {"TIME": 1, "EVID": 2, "CMT": -1}, *seen(1, 3, CMT=2)]
    before, after, depot = values(code, *rows, {"TIME": 3, **DOSE}, *seen(4, CMT=1))
    assert (after, depot) == approx((before * exp(-2 * K), 100 * exp(-2)))


def test_a_depot_can_be_observed_while_its_dose_is_lagged():
    assert values(ORAL.format("ALAG1=1"), DOSE, *seen(0.5, 2, CMT=1)) == approx([0, 100 * exp(-2)])


def test_clock_times_and_dates_become_hours():
    data = pd.DataFrame(
        {
            "ID": 1,
            "DAT2": ["2024-02-28", "2024-02-28", "2024-03-01"],
            "TIME": ["20:30", "23:00", "0:15"],
            "AMT": [100, 0, 0],
            "DV": 0,
        }
    )
    code = ONE.format("")
    assert predict(code, [0.01], data)[0] == approx(100 * exp(-0.01 * np.array([2.5, 27.75])))


def test_a_model_time_changes_a_rate_and_has_a_derivative():
    code = ONE.format("MTIME(1)=THETA(2)\nK=K*(1 + 2*MPAST(1))")
    ours, slopes = predict(code, [K, 1.5], records(DOSE, *seen(1, 4)))
    assert ours == approx([100 * exp(-K), 100 * exp(-1.5 * K - 2.5 * 3 * K)])
    assert slopes[:, 1] == approx([0, 2 * K * ours[1]])


def test_model_times_at_zero_or_at_a_record_have_passed():
    code = ONE.format("MTIME(1)=0\nMTIME(2)=2").replace("Y=F", "Y=MPAST(1) + 10*MPAST(2) + 0*F")
    assert values(code, DOSE, *seen(0, 1, 2, 3)) == approx([1, 1, 11, 11])


def test_a_modelled_rate_follows_model_times():
    code = ONE.format("MTIME(1)=1\nR1=60 - 50*MPAST(1)")
    assert values(code, {**DOSE, "RATE": -1}, *seen(3, 9), thetas=[1e-12]) == approx([80, 100])


def test_model_times_that_move_at_their_own_stop_make_a_daily_window():
    pk = """IF (NEWIND.LT.2) THEN
        MTIME(1)=THETA(1)
        MTIME(2)=THETA(1) + THETA(2)
        ENDIF
        IF (MNOW.EQ.2) THEN
        MTIME(1)=MTIME(1) + 24
        MTIME(2)=MTIME(2) + 24
        MTDIFF=1
        ENDIF"""
    ours, slopes = predict(ode(pk, "DADT(1)=MPAST(1) - MPAST(2)"), [3, 8], records(*seen(0, 24, 28, 100)))
    assert ours == approx([0, 8, 9, 33])
    assert slopes == approx(np.array([[0, 0], [0, 1], [-1, 1], [-1, 4]]), abs=1e-9)


def test_a_model_time_can_step_from_one_record_to_the_next():
    pk = "IF (NEWIND.LT.2) STOPS=0\nIF (MNOW.EQ.1) STOPS=STOPS + 1\nMTIME(1)=STOPS + 1\nMTDIFF=1"
    assert values(ONE.format(pk).replace("Y=F", "Y=STOPS"), DOSE, *seen(2.5, 10)) == approx([2, 10])


def test_a_short_pulse_in_des_is_not_stepped_over():
    des = "DADT(1)=0\nIF (T.GT.THETA(1).AND.T.LE.THETA(1) + THETA(2)) DADT(1)=T"
    ours, slopes = predict(ode("X=1", des), [37.3, 0.001], records(*seen(0, 1000)))
    assert (ours[1], *slopes[1]) == approx((37.3005 * 0.001, 0.001, 37.301))


@pytest.mark.parametrize("clock", ["MOD(T, 24)", "T - 24*INT(T/24)", "T - 24*NINT(T/24 - 0.5)"])
def test_nor_is_a_daily_one(clock):
    des = f"HOUR={clock}\nDADT(1)=0\nIF (HOUR.GT.THETA(1).AND.HOUR.LT.THETA(1) + THETA(2)) DADT(1)=HOUR"
    ours, slopes = predict(ode("X=1", des), [7.3, 0.01], records(*seen(0, 2400)))
    assert (ours[1], *slopes[1]) == approx((100 * 7.305 * 0.01, 1, 731))


@pytest.mark.parametrize("test", ["T.GT.THETA(2)", "T.GE.THETA(2)"])
def test_a_switch_at_the_time_of_a_record_keeps_its_derivative(test):
    code = ode("X=1", f"DADT(1)=0\nIF ({test}) DADT(1)=-THETA(1)*A(1)")
    ours, slopes = predict(code, [K, 1], records(DOSE, *seen(1, 3)))
    left = 100 * exp(-2 * K)
    assert (ours[1], *slopes[1]) == approx((left, -2 * left, K * left))


@pytest.mark.parametrize(("amount", "lag"), [(60, 0), (120, 0), (40, 2)])
def test_a_steady_infusion_that_ends_at_its_record_keeps_its_derivative(amount, lag):
    dose = {"AMT": amount, "RATE": 10, "II": 6}
    rows = [dose | {"SS": 1}, *seen(1), dose | {"EVID": 4, "ADDL": 30}, *seen(181)]
    ours, slopes = predict(ONE.format(f"F1=THETA(2)\nALAG1={lag}"), [K, 1], records(*rows))
    assert (ours[0], *slopes[0]) == approx((ours[1], *slopes[1]))


def test_doses_summed_in_a_loop_of_des():
    pk = """IF (NEWIND.LT.2) N=0
        IF (AMT.GT.0) THEN
        N=N + 1
        GIVEN(N)=TIME
        ENDIF
        F1=0"""
    des = """FLOW=0
        I=1
        DO WHILE (I.LE.N)
        IF (T.GT.GIVEN(I)) FLOW=FLOW + THETA(1)**2*(T - GIVEN(I))*EXP(-THETA(1)*(T - GIVEN(I)))
        I=I + 1
        ENDDO
        DADT(1)=FLOW"""
    code = "$ABBREVIATED DECLARE GIVEN(10), DOWHILE I, INTEGER N\n" + ode(pk, des)
    ages = K * np.array([9.0, 5.0])
    assert values(code, DOSE, {"TIME": 4, **DOSE}, *seen(9)) == approx([sum(1 - (1 + ages) * exp(-ages))])


def test_ss_3_finds_the_steady_state_near_the_present_amounts():
    code = ode("X=1", "DADT(1)=-THETA(1)*A(1)*(A(1) - 1)*(A(1) - 2)")
    rows = [[{"AMT": 1.9}, {"AMT": 0, "SS": kind}, *seen(0)] for kind in (1, 3)]
    assert values(code, *rows[0], *rows[1]) == approx([0, 2], abs=1e-8)


def test_steady_state_with_feedback_is_that_of_a_long_run():
    """No cells at all is a steady state too, and the wrong one."""
    des = """DADT(1)=-THETA(1)*A(1)
        DADT(2)=0.03*A(2)*((1 - 0.2*A(1)/(50 + A(1)))*(5/A(4))**THETA(2) - 1)
        DADT(3)=0.03*(A(2) - A(3))
        DADT(4)=0.03*(A(3) - A(4))"""
    code = ode("A_0(2)=5\nA_0(3)=5\nA_0(4)=5", des, 4)
    rows = [{**DOSE, "II": 24, "SS": 1}, *seen(7, CMT=4), {**DOSE, "EVID": 4, "II": 24, "ADDL": 400}]
    ours, slopes = predict(code, [K, 0.17], records(*rows, *seen(9607, CMT=4)))
    assert (ours[0], *slopes[0]) == approx((ours[1], *slopes[1]), rel=1e-7)


REFUSED = {
    "CMT is not a compartment": (ONE, [{**DOSE, "CMT": 3}]),
    "PCMT is not a compartment": (ONE, [{**DOSE, "PCMT": 1e18}]),
    "output compartment takes no dose": (ONE, [{**DOSE, "CMT": 2}]),
    "cannot be switched off": (ONE, [{"EVID": 2, "CMT": -1}]),
    "observed while it is off": (ONE, [DOSE, *seen(1, CMT=2)]),
    "ADDL is above the limit": (ONE, [{**DOSE, "II": 1, "ADDL": 1e9}]),
    "ADDL is not a count": (ONE, [{**DOSE, "II": 1, "ADDL": 1.5}]),
    "ADDL needs a positive II": (ONE, [{**DOSE, "ADDL": 1}]),
    "steady-state dose needs a positive II": (ONE, [{**DOSE, "SS": 1}]),
    "TIME decreases": (ONE, seen(2, 1)),
    "AMT is negative": (ONE, [{"AMT": -1}]),
    "is not a dose has a constant infusion": (ONE, [{"RATE": 5, "SS": 1, "EVID": 2}]),
    "is not a dose has an AMT": (ONE, [{**DOSE, "EVID": 2}]),
    "RATE=-1 needs R1": (ONE, [{**DOSE, "RATE": -1}]),
    "RATE=-2 needs D1": (ONE, [{**DOSE, "RATE": -2}]),
    "infusions overlap": (ONE, [{**DOSE, "RATE": 1e-9, "II": 1e-3, "ADDL": 1e6}]),
    "1,001 infusions overlap": (ONE, [{**DOSE, "RATE": 1e-12, "II": 1, "SS": 1}]),
    "rate or duration is not positive": (ONE.format("D1=0"), [{**DOSE, "RATE": -2}]),
    "lag time is negative": (ONE.format("ALAG1=-1"), [DOSE]),
    "rate constant is negative": (ONE.format("K=-K"), [DOSE]),
    "no steady state exists": (ONE.format("K=0*K"), [{**DOSE, "II": 12, "SS": 1}]),
    "no steady state": (ode("X=1", "DADT(1)=-A(1)/(THETA(1) + A(1))"), [{**DOSE, "II": 12, "SS": 1}]),
    "equations blow up": (ode("X=1", "DADT(1)=THETA(1)*A(1)**2"), [DOSE]),
    "give NaN": (ode("X=1", "DADT(1)=-SQRT(A(1) - 200*THETA(1)) - 9"), [DOSE]),
    "need over 100,000 steps": (ode("X=1", "DADT(1)=1E6*SIN(1E9*THETA(1)*T)"), [DOSE]),
    "MTIME is moved over": (ONE.format("MTIME(1)=TSTATE + 1E-9*(1 + MNOW)\nMTDIFF=1"), [DOSE]),
    "DES switches over": (ode("X=1", "DADT(1)=THETA(1)*MOD(T, 1E-7)"), [DOSE]),
    "name of a PK parameter": (ONE, [{**DOSE, "F1": 0.5}]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_solved_is_refused(cause):
    code, rows = REFUSED[cause]
    with pytest.raises(InputError, match=cause):
        values(code.format(""), *rows, *seen(100))


def test_a_block_does_not_exit_on_a_record_for_which_it_is_not_called():
    code = ORAL.format("").replace("Y=F", "(ONLY OBSERVATIONS)\nIF (F.LE.0) EXIT 1 1\nY=F")
    assert values(code, DOSE, *seen(1)) == approx([200 / (2 - K) * (exp(-K) - exp(-2))])


def test_a_variable_called_t_elsewhere_is_not_the_time_of_des():
    code = ode("K=THETA(1)", "E=K*T\nDADT(1)=-E*A(1)", error="T=100*TIME\nY=E+T")
    assert values(code, DOSE, *seen(1, 2)) == approx([100 + K, 200 + 2 * K])


def test_an_integer_made_from_an_amount_is_not_taken_for_a_constant():
    code = "$ABBR DECLARE INTEGER N\n" + ode("K=THETA(1)", "N=A(1)\nDADT(1)=-K*N")
    assert values(code, {"AMT": 2.9}, *seen(1, 2)) == approx([2.9 - 2 * K, 2 - 0.5 * K], rel=1e-6)


def test_an_initial_amount_in_a_compartment_that_is_off_is_refused():
    code = ode("K=THETA(1)\nA_0(1)=10", "DADT(1)=-K*A(1)\nDADT(2)=K*A(1)")
    with pytest.raises(InputError, match="compartment that is off"):
        values(code.replace("NCOMP=1", "COMP=(GUT INITIALOFF) COMP=(CENTRAL)"), *seen(0, 1))


AUC = "DADT(1)=-K*A(1)\nDADT(2)=A(1)\nDADT(3)=A(2)"


@pytest.mark.parametrize(
    "code",
    [ode("K=THETA(1)", AUC, 3), "$SUBROUTINES ADVAN5\n$MODEL NCOMP=2\n$PK\nK12=THETA(1)\n$ERROR\nY=F"],
    ids=["AUC", "urine"],
)
def test_a_compartment_that_only_accumulates_starts_afresh_at_steady_state(code):
    steady = {**DOSE, "II": 12, "SS": 1}
    rows = [DOSE, {**steady, "TIME": 5}, *seen(5, 17, CMT=2), *seen(17, CMT=1)]
    rows += [{**steady, "TIME": 17, "SS": 2}, *seen(17, CMT=2)]
    gathered = 100 / K if "DADT" in code else 100
    assert values(code, *rows) == approx([0, gathered, 100 / (exp(12 * K) - 1), gathered])


def test_it_is_named_in_a_warning_and_leaves_the_other_columns_of_a_table_whole():
    code = ode("K=THETA(1)*EXP(ETA(1))", AUC, 3, error="AUC=A(2)\nY=F + EPS(1)")
    spec = control(code, [K], "$OMEGA 0.1\n$SIGMA 1\n$ESTIMATION MAXEVAL=0")
    problem = InitStep(spec, data=records({**DOSE, "II": 12, "SS": 1}, *seen(12)))
    assert [d.message[:13] for d in problem.diagnostics if d.code == "no-steady-state"] == [
        "Compartment 2",
        "Compartment 3",
    ]
    table = TabStep(EstStep(problem), ["AUC", "PRED"])
    assert table[["AUC", "PRED"]].iloc[-1].tolist() == approx([100 / K, 100 / (exp(12 * K) - 1)])


def test_a_compartment_without_a_steady_state_is_refused_if_it_drives_another():
    code = ode("K=THETA(1)", "DADT(1)=-K*A(1)*(1 + 1/(1 + A(2)))\nDADT(2)=A(1)", 2)
    with pytest.raises(InputError, match="no steady state"):
        values(code, {**DOSE, "II": 12, "SS": 1}, *seen(1))


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("COMP COMP", "COMP1 COMP2"),
        ("COMP ; gut\nCOMP ; blood\nCOMP", "COMP1 COMP2 COMP3"),
        ("COMP, COMPARTMENT COMP=(CENTRAL)", "COMP1 COMP2 CENTRAL"),
        ("COMP NCOMP=2", "COMP1 COMP2"),
        ("COMP GUT COMP COMP (BLOOD) COMP=COMP", "GUT COMP2 BLOOD COMP"),
    ],
)
def test_a_compartment_needs_no_name(model, names):
    spec = control(ode("X=1", "DADT(1)=0").replace("NCOMP=1", model), [K])
    assert [compartment.name for compartment in spec.kinetics.compartments] == names.split()


def test_compartment_100_is_the_output_only_in_a_smaller_model():
    code = "$SUBROUTINES ADVAN5\n$MODEL NCOMP=100\n$PK\nK100T0=THETA(1)\n$ERROR\nY=F"
    assert values(code, DOSE | {"CMT": 100}, *seen(1, CMT=100)) == approx([100 * exp(-K)])


@pytest.mark.parametrize("item", ["SC", "K12"])
def test_an_item_named_like_a_scale_or_a_rate_constant_is_refused(item):
    code = "$SUBROUTINES ADVAN5\n$MODEL COMP=(CENTRAL) COMP=(DEEP)\n$PK\nK10=THETA(1)\n$ERROR\nY=F"
    with pytest.raises(InputError, match=f"data item {item} has the name"):
        predict(code, [K], records(DOSE, *seen(1)).assign(**{item: 2.0}))
