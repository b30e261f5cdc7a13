"""A model that cannot be evaluated is refused with its place and cause."""

import pytest
from helpers.workspace import contents, edit, furnish, nlmestep


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("320/V", "320/VOL", ["theo.ctl:8:", "VOL is read but never assigned"]),
        ("THETA(3)", "THETA(4)", ["theo.ctl:7:", "THETA(4) does not exist", "$THETA defines only 3"]),
        ("ETA(3))", "ETA(4))", ["theo.ctl:7:", "ETA(4) does not exist"]),
        ("EXP(ETA(2))", "EXPO(ETA(2))", ["theo.ctl:6:", "EXPO"]),
        ("(0, 50)", "(60, 50)", ["theo.ctl:11:", "bound"]),
        ("0.2 0.1 0.2 0.1", "0.2 0.3 0.2 0.1", ["theo.ctl:13:", "positive definite"]),
        (" + EPS(2)", "", ["variance is zero", "subject 1", "theo.csv:2"]),
        ("320/V", "LOG(TIME - 1)/V", ["Y is not a number", "subject 1", "theo.csv:2"]),
        ("  Y =", "  IF (ID.EQ.2) EXIT 1 7\n  Y =", ["theo.ctl:9:", "EXIT 1 7", "subject 2", "theo.csv:13"]),
        ("  Y =", "  DO WHILE (TIME.GE.0)\n  ENDDO\n  Y =", ["theo.ctl:9:", "DO WHILE ran over"]),
        ("THETA(3)", "THETA(ID + 2)", ["theo.ctl:7:", "does not exist", "subject 2"]),
        ("  Y =", "  CTLO = 0.1\n  Y =", ["theo.ctl:9:", "CTLO is not supported"]),
        ("  Y =", "  YLO = 0.1\n  Y =", ["theo.ctl:9:", "YLO", "Laplace"]),
        ("EPS(2)", "EPS(2)*PR_Y", ["theo.ctl:9:", "PR_Y is not supported"]),
        ("  Y =", "  F_FLAG = 1\n  Y =", ["theo.ctl:9:", "Laplace"]),
        ("METHOD=0", "METHOD=HYBRID", ["theo.ctl:15:", "HYBRID", "--method"]),
    ],
)
def test_exit_2_and_nothing_written(tmp_path, monkeypatch, capsys, old, new, expected):
    monkeypatch.chdir(furnish(tmp_path))
    edit("theo.ctl", old, new)
    before = contents(tmp_path)
    assert nlmestep("run", "theo.ctl") == 2
    message = capsys.readouterr().err
    assert [part for part in expected if part not in message] == [], message
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("code", "method"), [("", "focei"), ("F_FLAG = 0\n", "laplacei")])
def test_a_refused_method_is_a_warning_only_without_data(tmp_path, monkeypatch, capsys, code, method):
    monkeypatch.chdir(furnish(tmp_path))
    edit("theo.ctl", "METHOD=0", "METHOD=HYBRID")
    edit("theo.ctl", "  Y =", f"{code}  Y =")
    assert nlmestep("check", "theo.ctl") == 2
    assert f"--method {method}." in capsys.readouterr().err
    assert nlmestep("check", "theo.ctl", "--no-data") == 0
    assert "[method-refused]" in capsys.readouterr().out
    assert nlmestep("check", "theo.ctl", "--method", method) == 0
