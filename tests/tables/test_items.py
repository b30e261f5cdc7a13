import pickle

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT, launch

from nlmestep import EstStep, InitStep, InputError, PostHocEta, TabStep
from nlmestep.tables import columns

BOLUS = """$SUBROUTINES ADVAN1 TRANS2
$PK
CL = THETA(1)*EXP(ETA(1))*WT/70
V = THETA(2)
S1 = V
IF (NEWIND.NE.2) LAST = 0
IF (AMT.GT.0) LAST = TIME
IF (NEWIND.NE.2) SEEN = SEEN + 1
$ERROR
TAD = TIME - LAST
IPRED = F
IF (COMACT.EQ.1) PREDV = IPRED
Y = F*(1 + EPS(1))
$THETA 2 20
$OMEGA 0.1
$SIGMA 0.04
$EST METHOD=1 INTER MAXEVAL=0
"""
DOSED = pd.DataFrame(
    [
        (1, 0, 100, 0, 1, 70),
        (1, 2, 0, 4.4, 0, 70),
        (1, 6, 100, 0, 1, 70),
        (1, 9, 0, 6.5, 0, 70),
        (2, 0, 100, 0, 1, 35),
        (3, 1, 50, 0, 1, 70),
        (3, 4, 0, 1.4, 0, 70),
    ],
    columns=["ID", "TIME", "AMT", "DV", "MDV", "WT"],
)
LINE = pd.DataFrame(
    {"ID": [1, 1, 2, 2, 3, 3], "X": [0.0, 1, 2, 3, 4, 5], "DV": [0.9, 3.2, 4.8, 7.4, 8.7, 11.1]}
)


def test_variables_of_the_code_on_every_row(fit_of):
    fit = fit_of(BOLUS, DOSED)
    table = TabStep(fit, "id eta(1) CL TAD SEEN A(1) F IPRED PREDV PRED RES CWRES OBJI THETA(2) NEWIND")
    assert list(table.columns[:2]) == ["id", "ETA1"]
    assert table["CL"].to_numpy() == pytest.approx(2 * np.exp(table["ETA1"]) * DOSED["WT"] / 70)
    assert table["TAD"].tolist() == [0, 2, 0, 3, 0, 0, 3]
    assert table["SEEN"].tolist() == [1, 1, 1, 1, 2, 3, 3]
    rate = table["CL"][0] / 20
    assert table["A(1)"][3] == pytest.approx(100 * np.exp(-9 * rate) + 100 * np.exp(-3 * rate))
    assert table["PRED"][3] == pytest.approx(5 * np.exp(-0.9) + 5 * np.exp(-0.3))
    assert table["F"].equals(table["IPRED"]) and table["PREDV"].equals(table["PRED"])
    assert not table[["RES", "CWRES"]][DOSED["MDV"] == 1].to_numpy().any()
    assert table.groupby("id")["OBJI"].first().sum() == pytest.approx(fit.ofv)
    assert (table["THETA(2)"] == 20).all() and table["NEWIND"].tolist() == [0, 2, 2, 2, 1, 1, 2]


def test_batches_change_nothing(fit_of, monkeypatch):
    fit, items = fit_of(BOLUS, DOSED), "SEEN PREDV IPRED WRES CWRESI G11"
    whole = TabStep(fit, items)
    monkeypatch.setattr(columns, "_BATCH", 1)
    pd.testing.assert_frame_equal(TabStep(fit, items), whole)


@pytest.mark.parametrize(
    ("option", "times"),
    [("FIRSTONLY", [0, 0, 1]), ("LASTONLY", [9, 0, 4]), ("FIRSTLASTONLY", [0, 9, 0, 1, 4])],
)
def test_first_and_last_rows(fit_of, option, times):
    fit = fit_of(f"{BOLUS}$TABLE TIME DV IPRE=CIPRED {option}", DOSED)
    [frame], doubts = fit.model.tabulate(fit.point, fit.problem.spec.tables)
    assert list(frame.columns) == ["TIME", "DV", "IPRE", "DV", "PRED", "RES", "WRES"]
    assert frame["TIME"].tolist() == times and not doubts


def test_default_items_include_those_of_the_tables(fit_of):
    fit = pickle.loads(pickle.dumps(fit_of(BOLUS + "$TABLE ID CL FIRSTONLY", DOSED)))
    table = TabStep(fit)
    assert " ".join(table.columns) == "ID TIME DV MDV ETA1 PRED RES WRES CIPREDI CIWRES CWRES CL"
    assert len(table) == len(DOSED)


def test_what_cannot_be_computed_is_named_and_left_out(fit_of):
    text = BOLUS.replace(
        "V = THETA(2)\nS1", "IF (ICALL.EQ.1) START = THETA(1)\nLATE = START + TIME\nV = THETA(2)\nS1"
    )
    with pytest.warns(UserWarning) as caught:
        table = TabStep(fit_of(text, DOSED), "ID CLL ETA2 G21 LATE CL")
    assert list(table.columns) == ["ID", "CL"]
    first, second = (str(warning.message) for warning in caught)
    assert "CLL, ETA2, G21." in first and "LATE" in second and "ICALL=0 or 1" in second
    assert {doubt.code for doubt in table.attrs["diagnostics"]} == {"table-item-skipped"}


def test_a_row_at_which_the_code_fails_is_nan(fit_of):
    text = BOLUS.replace("S1 = V", "S1 = V\nIF (TIME.EQ.7.AND.MDV.EQ.1) EXIT 1 5")
    extra = pd.DataFrame([(1, 7, 0, 0, 101, 70)], columns=DOSED.columns)
    with pytest.warns(UserWarning, match="EXIT 1 5 .subject 1, data row 4"):
        table = TabStep(fit_of(text, pd.concat([DOSED[:3], extra, DOSED[3:]])), "IPRED")
    assert table["IPRED"].isna().tolist() == [0, 0, 0, 1, 1, 0, 0, 0]


