"""Files as people save them give the same result as clean ones, or a message."""

import numpy as np
import pytest

from nlmestep import InputError
from nlmestep.control import parse_control
from nlmestep.dataset import read_dataset, read_frame, read_matrix

CLEAN = "ID,TIME,DV\n1,0.5,-1.25\n2,12,1300.5\n"
VALUES = {"ID": [1, 2], "TIME": [0.5, 12], "DV": [-1.25, 1300.5]}
RAM = "$RAM\nx ~ y"
VARIANTS = {
    "clean": CLEAN,
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": "  " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " ,\u00a0"),
    "minus": CLEAN.replace("-", "\u2212"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted": '"ID","TIME","DV"\n"1","0.5","-1.25"\n"2","12","1300.5"',
    "row names": '"","ID","TIME","DV"\n"1",1,0.5,-1.25\n"2",2,12,1300.5',
    "row names, no corner": '"ID" "TIME" "DV"\n"7" 1 0.5 -1.25\n"8" 2 12 1300.5',
    "title": "Study 101, final export\n\n" + CLEAN,
    "title with separators": "2024 study,,\n" + CLEAN,
    "units": CLEAN.replace("DV\n", "DV\n,(h),mg/L\n"),
    "commented header": "# made by hand\n#" + CLEAN,
    "fenced": f"```csv\n{CLEAN}```",
    "spreadsheet": CLEAN.replace("\n", ",,\n,,,,\n\n"),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("items", "options"), [("ID TIME DV", "IGNORE=@"), ("ID TIME DV", ""), ("", "")])
def test_data_records(described, variant, items, options):
    dataset = read_dataset(described(VARIANTS[variant], items, options), events=False)
    assert {name: dataset.columns[name].tolist() for name in VALUES} == VALUES
    assert not dataset.diagnostics


@pytest.mark.parametrize("variant", VARIANTS)
def test_ram_rows(described, variant):
    assert read_frame(described(VARIANTS[variant], model=RAM)).to_dict("list") == VALUES


@pytest.mark.parametrize(
    "cell", ["São Paulo", "a\tb", '"Oslo, Norway"', '"two\nlines"', '"a ""b"""', "5'10\""]
)
def test_a_text_cell_does_not_move_the_later_ones(described, cell):
    dataset = read_dataset(described(f"ID,SITE,DV\n1,{cell},7\n2,x,8", "ID SITE=DROP DV"), events=False)
    assert dataset.columns["DV"].tolist() == [7, 8]
    assert dataset.lines[1] == 3 + cell.count("\n")


def test_a_long_file_is_cut_the_same_way_throughout(described):
    rows = [f"{row // 10},{row}" for row in range(60_000)]
    rows[40_000] = "4000 , 40000,extra"
    dataset = read_dataset(described("\n".join(rows), "ID DV"), events=False)
    assert np.array_equal(dataset.columns["DV"], np.arange(60_000))
    assert dataset.n_subjects == 6000


def test_a_path_from_windows(tmp_path):
    (tmp_path / "My Data").mkdir()
    (tmp_path / "My Data" / "pk.csv").write_text(CLEAN)
    spec = parse_control("$DATA my data\\PK.CSV\n$PRED\nY=1", tmp_path / "m.ctl")
    assert read_dataset(spec.data, events=False).n_rows == 2


def test_a_row_of_totals_is_not_taken_for_data(described):
    with pytest.raises(InputError, match="csv:4: the last row, `Total`"):
        read_frame(described("g,x\na,1\nb,2\nTotal,3", model=RAM))


def test_rows_of_mostly_text_are_not_taken_for_a_title(described):
    frame = read_frame(described("a,b,1\na,b,NA\na,b,2", "g h x", model=RAM))
    assert frame.index.tolist() == [1, 2, 3]


def test_ram_rows_keep_case_text_and_missing_values(described):
    text = "g,x,X\nSão Paulo,NA,1\n1-2,,2\nb,.,3\nb,4,9"
    frame = read_frame(described(text, options="IGNORE=(X.GT.5)", model=RAM))
    assert (frame.index.tolist(), frame["g"].tolist()) == ([2, 3, 4], ["São Paulo", "1-2", "b"])
    assert frame["x"].isna().all()
    assert frame["X"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ID;DV\n1;1.234\n1;2,5", "d.csv:2: `1.234` could be"),
        ("ID\tDV\n1\t1,234\n1\t25", "d.csv:2: `1,234` could be"),
        ('ID,DV\n1,"1,234.5"', "thousands"),
        ("ID,DV\n1,2\n1,2,5", "d.csv:3: this row has 3 cells"),
        ("ID X DV\n1 2 3\n1 3", "d.csv:3: this row has 2 cells"),
        ("DV\nBLQ\n1", "d.csv:2: DV is `BLQ`"),
        ("ID,DV,dv\n1,2,3", "2 data items are called DV"),
    ],
)
def test_what_is_ambiguous_is_refused(described, text, cause):
    with pytest.raises(InputError, match=cause):
        read_dataset(described(text), events=False)


