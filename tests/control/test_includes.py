import pytest
from helpers.workspace import NORMAL, edit, nlmestep, record

from nlmestep import InitStep, InputError
from nlmestep.control import parse_control, read_control

CODE = "Y = LOG(THETA(S2)) + (DV - THETA(MU))**2/THETA(S2)"


@pytest.fixture
def split(folder):
    """The normal sample, with its first records and its code in other files."""
    head, rest = NORMAL.split("$PRED ")
    (folder / "parts").mkdir()
    (folder / "parts" / "head.txt").write_text(head)
    (folder / "parts" / "code.txt").write_text(f"; the density\n{CODE}\n")
    code = rest.replace(CODE, "$PRED\n  include 'parts\\Code.txt' ; from Windows")
    (folder / "split.ctl").write_text("$INCLUDE parts/head.txt\n" + code)
    return folder


def test_included_text_means_what_it_would_in_place(split):
    assert InitStep("split.ctl").ofv == InitStep("normal.ctl").ofv


def test_copies_and_nested_files(tmp_path):
    (tmp_path / "same").write_text("$OMEGA BLOCK(1) SAME")
    (tmp_path / "twice.txt").write_text("INCLUDE same 2\n")
    spec = parse_control("$PRED Y=1\n$OMEGA BLOCK(1) 0.3\nINCLUDE twice.txt 3", tmp_path / "m.ctl")
    assert [block.same for block in spec.omega] == [False] + [True] * 6


def test_errors_name_the_file_and_line_that_hold_them(split):
    edit("parts/code.txt", "LOG(", "LOG((")
    with pytest.raises(InputError, match=r"code\.txt:2: "):
        read_control("split.ctl")
    edit("split.ctl", "MATRIX=R", "MATRIX=Q")
    with pytest.raises(InputError, match=r"split\.ctl:6: "):
        read_control("split.ctl")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("INCLUDE absent", r"m\.ctl:2: cannot read .*absent"),
        ("$PROBLEM\nINCLUDE absent.txt", r"m\.ctl:3: cannot read"),
        ("INCLUDE loop.txt", r"loop\.txt:1: INCLUDE goes more than"),
        ("INCLUDE note.txt 999999999", "larger than"),
        ("INCLUDE note.txt 0", "0 copies"),
        ("$INCLUDE", "not a form"),
    ],
)
def test_refusals(tmp_path, line, cause):
    (tmp_path / "loop.txt").write_text("INCLUDE loop.txt")
    (tmp_path / "note.txt").write_text(";" * 10_000)
    with pytest.raises(InputError, match=cause):
        parse_control(f"$PRED Y=1\n{line}", tmp_path / "m.ctl")


def test_the_mere_word_includes_nothing(tmp_path):
    text = "$PROBLEM\nInclude weight.\n$INPUT DV\nINCLUDE WT\n$DATA d.csv\n$PRED\nINCLUDE =1\nY=1"
    spec = parse_control(text, tmp_path / "m.ctl")
    assert [column.name for column in spec.data.columns] == ["DV", "INCLUDE", "WT"]


def test_the_stored_copy_and_the_checksum_cover_included_text(split):
    def checksum(control, out):
        assert nlmestep("run", control, "--out", out, "--quiet") == 0
        return record(f"{out}/split.json")["inputs"]["control_sha256"]

    first = checksum("split.ctl", "first")
    edit("parts/code.txt", "Y = ", "Y = 1 + ")
    assert checksum("split.ctl", "edited") != first
    assert checksum("first/split.ctl", "copy") == first
    assert record("copy/split.json")["ofv"] == record("first/split.json")["ofv"]


def test_a_table_never_replaces_an_included_file(split, capsys):
    (split / "extra.txt").write_text("$TABLE DV FILE=extra.txt")
    edit("split.ctl", "$COVARIANCE", "INCLUDE extra.txt\n$COVARIANCE")
    assert nlmestep("run", "split.ctl", "--out", ".", "--force") != 0
    assert "extra.txt" in capsys.readouterr().err
    assert (split / "extra.txt").read_text() == "$TABLE DV FILE=extra.txt"
