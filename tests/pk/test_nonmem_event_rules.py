"""Rules of events that NONMEM's manual leaves open, against what NONMEM 7.5 and 7.6 printed.

The figures are from the runs in `nonmem_anchor` of the public repository FeRx-NLME/ferx-core. Each
test names its run. All are predictions at eta = 0.
"""

import pytest
from helpers.predpp import predict, records
from pytest import approx


def at(time, **items):
    return {"TIME": time, **items}


def dose(time, amount=100, **items):
    return at(time, AMT=amount, **items)


def switch(time, compartment):
    return at(time, EVID=2, CMT=compartment)


def printed(code, *rows):
    """A row with a DV is an observation, and the DV is NONMEM's prediction."""
    data = records(*rows)
    assert predict(code, [1.0], data)[0] == approx(data["DV"][data["EVID"] == 0].to_numpy(), 2e-6, 1e-9)


def bolus(pk):
    return f"$SUBROUTINES ADVAN1\n$PK\n{pk}\n$ERROR\nY=F*THETA(1)"


def oral(pk):
    return bolus(pk).replace("ADVAN1", "ADVAN2")


def test_an_additional_dose_is_in_an_observation_at_its_time():
    """addl_tie"""
    rows = [dose(0, II=12, ADDL=3), at(6, DV=7.40818), at(12, DV=15.48812), at(18, DV=11.47388)]
    printed(bolus("K=0.05\nS1=10"), *rows)


def test_it_takes_its_bioavailability_from_that_record():
    """addl_ftime"""
    code = oral("K=0.05\nKA=1\nS2=10\nF1=1\nIF (TIME.GE.13) F1=0.5")
    ours = predict(code, [1.0], records(dose(0, II=12, ADDL=1), at(12), at(14), at(20)))[0]
    assert ours == approx([5.7769, 13.3272, 10.9249], abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "rows"),
    [
        (-2, [at(6, WT=2, DV=7.5965125), at(14, WT=4, DV=9.8502237), at(18, WT=3, DV=12.370014)]),
        (-1, [at(6, WT=2, DV=8.2009599), at(15, WT=4, DV=8.7114635), at(18, WT=3, DV=12.141094)]),
        (
            -2,
            [
                at(12, WT=3, EVID=2),
                at(20, WT=3, DV=11.004366),
                at(24, WT=2, EVID=2),
                at(25, WT=2, DV=13.447266),
            ],
        ),
    ],
)
def test_a_duration_is_set_where_the_dose_enters_and_a_rate_follows_the_records(rate, rows):
    """addl_dx"""
    printed(bolus("K=0.05\nS1=10\nD1=WT\nR1=50/WT"), dose(0, RATE=rate, II=12, ADDL=2), *rows)


def test_additional_doses_keep_the_lag_of_their_dose_record():
    """addl_lagt"""
    rows = [dose(0, II=12, ADDL=3), at(14, DV=13.108163), at(40, DV=17.339247)]
    printed(oral("K=0.05\nKA=1\nS2=10\nALAG1=0.25 + 0.05*TIME"), *rows)


def test_a_dose_that_is_late_by_rounding_alone_misses_the_record():
    """lag_arrival_read_after_advan1"""
    rows = [dose(0), dose(7.9), at(8.2, DV=45.3844795), at(9, DV=134.2067896)]
    printed(bolus("K=0.1\nALAG1=0.29999999999999988"), *rows)


