import numpy as np
import pandas as pd
import pytest

from nlmestep import InputError
from nlmestep.control.spec import Table, TableItem
from nlmestep.report.table_files import file_name, review_tables, table_text

ITEMS = (TableItem("ID", "ID"), TableItem("DV", "CONC"))


def lines(frame=None, **options):
    frame = pd.DataFrame({"ID": [1.0, 2.0], "CONC": [0.74, -1234.56]}) if frame is None else frame
    return "".join(table_text(2, Table(ITEMS, file="tab", **options), frame)).splitlines()


def test_the_default_layout_is_nonmems():
    assert lines() == [
        "TABLE NO.  2",
        " ID          CONC",
        "  1.0000E+00  7.4000E-01",
        "  2.0000E+00 -1.2346E+03",
    ]


@pytest.mark.parametrize(
    ("format", "row"),
    [
        (",1PE12.5", "  2.00000E+00,-1.23456E+03"),
        ("tF8.1", "      2.0\t -1234.6"),
        ("sF3.1", " 2.0 -1234.6"),
        ("c1PE11.4", " 2.0000E+00,-1.2346E+03"),
        ("S1PE14.6E2", "   2.000000E+00  -1.234560E+03"),
        ("s1PG9.3", "         2 -1.23E+03"),
    ],
)
def test_formats(format, row):
    assert lines(format=format)[-1] == row


def test_title_and_labels_can_be_left_out():
    assert lines(title=False)[0].split() == ["ID", "CONC"]
    assert len(lines(title=False, labels=False)) == 2


def test_names_repeat_every_900_rows_unless_there_is_to_be_one_header():
    frame = pd.DataFrame(np.ones((18_001, 2)), columns=["ID", "CONC"])
    assert [n for n, line in enumerate(lines(frame)) if "ID" in line] == list(range(1, 18_023, 901))
    assert len(lines(frame, one_header=True)) == 18_003


def test_a_column_may_appear_twice():
    assert lines(pd.DataFrame([[1.0, 2.0]], columns=["DV", "DV"]))[-1].split() == ["1.0000E+00", "2.0000E+00"]


@pytest.mark.parametrize(
    ("format", "ids"),
    [
        ("s1PE11.4", [100001, 100002]),
        ("s1PE11.4", [1001.01, 1001.02]),
        ("s1PG11.4", [10001, 10002]),
        ("sF8.1", [1.01, 1.02]),
    ],
)
def test_ids_are_not_rounded_into_one(format, ids):
    frame = pd.DataFrame({"ID": ids, "CONC": 0.0}, dtype=float)
    assert [float(line.split()[0]) for line in lines(frame, format=format)[2:]] == ids


@pytest.mark.parametrize(
    "given", ["../sdtab", "/somewhere/sdtab", r"C:\runs\sdtab", r"..\sdtab", "sub/sdtab"]
)
def test_folders_are_dropped_with_a_note(given):
    table = Table(ITEMS, file=given)
    assert file_name(table) == "sdtab"
    assert [note.code for note in review_tables([table])] == ["table-moved"]


def test_a_plain_name_needs_no_note():
    assert review_tables([Table(ITEMS, file="sdtab"), Table(ITEMS, file="./patab")]) == []


@pytest.mark.parametrize("name", ["..", "/", ".nlmestep.ledger"])
def test_what_cannot_name_a_table_is_refused(name):
    with pytest.raises(InputError, match="cannot name a table"):
        review_tables([Table(ITEMS, file=name)])
