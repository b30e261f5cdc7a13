"""Spreadsheets, SAS and Parquet files, date-times and text. Each must give what the clean CSV gives."""

import datetime
import sys

import numpy as np
import pandas as pd
import pytest
from helpers.sas_transport import write_transport
from helpers.workspace import ROOT

from nlmestep import (
    RAM,
    EstStep,
    InitStep,
    InputError,
    PostHocEta,
    TabStep,
    covariate_search,
    exposure,
    simulate,
    vpc,
)

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

CLEAN = pd.read_csv(ROOT / "data" / "pheno.csv", na_values=".")
CONTROL = (ROOT / "controlfiles" / "pheno.ctl").read_text().replace(" IGNORE=@", "")
WITH_TEXT = CONTROL.replace("APGR.LT.5", "APGR.EQ.'very low'")
START = pd.Timestamp("2024-02-27 22:10")  # the study runs over a leap day


def as_it_arrives():
    moments = START + pd.to_timedelta(CLEAN.ID * 7 * 60 + (CLEAN.TIME * 60).round(), unit="min")
    scores = np.select([CLEAN.APGR < 5, CLEAN.APGR < 8], ["Very low", "5-7"], "high")
    return CLEAN.assign(ID=CLEAN.ID.map("S-{:03d}".format), TIME=moments, APGR=scores)


def write(frame, path):
    if path.suffix == ".xpt":
        is_moment = "TIME" in frame and frame.TIME.dtype.kind == "M"
        if is_moment:
            frame = frame.assign(TIME=(frame.TIME - pd.Timestamp("1960-01-01")).dt.total_seconds())
        write_transport(frame, path, {"TIME": "E8601DT"} if is_moment else {})
    else:
        getattr(frame, {".xlsx": "to_excel", ".parquet": "to_parquet", ".csv": "to_csv"}[path.suffix])(
            path, index=False
        )
    return path


def columns(problem):
    return problem.model.compiled.program.data.columns


@pytest.fixture(scope="module")
def clean():
    return InitStep(CONTROL, data=ROOT / "data" / "pheno.csv")


@pytest.mark.parametrize("ending", ["xlsx", "xpt", "parquet"])
def test_each_kind_of_file_gives_the_same_numbers(ending, clean, tmp_path):
    path = write(CLEAN, tmp_path / f"study.{ending}")
    problem = InitStep(CONTROL.replace("../data/pheno.csv", f'"{path}"'))
    np.testing.assert_equal(dict(columns(problem)), dict(columns(clean)))
    assert not problem.diagnostics


@pytest.mark.parametrize("ending", ["csv", "xlsx", "xpt", "parquet", None])
def test_date_times_and_text(ending, clean, tmp_path):
    data = write(as_it_arrives(), tmp_path / f"study.{ending}") if ending else as_it_arrives()
    problem = InitStep(WITH_TEXT, data=data)
    np.testing.assert_array_equal(columns(problem)["TIME"], CLEAN.TIME)
    assert problem.ofv == pytest.approx(clean.ofv, abs=1e-9) and not problem.diagnostics
    assert PostHocEta(EstStep(problem, maxeval=0)).ID[1] == "S-002"


def test_a_ram_model_reads_them_with_their_gaps(tmp_path):
    scores = pd.read_csv(ROOT / "data" / "holzinger.csv")[["x1", "x2", "x3", "school"]]
    scores.loc[::7, "x2"] = np.nan
    sources = [scores, *(write(scores, tmp_path / f"a.{ending}") for ending in ("xlsx", "xpt", "parquet"))]
    found = [InitStep(RAM("f =~ x1 + x2 + x3", data, fiml=True, group="school")).ofv for data in sources]
    assert found == pytest.approx([found[0]] * 4, rel=1e-12)


LINE = "$PRED Y = (DV - THETA(1)*X)**2\n$THETA 1\n$ESTIMATION -2LL\n"