@pytest.mark.parametrize(
    ("text", "items"),
    [
        ("name,a,b,c\na,4,1,2\nb,1,5,-0.5\nc,2,-0.5,6", ""),
        ('"","a","b","c"\n"a",4,NA,NA\n"b",1,5,NA\n"c",2,-0.5,6', ""),
        ("a b c\n4\n1 5\n2 -.5 6", ""),
        ("Table one\na,b,c\n4,1,2\n,5,-0.5\n,,6", ""),
        ("a 4\nb 1 5\nc 2 -0.5 6", ""),
        (";a;b;c\na;4;1;2\nb;;5;-0,5\nc;;;6", ""),
        ("4 1 2\n5 -0.5\n6", "a b c"),
        ("# Smith\n# covariances\na b c\n4\n1 5\n2 -.5 6", ""),
        ("# from table 2\n# N = 9\na,b,c\n4\n1,5\n2,-.5,6", ""),
        ("# Smith\n# rows and columns\n,a,b,c\na,4\nb,1,5\nc,2,-.5,6", ""),
        ("#a b c\n4\n1 5\n2 -.5 6", ""),
    ],
)
def test_matrices(described, text, items):
    matrix = read_matrix(described(text, items, "COVARIANCE N=9", RAM))
    assert list(matrix.index) == list(matrix.columns) == ["a", "b", "c"]
    assert matrix.to_numpy().tolist() == [[4, 1, 2], [1, 5, -0.5], [2, -0.5, 6]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,0.2\n0.3,1", "d.csv:3: the matrix is not symmetric"),
        ("a,b\n1,0.2*\n0.2,1", r"`0.2\*`"),
        ("a,b,c\n1\n0.2\n0.3,0.1,1", "d.csv:3: this row does not fit"),
        ("a,b,c\n1.O\n0.2,1\n0.3,0.1,1", "d.csv:2: .*`1.O`"),
        (",a,b,c\na,1.O\nb,0.2,1\nc,0.3,0.1,1", "d.csv:2: .*`1.O`"),
        ("a,b,c\n1\nx,1\n0.3,0.1,1", "d.csv:3: .*`x`"),
        ("a,b,c\nx\n0.2,1\n0.3,0.1,1", "d.csv:2: .*`x`"),
        (",a,b,c\na,1,oops,0.3\nb,0.2,1,0.1\nc,0.3,0.1,1", "d.csv:2: .*`oops`"),
        (",a,b,c\na,one\nb,0.2,1\nc,0.3,0.1,1", "d.csv:2: .*`one`"),
        (",a,b,c\na,1\nb,.2*,1\nc,0.3,0.1,1", r"d.csv:3: .*`.2\*`"),
        ("a,b,c\n1,0.2,0.3\n0.2,1,\n0.3,0.1,1", "d.csv:3: this row does not fit"),
        ("a,b,c\n1,0\n0.2,1\n0.3,0.1,1", "d.csv:2: this row does not fit"),
        (",a,b\na,1\nb,0,1\nMEAN,5", "d.csv:4: the row MEAN has 1"),
        (",a,b\nb,1,0\na,0,1", "same order"),
        ("1,0\n0,1", "0 names"),
    ],
)
def test_faulty_matrices(described, text, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(described(text, "", "COVARIANCE N=9", RAM))


def test_plain_rows_are_cut_like_any_others(described):
    cells = ["", ".", "-", "1D2", "2-1", "1_0", "inf", "1e999", "12345678", "0.123456789012345678", "9" * 32]
    rows = [f"{cell},1,{cell}" for cell in cells]
    plain, padded = (
        read_dataset(described("0,0,0\n" + "\n#a,b\n".join(rows).replace(",", comma), "A B C"), events=False)
        for comma in (",", " , ")
    )
    meant = [0, 0, 0, 0, 100, 0.2, np.nan, np.nan, np.nan, 12345678, 0.123456789012345678, 1e32]
    for dataset in (plain, padded):
        np.testing.assert_array_equal([dataset.columns["A"], dataset.columns["C"]], [meant, meant])
