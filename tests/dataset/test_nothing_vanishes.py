"""No row, dose or column is left out without a word, and what is left out on purpose gets none."""

import io

import numpy as np
import pandas as pd
import pytest

from nlmestep import InputError
from nlmestep.dataset import from_frame, read_dataset, read_frame


def codes(dataset):
    return [note.code for note in dataset.diagnostics]


def test_subjects_that_ignore_drops_are_named(described):
    text = "ID,TIME,DV\n1,0,5\nS2,0,6\nS2,1,6\nS3,0,7\n4,0,8"
    data = described(text, "ID TIME DV", "IGNORE=@")
    for dataset in read_dataset(data, events=False), from_frame(pd.read_csv(data.path), data, events=False):
        assert dataset.columns["ID"].tolist() == [1, 4]
        [note] = dataset.diagnostics
        assert note.code == "rows-skipped"
        assert "3 lines" in note.message
        assert "`S2`, `S3`" in note.message


@pytest.mark.parametrize(
    ("line", "option", "is_told"),
    [
        ("#2,0,6", "", True),
        ("# 2,.,6", "IGNORE=@", True),
        ("#N/A,0,6", "", True),
        ("NA,0,6", "IGNORE=@", True),
        ("C02,0,6", "IGNORE=C", True),
        ("C,0,6", "IGNORE=C", True),
        ("# Study 12, visit 3, 2020", "", False),
        ("# a note,,", "", False),
        ("ID,TIME,DV", "IGNORE=@", False),
    ],
)
def test_a_comment_is_told_if_it_looks_like_a_row(described, line, option, is_told):
    dataset = read_dataset(described(f"1,0,5\n{line}\n3,0,7", "ID TIME DV", option), events=False)
    assert (dataset.n_rows, codes(dataset)) == (2, ["rows-skipped"] * is_told)


@pytest.mark.parametrize("items", ["C ID DV", "FLAG=DROP ID DV"])
def test_a_column_of_flags_is_meant(described, items):
    assert codes(read_dataset(described(".,1,5\nC,1,6", items, "IGNORE=@"), events=False)) == []


@pytest.mark.parametrize("missing", ["#N/A", '"#N/A"', "NA", "NaN"])
@pytest.mark.parametrize("option", ["", "IGNORE=@"])
def test_a_missing_value_first_in_a_row_of_a_ram_model_is_no_comment(described, missing, option):
    text = f"x1,x2\n{missing},1\n2,3\n# note\n{missing},4"
    frame = read_frame(described(text, "", option, "$RAM\nx1 ~ x2"))
    np.testing.assert_array_equal(frame, [[np.nan, 1], [2, 3], [np.nan, 4]])


def test_titles_of_groups_of_columns_are_not_the_header(described):
    frame = read_frame(described("Details,,Values\nx1,x2,x3\n1,2,3", "", "", "$RAM\nx1 ~ x2"))
    assert frame.to_dict("records") == [{"x1": 1, "x2": 2, "x3": 3}]


DOSED = "ID,TIME,AMT,DV,{}\n1,0,100,.,{}\n1,1,.,5,{}\n1,2,.,4,{}"


@pytest.mark.parametrize(
    ("column", "listed", "is_told"),
    [
        (("RATE", 50, 0, 0), "", True),
        (("RATE", 50, 0, 0), "RAET", True),
        (("RATE", 50, 0, 0), "RATE=DROP", False),
        (("RATE", 0, 0, 0), "", False),
        (("MDV", 1, 1, 0), "", True),
        (("MDV", 1, 0, 0), "", False),
        (("EVID", 4, 0, 0), "EVD", True),
        (("EVID", 1, 0, 0), "", False),
        (("CMT", 1, 2, 3), "", True),
        (("CMT", 1, 2, 2), "", False),
        (("ADDL", 0, 3, 0), "ADDL", True),
        (("ADDL", 3, 3, 3), "ADDL", False),
        (("II", 12, 0, 0), "II", True),
    ],
)
def test_a_reserved_column_that_input_does_not_name(described, column, listed, is_told):
    text = DOSED.format(*column)
    data, frame = described(text, f"ID TIME AMT DV {listed}"), pd.read_csv(io.StringIO(text), na_values=".")
    for dataset in read_dataset(data, events=True), from_frame(frame, data, events=True):
        assert codes(dataset) == ["item-unread"] * is_told


@pytest.mark.parametrize(
    ("text", "last", "expected"),
    [
        ("1,0,100,3\n1,1,.,5", "", ["event-not-observed"]),
        ("1,0,100,.,1\n1,1,.,.,1\n1,2,.,5,0", "EVID", ["no-dose"]),
        ("1,0,0,.,1\n1,2,.,5,0", "EVID", ["no-dose"]),
        ("1,0,100,.,1\n2,0,0,.,1", "EVID", []),
        ("1,0,100,.\n1,1,.,5,1,2,.,4\n1,3,.,3", "", ["long-row"]),
        ("1,0,100,.,a\n1,1,.,5,b c\n1,3,.,3,d", "", []),
        ("1,0,100,.,18-25", "AGE", ["implied-exponent"]),
        ("1,0,100,.,18-25", "AGE=DROP", []),
        ("1,0,100,.,-1.8D-25", "AGE", []),
    ],
)
def test_cells_that_would_be_passed_over(described, text, last, expected):
    assert codes(read_dataset(described(text, f"ID TIME AMT DV {last}"), events=True)) == expected


def test_a_compartment_model_that_gets_no_dose_is_told(problem_of):
    text = "$SUBROUTINES ADVAN1\n$PK\nK = THETA(1)\n$ERROR\nY = F + EPS(1)\n$THETA 1\n$SIGMA 1"
    data = pd.DataFrame({"ID": 1, "TIME": [0, 1], "AMNT": [100, 0], "DV": [0, 5]})
    assert codes(problem_of(text, data)) == ["no-dose"]
    assert codes(problem_of(text, data.rename(columns={"AMNT": "AMT"}))) == []
    assert codes(problem_of(text.replace("$ERROR", "A_0(1) = 9\n$ERROR"), data)) == []
    with pytest.raises(InputError, match=r"(?s)DataFrame:1: dose records have no amount.*not AMNT"):
        problem_of(text, data.assign(EVID=[1, 0]))