def test_a_workbook_as_people_keep_it(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    rows = [["Study 12, final"], [], ["DATE", "TIME", "X", "DV", "Note"]]
    rows += [[datetime.date(2024, 1, 2), datetime.time(23, 30), 1, 2.5, 'a, "b"\nc']]
    rows += [[datetime.date(2024, 1, 3), datetime.time(1, 0), None, 3]]
    for row in rows:
        book.active.append(row)
    book.create_sheet("Old").append([1, 2])
    book.save(path)
    problem = InitStep("$INPUT DATE=DROP TIME X DV\n" + LINE, data=path)
    assert (list(columns(problem)["TIME"]), problem.ofv) == ([0, 1.5], 1.5**2 + 9)
    assert [doubt.code for doubt in problem.diagnostics] == ["several-sheets", "missing-as-null"]
    book.active["C5"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(InputError, match=r"book.xlsx:5: X is `NA`"):
        InitStep("$INPUT DATE=DROP TIME X DV\n" + LINE, data=path)


def test_blank_text_at_the_end_of_a_transport_file_loses_no_row(tmp_path):
    for n in range(1, 7):
        frame = pd.DataFrame({"X": [0.0] * n, "DV": -1.5, "NOTE": ""})
        assert InitStep(LINE, data=write(frame, tmp_path / "a.xpt")).ofv == n * 1.5**2


def test_parquet_keeps_its_index_and_single_precision(tmp_path):
    frame = pd.DataFrame({"X": [1, 2], "DV": np.float32([0.1, 0.7]), "OK": [True, False]}).set_index("X")
    frame.to_parquet(tmp_path / "a.parquet")
    found = columns(InitStep(LINE, data=tmp_path / "a.parquet"))
    assert [list(found[name]) for name in ("X", "DV", "OK")] == [[1, 2], [0.1, 0.7], [1, 0]]


@pytest.mark.parametrize(
    ("ending", "module", "extra"), [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow.parquet", "parquet")]
)
def test_a_damaged_file_and_a_missing_reader_are_named(ending, module, extra, tmp_path, monkeypatch):
    path = write(CLEAN.head(), tmp_path / f"a.{ending}")
    (cut := tmp_path / f"cut.{ending}").write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=f"cannot read .*cut.{ending} as"):
        InitStep(CONTROL, data=cut)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"nlmestep\[{extra}\]"):
        InitStep(CONTROL, data=path)


def hours_of(times, tmp_path):
    (tmp_path / "a.csv").write_text("".join(f"1,2,{time}\n" for time in times))
    return list(columns(InitStep("$INPUT X DV TIME\n" + LINE, data=tmp_path / "a.csv"))["TIME"])


def test_zones_and_seconds_count(tmp_path):
    assert hours_of(["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00", "2024-03-31T02:00Z"], tmp_path) == [
        0,
        1,
        1.5,
    ]
    assert hours_of(["2023-12-31 23:59:50", "2024-01-01 00:00:10"], tmp_path) == [0, 20 / 3600]
    assert hours_of(["2024-02-28", "2024-03-01"], tmp_path) == [0, 48]


@pytest.mark.parametrize("second", ["2024-01-02", "2024-02-30T08:00", "8.5", ".", "2024-01-02T08"])
def test_a_time_of_another_kind_is_refused(second, tmp_path):
    with pytest.raises(InputError, match=r"a.csv:2: TIME is"):
        hours_of(["2024-01-01T08:00", second], tmp_path)


def test_text_in_designs_tables_and_checks(clean):
    fit, numeric = EstStep(InitStep(WITH_TEXT, data=as_it_arrives()), maxeval=0), EstStep(clean, maxeval=0)
    design = pd.DataFrame({"ID": [1, 1, 2, 2], "TIME": [0, 2] * 2, "AMT": [25, 0] * 2, "WGT": 1.5})

    def predicted(source, first, second):
        rows = design.assign(APGR=[first, first, second, second])
        return list(simulate(source, data=rows, seed=1, items="PRED").PRED)

    assert predicted(fit, "high", "VERY LOW") == predicted(numeric, 9, 3) != predicted(numeric, 9, 9)
    with pytest.raises(InputError, match="`lwo`, which is neither"):
        predicted(fit, "high", "lwo")
    by_text, by_number = (
        exposure(source, "AMT=5", covariates={"WGT": 1, "APGR": score}, subjects="typical", samples=1).table
        for source, score in ((fit, "very low"), (numeric, 3))
    )
    pd.testing.assert_frame_equal(by_text, by_number)
    assert set(TabStep(fit, "APGR").APGR[CLEAN.APGR < 5]) == {1}
    pd.testing.assert_frame_equal(vpc(fit, 20).table, vpc(numeric, 20).table)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("TVCL = THETA(1)*WGT", "TVCL = THETA(1)*APGR", "APGR holds text, and is used here as a number"),
        ("APGR.EQ.", "APGR.GT.", "cannot stand here"),
        ("APGR.EQ.", "1+APGR.EQ.", "cannot stand here"),
        ("APGR.EQ.", "TVCL.EQ.", "is not an item"),
        ("APGR.EQ.", "ID.EQ.", "is a reserved item"),
    ],
)
def test_text_is_never_taken_for_a_number(old, new, message):
    with pytest.raises(InputError, match=message):
        InitStep(WITH_TEXT.replace(old, new), data=as_it_arrives())


def test_text_that_cannot_match_is_not_passed_over():
    with pytest.raises(InputError, match="APGR holds numbers"):
        InitStep(WITH_TEXT, data=CLEAN)
    with pytest.raises(InputError, match="APGR of subject S-001 is missing"):
        InitStep(WITH_TEXT, data=as_it_arrives().assign(APGR=lambda rows: rows.APGR.mask(rows.index == 1)))
    [doubt] = InitStep(WITH_TEXT.replace("very low", "very lwo"), data=as_it_arrives()).diagnostics
    assert doubt.code == "text-unmatched" and "VERY LOW" in doubt.message


def test_stray_punctuation_and_unformatted_dates_get_warnings():
    rows = as_it_arrives()
    rows.loc[rows.index[rows.APGR == "Very low"][0], "APGR"] = "Very low."
    problem = InitStep(WITH_TEXT, data=rows.assign(TIME=45352 + CLEAN.TIME / 24))
    assert [doubt.code for doubt in problem.diagnostics] == ["text-unmatched", "time-serial"]


def test_the_covariate_search_writes_text_as_text():
    rows = as_it_arrives().assign(
        APGR=np.select([CLEAN.APGR < 5, CLEAN.WGT < 1.5], ["very low", "it's small"], "big")
    )
    fit = EstStep(InitStep(WITH_TEXT.replace("THETA(1)*WGT", "THETA(1)"), data=rows))
    search = covariate_search(fit, on="CL", test="APGR", forward=0.05, backward=0.05)
    assert "IF (APGR.EQ.'BIG')" in search.control
    assert InitStep(search.control, data=rows).ofv == pytest.approx(search.fit.ofv, abs=1e-3)
