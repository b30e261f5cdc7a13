import json

import numpy as np
import pytest
from helpers.textbook import ROOT, SAMPLE, example, fit, logistic, trees

from nlmestep import CovStep, Likelihood, delta_method
from nlmestep.cli import main


def test_ratio_against_the_formula():
    covariance = CovStep(fit(logistic()), matrix="R")
    a, b = covariance.fit.estimates
    gradient = np.array([-1 / b, a / b**2])
    row = delta_method(covariance, {"median age": "-a/b"}).table.loc["median age"]
    assert row["estimate"] == pytest.approx(-a / b)
    assert row["se"] == pytest.approx(np.sqrt(gradient @ covariance.cov.to_numpy() @ gradient))
    assert row["upper"] - row["estimate"] == pytest.approx(1.959964 * row["se"])


def test_least_squares_has_the_t_statistics_and_intervals_of_lm():
    row = delta_method(CovStep(fit(trees())), "height").table.loc["height"]
    assert list(row[["t", "p", "lower", "upper"]]) == pytest.approx(
        [2.6065935969, 0.014490974525, 0.072648626185, 0.6058538423]
    )


def test_last_thurstone_scale_value():
    table = delta_method(CovStep(example("thurstone_ls")), "-(ITEM1 + ITEM2 + ITEM3 + ITEM4)").table
    assert list(table.iloc[0, :2]) == pytest.approx([0.61171093476, 0.0785390658953])


def test_names_that_hold_operators():
    initial = {"f=~x1": 1.0, "f=~x10": 2.0, "x1~~x2": 3.0, "x1~1.g2": 4.0, "CL/F": 5.0, "F": 6.0, "f": 7.0}
    model = Likelihood(lambda p: (SAMPLE - p["f"]) ** 2, initial, fixed=list(initial)[:-1])
    text = "f=~x1 + f =~ x10^2 * x2~~x1 - x1~1.g2 + 'CL/F'/F + 1e-1*f"
    estimate = delta_method(CovStep(fit(model)), text).table["estimate"][text]
    assert estimate == pytest.approx(1 + 4 * 3 - 4 + 5 / 6 + 0.1 * SAMPLE.mean())


def test_unidentified_parameter_gives_no_standard_error():
    model = Likelihood(
        lambda p: np.log(p["v"]) + (SAMPLE - p["a"] - p["b"]) ** 2 / p["v"], {"a": 1, "b": 2, "v": 30}
    )
    errors = delta_method(CovStep(fit(model)), ["2*a", "2*v"]).table["se"]
    assert list(errors.isna()) == [True, False]


def test_command_gives_the_last_thurstone_scale_value(tmp_path, capsys):
    file, last = ROOT / "controlfiles/thurstone_ls.ctl", "ITEM5 = -(ITEM1 + ITEM2 + ITEM3 + ITEM4)"
    assert main(["delta", str(file), "ITEM1 + NOBODY", "--out", str(tmp_path)]) == 2
    assert not list(tmp_path.iterdir())
    assert main(["delta", str(file), last, "2*ITEM1", "--out", str(tmp_path)]) == 0
    derived = json.loads((tmp_path / "thurstone_ls.delta.json").read_text())["derived"]
    assert list(derived) == ["ITEM5", "2*ITEM1"]
    assert derived["ITEM5"]["se"] == pytest.approx(0.0785390658953)
    assert "0.61171" in capsys.readouterr().out