def test_rows_with_mdv_100_and_101_are_only_in_tables(fit_of):
    extra = pd.DataFrame(
        [(1, 7, 0, 9.0, 100, 70), (1, 8, 0, 0, 101, 140), (4, 0, 100, 0, 101, 70), (4, 5, 0, 2.0, 100, 70)],
        columns=DOSED.columns,
    )
    data = pd.concat([DOSED[:3], extra[:2], DOSED[3:], extra[2:]], ignore_index=True)
    fit, without = fit_of(BOLUS, data), fit_of(BOLUS, DOSED)
    assert fit.ofv == pytest.approx(without.ofv, abs=1e-12) and fit.model.n_observations == 3
    assert PostHocEta(fit)["ID"].tolist() == [1, 2, 3, 4]
    table = TabStep(fit, "MDV PRED RES")
    assert table["MDV"].tolist() == (data["MDV"] % 100).tolist()
    assert table["RES"][3] == pytest.approx(9 - 5 * np.exp(-0.7) - 5 * np.exp(-0.1))
    # The row at 8 hours doubles the clearance for one hour.
    assert table["PRED"][5] == pytest.approx(5 * np.exp(-1.0) + 5 * np.exp(-0.4))
    assert table["RES"].iloc[-1] == pytest.approx(2 - 5 * np.exp(-0.5))


def test_a_mixture_is_tabulated_in_the_most_probable_subpopulation(fit_of):
    text = """$PRED
MEAN = THETA(1)
IF (MIXNUM.EQ.2) MEAN = THETA(2)
BEST = MIXEST
Y = MEAN + ETA(1) + EPS(1)
$MIX
NSPOP = 2
P(1) = 0.5
P(2) = 0.5
$THETA 2 9
$OMEGA 1
$SIGMA 1
$EST METHOD=1 MAXEVAL=0
"""
    fit = fit_of(text, LINE)
    table = TabStep(fit, "BEST MIXNUM PRED ETA1")
    assert table["BEST"].tolist() == table["MIXNUM"].tolist() == [1, 1, 2, 2, 2, 2]
    assert table["PRED"].tolist() == [2, 2, 9, 9, 9, 9]
    assert table["ETA1"][2] == pytest.approx((4.8 + 7.4 - 18) / 3)
    assert PostHocEta(fit)["MIXEST"].tolist() == [1, 2, 2]


@pytest.mark.parametrize(
    ("rest", "lost_degrees"),
    [("\n$EST METHOD=LS", 2), (" + ETA(1)\n$OMEGA 1\n$EST", 0), (" + EPS(1)\n$SIGMA 1\n$EST", 0)],
    ids=["least squares", "single subject", "no etas"],
)
def test_a_regression_line(fit_of, rest, lost_degrees):
    fit = fit_of(f"$THETA 1 1\n$PRED Y = THETA(1) + THETA(2)*X{rest}", LINE)
    table, line = TabStep(fit), np.polyval(np.polyfit(LINE["X"], LINE["DV"], 1), LINE["X"])
    residuals = LINE["DV"] - line
    assert table["PRED"].to_numpy() == pytest.approx(line, rel=1e-4)
    spread = np.sqrt((residuals**2).sum() / (6 - lost_degrees))
    assert table["WRES"].to_numpy() == pytest.approx(residuals / spread, abs=2e-3)
    with pytest.raises(InputError, match="no etas"):
        PostHocEta(fit)


def test_a_likelihood_has_no_residuals(fit_of):
    fit = fit_of("$THETA 5\n$PRED Y = (DV - THETA(1))**2\n$EST -2LL MAXEVAL=0", LINE)
    table, squares = TabStep(fit, "PRED RES WRES OBJI"), (LINE["DV"] - 5) ** 2
    assert table["PRED"].to_numpy() == pytest.approx(squares) and not table[["RES", "WRES"]].to_numpy().any()
    assert table["OBJI"].to_numpy() == pytest.approx(squares.groupby(LINE["ID"]).transform("sum"))


def test_modes_after_fo_without_posthoc(fit_of):
    fit = fit_of("$THETA 6\n$PRED Y = THETA(1) + ETA(1) + EPS(1)\n$OMEGA 4\n$SIGMA 1\n$EST MAXEVAL=0", LINE)
    means = LINE.groupby("ID")["DV"].mean()
    assert PostHocEta(fit)["ETA1"].to_numpy() == pytest.approx((means - 6) * 8 / 9)
    assert "ETA1" not in TabStep(fit)
    with pytest.warns(UserWarning, match="POSTHOC"):
        assert not TabStep(fit, ["ETA1"]).to_numpy().any()


def test_the_published_etas_of_theophylline():
    etas = PostHocEta(EstStep(InitStep(ROOT / "controlfiles" / "theo_fo.ctl")))
    assert etas.iloc[0].to_dict() == pytest.approx(
        {"ID": 1, "ETA1": -0.6367, "ETA2": -0.2323, "ETA3": -0.7365}, abs=3e-4
    )


def test_a_problem_is_no_fit(problem_of):
    with pytest.raises(InputError, match="result of EstStep"):
        TabStep(problem_of(BOLUS, DOSED))


def test_tables_import_no_scipy(tmp_path):
    watch = "import atexit\natexit.register(lambda: print('scipy' in sys.modules))"
    done = launch("run", ROOT / "controlfiles" / "theo_fo.ctl", "--quiet", "--out", tmp_path, before=watch)
    assert (done.returncode, done.stdout.strip()) == (0, "False")
    assert (tmp_path / "theo_fo.tab").exists()
