"""TAD, against figures worked out by hand and against the doses that the event loop gives."""

import numpy as np
import pandas as pd
import pytest
from helpers.studies import evaluated, study

from nlmestep import TabStep, simulate

# Of one dose, 1e-13 is left after a tenth of a time unit, so the level tells the time since the latest.
CONTROL = """\
$PROBLEM Boluses that vanish quickly
$DATA study.csv
$SUBROUTINES ADVAN1
$PK
  K = THETA(1)*EXP(ETA(1))
$ERROR
  Y = F + EPS(1)
$THETA 300 FIX
$OMEGA 0.01
$SIGMA 1
$ESTIMATION METHOD=0 MAXEVAL=0
"""
COLUMNS = ["ID", "TIME", "EVID", "II", "ADDL", "SS"]


def fitted(folder, rows):
    frame = pd.DataFrame([row[:6] for row in rows], columns=COLUMNS)
    return evaluated(folder, frame.assign(AMT=1.0 * frame["EVID"].isin([1, 4]), DV=0.5), CONTROL)


def test_additional_doses_steady_state_and_resets(tmp_path):
    rows = [
        (1, -0.5, 0, 0, 0, 0, -0.5),  # before any dose
        (1, 0, 1, 12, 2, 0, 0),
        (1, 11, 0, 0, 0, 0, 11),
        (1, 12, 0, 0, 0, 0, 0),  # the additional dose comes first
        (1, 50, 0, 0, 0, 0, 26),  # a trough, since it stands above the dose
        (1, 50, 1, 10, 9, 0, 0),
        (1, 65, 1, 24, 0, 1, 0),  # ends those additional doses, and starts none
        (1, 100, 0, 0, 0, 0, 35),
        (2, 3, 0, 0, 0, 0, 3),
        (2, 4, 1, 10, 9, 0, 0),
        (2, 7, 1, 24, 0, 2, 0),  # lets them go on
        (2, 15, 0, 0, 0, 0, 1),
        (2, 20, 3, 0, 0, 0, 0),
        (2, 25, 0, 0, 0, 0, 5),
        (2, 1, 4, 2, 1, 0, 0),
        (2, 9, 0, 0, 0, 0, 6),
    ]
    fit, expected = fitted(tmp_path, rows), [row[6] for row in rows]
    assert list(TabStep(fit, "TAD")["TAD"]) == expected
    assert list(simulate(fit, 2, items="TAD")["TAD"]) == 2 * expected


def test_it_is_the_time_since_the_dose_that_the_model_was_given(tmp_path):
    generator, rows = np.random.default_rng(0), []
    for subject in range(1, 41):
        time = 0.0
        for place in range(12):
            event = generator.choice([0, 0, 0, 1, 4]) if place else 1
            time = 0.0 if event == 4 else round(time + 0.1 * generator.integers(1, 9), 1)
            dosing = (
                0.1 * generator.integers(2, 6),
                generator.integers(1, 6),
                generator.choice([0, 0, 1, 2]),
            )
            rows.append((subject, time, event, *(dosing if event else (0, 0, 0))))
    table = TabStep(fitted(tmp_path, rows), "TAD PRED").query("PRED > 1e-250")
    assert len(table) > 400
    # Up to four doses that fall together add ln(4)/300.
    assert table["TAD"].to_numpy() == pytest.approx(-np.log(table["PRED"]) / 300, abs=0.005)


def test_without_dose_records_it_is_the_time(tmp_path):
    assert list(TabStep(evaluated(tmp_path, study(2)), "TAD")["TAD"]) == list(study(2)["TIME"])


def test_a_data_item_of_that_name_is_kept(tmp_path):
    assert set(TabStep(evaluated(tmp_path, study(2).assign(TAD=7)), "TAD")["TAD"]) == {7}