SWITCHING = {
    "an infusion stops for good": (
        0,
        [dose(0, CMT=2, RATE=10), at(2, CMT=2, DV=20), switch(3, -2), switch(5, 2), at(9, CMT=2)],
    ),
    "an infusion elsewhere goes on": (
        0,
        [dose(0, RATE=10), switch(1, -2), switch(5, 2), at(6, CMT=2, DV=4.2280976), at(12, DV=51.753654)],
    ),
    "a dose switches on": (0, [dose(0), switch(3, -2), dose(5, 50, CMT=2), at(6, CMT=2, DV=55.771902)]),
    "a lagged dose is cancelled": (
        1,
        [dose(0), dose(3, 50, CMT=2), switch(3.5, -2), switch(5, 2), at(6, CMT=2, DV=5.7719024)],
    ),
    "a lagged dose switches on when it arrives": (
        1,
        [dose(0), switch(2, -2), dose(3, 50, CMT=2), at(3.5, CMT=2), at(4.5, CMT=2, DV=53.269189)],
    ),
    "additional doses are cancelled": (
        0,
        [dose(0), dose(0, 10, CMT=2, II=2, ADDL=3), switch(3, -2), switch(5, 2), at(9, CMT=2, DV=19.9961)],
    ),
    "additional doses elsewhere go on": (
        0,
        [dose(0, 10, II=2, ADDL=3), switch(3, -2), switch(7, 2), at(8, CMT=2, DV=2.615802)],
    ),
    "a reset switches on": (
        0,
        [dose(0), switch(3, -2), at(4, EVID=3), dose(4.5), at(6, CMT=2, DV=13.929202)],
    ),
}
URINE = """$SUBROUTINES ADVAN6 TOL=9\n$MODEL NCOMP=2\n$PK\nALAG2={}
    $DES\nDADT(1)=-0.1*A(1)\nDADT(2)=0.1*A(1)\n$ERROR\nY=F*THETA(1)"""


@pytest.mark.parametrize("rule", SWITCHING)
def test_switching_off(rule):
    """cmt_toggle"""
    lag, rows = SWITCHING[rule]
    printed(URINE.format(lag), *rows)


def test_error_sees_the_amount_on_the_record_that_switches_off():
    """cmt_toggle"""
    code = URINE.format(0).replace("Y=F", "IF (CMT.LT.0) LAST=A(2)\nY=LAST")
    printed(code, dose(0), switch(3, -2), at(4, DV=25.918178))


def test_time_runs_from_zero_while_the_steady_state_is_sought():
    """ss_tabs"""
    code = "$SUBROUTINES ADVAN13 TOL=9\n$MODEL COMP\n$PK\nS1=20\n$DES\nDADT(1)=-0.05*A(1)*(1 + 0.003*T)"
    rows = [dose(480, II=12, SS=1), at(482, DV=8.567935), at(491, DV=2.832761)]
    printed(code + "\n$ERROR\nY=F*THETA(1)", *rows)


SLOW = "K=0.1\nKA=0.15\nS2=20\nALAG1={}"


def test_a_reset_drops_a_lagged_dose():
    """evid_reset_lag"""
    printed(oral(SLOW.format(2)), dose(9), dose(10, EVID=4), at(11.5), at(14, DV=1.168688))


def test_a_steady_state_dose_stops_a_running_infusion():
    """ss_infusion_stop"""
    rows = [dose(0, 200, CMT=2, RATE=10), at(5, DV=1.9673467), dose(10, II=12, SS=1), at(15, DV=4.5306315)]
    printed(oral(SLOW.format(0)), *rows)


@pytest.mark.parametrize(
    ("lag", "rate", "rows"),
    [
        (11, 0, [at(16, DV=4.3707407), at(22, DV=3.9551519), at(30, DV=4.0684173)]),
        (13, 0, [at(10.5, DV=3.7463033), at(22.5, DV=3.3940142), at(25, DV=4.0641424)]),
        (13, 50, [at(10.5, DV=3.6390897), dose(14, CMT=2), at(16, DV=9.4606639), at(30, DV=6.0664626)]),
    ],
)
def test_steady_state_with_a_lag_near_or_beyond_the_interval(lag, rate, rows):
    """evid_reset_lag and ss_arrival_flow_lag13"""
    printed(oral(SLOW.format(lag)), dose(10, II=12, SS=1, RATE=rate), *rows)
