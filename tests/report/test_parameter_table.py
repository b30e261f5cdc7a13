import numpy as np
import pytest
from helpers.studies import CONTROL, study, written
from helpers.workspace import ROOT

from nlmestep import CovStep, EstStep, InitStep, parameter_table
from nlmestep.control import read_control
from nlmestep.report.theta_scales import theta_scales


def test_the_natural_scale_gives_what_the_plain_model_estimates(tmp_path):
    plain = CONTROL.replace(" MAXEVAL=0", "")
    transformed = plain.replace("THETA(1)*EXP", "1/(1 + EXP(-THETA(1)))*EXP").replace("(0, 0.2)", "-1")
    transformed = transformed.replace("THETA(2)*EXP(", "EXP(THETA(2) + ").replace("(0, 10)", "2")
    expected, found = (
        parameter_table(CovStep(EstStep(InitStep(written(tmp_path, study(40), control), threads=1))))[:2]
        for control in (plain, transformed)
    )
    assert "scale" not in expected
    assert list(found["scale"]) == ["logit", "log"]
    assert found["natural"].to_numpy() == pytest.approx(expected["estimate"], rel=1e-3)
    ends = found[["natural_lower", "natural_upper"]].to_numpy()
    assert ends == pytest.approx(expected[["lower", "upper"]].to_numpy(), rel=0.01)
    assert np.prod(ends[1]) == pytest.approx(found["natural"].iloc[1] ** 2)


@pytest.mark.parametrize(
    ("code", "scales"),
    [
        ("MU_1 = THETA(1) + THETA(2)*LOG(WT)\nP = EXP(MU_1 + ETA(1))", {1: "log"}),
        ("MU_1 = LOG(THETA(1))\nP = EXP(MU_1 + ETA(1))*EXP(-THETA(2))", {}),
        ("P = TIME/(EXP(THETA(1)) + TIME)*(1 + EXP(THETA(2)))", {1: "log", 2: "log"}),
        ("A = EXP(THETA(1) + THETA(2)*WT)\nB = 1 + A\nP = DV*A/B + (1 - DV)/B", {1: "logit"}),
        ("X = THETA(1)\nIF (WT.GT.1) X = X + THETA(2)\nP = EXP(X)/(EXP(X) + 1)", {1: "logit"}),
        ("P = 1/(1 + EXP(THETA(1))) + 1/(1 + EXP(-(THETA(2) + ETA(1))))", {2: "logit"}),
        ("P = DV*THETA(1) - LOG(1 + EXP(THETA(1)))", {}),
    ],
)
def test_the_scale_is_read_from_the_code(tmp_path, code, scales):
    control = f"$PROBLEM\n$DATA study.csv\n$PRED\n{code}\nY = P + EPS(1)\n$THETA 1 1\n$OMEGA 1\n$SIGMA 1\n"
    assert theta_scales(read_control(written(tmp_path, study(1), control))) == scales


def test_units_come_from_the_comments():
    table = parameter_table(EstStep(InitStep(ROOT / "controlfiles" / "pheno.ctl"), maxeval=0))
    assert table["unit"].dropna().to_dict() == {"THETA1": "L/h/kg", "THETA2": "L/kg"}


def test_a_label_of_a_ram_model_names_its_paths():
    paths = parameter_table(EstStep(InitStep(ROOT / "controlfiles" / "ram_democracy.ctl")))["label"].dropna()
    assert paths["opposition"] == "dem1960=~y2, dem1965=~y6"
    assert paths["stability"] == "dem1965~dem1960"
    assert len(paths) == 6 + 2  # and the defined ones
