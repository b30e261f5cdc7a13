"""An ID is a label: no spelling of it may join two subjects or change a result."""

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT, edit, nlmestep, record

from nlmestep import CovStep, EstStep, InitStep, InputError, PostHocEta, TabStep, plots, simulate
from nlmestep.dataset import from_frame, read_dataset

THEO = pd.read_csv(ROOT / "data/theo.csv")
SPELLINGS = ["001-10{:02}", "S{}", "123456789012345678{:02}", "12E4{:02}"]


@pytest.fixture
def read(described):
    return lambda *arguments: read_dataset(described(*arguments), events=False)


def codes(dataset):
    return [note.code for note in dataset.diagnostics]


def relabelled(spelling):
    return THEO.assign(ID=THEO["ID"].map(spelling.format))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_theophylline_keeps_its_subjects(folder, spelling):
    expected = InitStep("theo.ctl").ofv
    relabelled(spelling).to_csv("theo.csv", index=False)
    for problem in InitStep("theo.ctl"), InitStep("theo.ctl", data=relabelled(spelling)):
        assert (problem.model.n_units, problem.ofv) == (12, expected)


def test_results_give_the_ids_as_typed():
    data = relabelled("001-10{:02}")
    fit, typed = EstStep(InitStep(ROOT / "controlfiles/theo_focei.ctl", data=data)), list(data["ID"].unique())
    assert fit.ofv == pytest.approx(92.83087, abs=1e-4)
    assert PostHocEta(fit)["ID"].tolist() == typed
    assert CovStep(fit).influence.index.tolist() == typed
    assert TabStep(fit, "id")["id"].tolist() == data["ID"].tolist()
    assert simulate(fit, 2)["ID"].tolist() == 2 * data["ID"].tolist()
    assert simulate(fit, data=pd.DataFrame({"ID": ["B", "A"], "TIME": 1}))["ID"].tolist() == ["B", "A"]
    [panel] = plots.individual_fits(fit, ["001-1003"]).axes
    assert "ID 001-1003" in (panel.get_title(), panel.get_title("left"))


def test_numeric_files_have_the_numbers_that_the_record_explains(folder):
    relabelled("001-10{:02}").to_csv("theo.csv", index=False)
    assert nlmestep("run", "theo.ctl", "--maxeval", 0, "--no-cov", "--quiet") == 0
    assert record("theo_results/theo.json")["id_labels"] == {str(n): f"001-10{n:02}" for n in range(1, 13)}
    for name, expected in (("theo.phi", range(1, 13)), ("sdtab", THEO["ID"])):
        assert pd.read_csv(f"theo_results/{name}", sep=r"\s+", skiprows=1)["ID"].tolist() == list(expected)


def test_code_that_reads_a_numbered_id_is_told(folder):
    edit("theo.ctl", "  Y = ", "  IF (ID.EQ.3) IPRED = 2*IPRED\n  Y = ")
    assert "id-in-code" not in codes(InitStep("theo.ctl"))
    assert "id-in-code" in codes(InitStep("theo.ctl", data=relabelled("1-{}")))


def test_numbers_keep_their_values_and_texts_take_free_ones(read):
    dataset = read("1,5\nS2,5\nS2,5\n2,5\nS9,5\nS2,5", "ID DV")
    assert dataset.columns["ID"].tolist() == [1, 3, 3, 2, 4, 3]
    assert dataset.id_labels == {1: "1", 3: "S2", 2: "2", 4: "S9"}
    assert codes(dataset) == ["id-returns", "id-text"]
    plain = read("1.0000E+00,5\n007,5\n7.5,5", "ID DV")
    assert (plain.columns["ID"].tolist(), plain.id_labels, codes(plain)) == ([1, 7, 7.5], {}, [])


def test_long_integers_in_a_frame_and_labels_in_l2_stay_distinct(read):
    frame = pd.DataFrame({"ID": 2**60 + np.arange(3), "DV": 1})
    assert list(from_frame(frame, None, events=False).id_labels.values()) == list(map(str, frame["ID"]))
    assert read("1,1-401,5\n1,1-402,5", "ID L2 DV").columns["L2"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("first", "second", "option"),
    [
        ("001-1001", "001-1002", "IGNORE=(ID.EQ.001-1002)"),
        ("001-1001", "001-1002", "RECORDS=ID"),
        ("12345678901234567890", "12345678901234567891", "IGNORE=(ID.EQ.12345678901234567891)"),
        ("12345678901234567890", "12345678901234567891", "IGNORE=(ID.EQN.12345678901234567891)"),
        ("12345678901234567890", "12345678901234567891", "ACCEPT=(ID.LT.12345678901234567891)"),
    ],
)
def test_filters_tell_labels_apart(read, first, second, option):
    dataset = read(f"{first},5\n{second},6", "ID DV", option)
    assert (dataset.columns["DV"].tolist(), codes(dataset)) == ([5], [])


@pytest.mark.parametrize(
    ("text", "option", "cause"),
    [
        ("001-1001,5\n001-1002,6", "IGNORE=(ID.GT.3)", "`001-1001`, which is not a number"),
        ("S1,5\nNA,6", "", r"d\.csv:2: ID is missing"),
        ("S1,5\n.,6", "", r"d\.csv:2: ID is missing"),
        ("1-1,5\n1-2,BLQ", "", "DV of subject 1-2 is"),
    ],
)
def test_refusals(read, text, option, cause):
    with pytest.raises(InputError, match=cause):
        read(text, "ID DV", option)


@pytest.mark.parametrize(("text", "code"), [("1.1,5\n1.10,5", "id-spelling"), ("1,5\n,6", "null-id")])
def test_ids_that_nonmem_reads_otherwise_than_a_person(read, text, code):
    assert codes(read(text, "ID DV")) == [code]
