import pytest

from nlmestep import InputError
from nlmestep.store.ext_reader import read_estimates

TITLE = "TABLE NO.     1: First Order: Goal Function=MINIMUM VALUE OF OBJECTIVE FUNCTION: Problem=1\n"
ENDED = [
    ["ITERATION", "THETA1", "OMEGA(2,1)", "OBJ"],
    ["0", "1.0E+00", "1.0E-01", "9.0"],
    ["7", "2.0E+00", "2.0E-01", "8.0"],
    ["-1000000000", "3.0E+00", "-3.0E-01", "7.0"],
    ["-1000000001", "4.0E+00", "1.0E+10", "0.0"],
]
FINAL = {"THETA1": 3.0, "OMEGA(2,1)": -0.3}


def table(rows, separator=" "):
    return TITLE + "".join(" " + separator.join(row) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "run.ext").write_bytes(text.encode())
        return read_estimates(tmp_path / "run.ext")

    return read


@pytest.mark.parametrize("separator", ["   ", ",", "  ,", "\t", ";"])
def test_the_final_row_under_any_delimiter(read, separator):
    assert read(table(ENDED, separator).replace("\n", "\r\n")) == FINAL


def test_the_last_of_several_estimations(read):
    earlier = [ENDED[0], ["-1000000000", "9", "9", "9"]]
    assert read(table(earlier) + table(ENDED)) == FINAL


def test_the_last_whole_iteration_of_a_search_that_was_killed(read):
    assert read(table(ENDED) + table(ENDED[:3]) + "  8  2.5E") == {"THETA1": 2.0, "OMEGA(2,1)": 0.2}


def test_fortran_numbers_and_other_spellings(read):
    rows = [["ITERATION", "THETA(1)", "f=~x2", "SAEMOBJ"], ["-20", "1.5D+01", "-2.5-100", "1"]]
    assert read(table(rows)) == {"THETA1": 15.0, "f=~x2": -2.5e-100}


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (ENDED[1:], "run.ext: holds no estimates"),
        ([ENDED[0], ["-1000000000", "NaN", "1", "1"]], "run.ext:3: THETA1 is NaN"),
        ([ENDED[0], ["-1000000000", "******", "1", "1"]], "run.ext:3: THETA1"),
        ([ENDED[0], ["0", "1", "1"], *ENDED[2:]], "run.ext:3: this row has 1 values for 2 names"),
    ],
)
def test_refusals(read, rows, said):
    with pytest.raises(InputError, match=said):
        read(table(rows))
