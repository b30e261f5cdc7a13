"""--init, above all on the .ext file of another program."""

from pathlib import Path

import pytest
from helpers.workspace import edit, nlmestep, record

# The estimates that NONMEM 7.4.1 lists for this model.
NONMEMS = {
    "THETA1": 3.1693,
    "THETA2": 38.252,
    "THETA3": 0.10501,
    "SIGMA(1,1)": 0.012078,
    "SIGMA(2,1)": 0.0,
    "SIGMA(2,2)": 0.054266,
    "OMEGA(1,1)": 1.1981,
    "OMEGA(2,1)": 0.13748,
    "OMEGA(2,2)": 0.031348,
    "OMEGA(3,1)": 0.37001,
    "OMEGA(3,2)": 0.043392,
    "OMEGA(3,3)": 0.25055,
}


def evaluate(control, values, *options):
    names = "".join(f" {name:12}" for name in ("ITERATION", *values, "OBJ"))
    final = "".join(f"{value:13.5E}" for value in values.values())
    Path("theirs.ext").write_text(f"TABLE NO.     1: First Order\n{names}\n  -1000000000{final}    57.3\n")
    return nlmestep("run", control, "--init", "theirs.ext", "--maxeval", 0, "--out", "out", *options)


def codes(found):
    return [doubt["code"] for doubt in found["diagnostics"]]


def test_a_covariance_step_at_nonmems_estimates():
    assert evaluate("theo.ctl", NONMEMS) == 0
    found = record("out/theo.json")
    assert (found["converged"], found["estimates"]) == (None, NONMEMS)
    assert found["ofv"] == pytest.approx(57.3210637, abs=1e-5)
    errors = [found["covariance"]["se"][name] for name in ("THETA1", "THETA2", "OMEGA(3,1)", "SIGMA(2,2)")]
    assert errors == pytest.approx([0.641, 1.68, 0.340, 0.0321], rel=5e-3)
    assert "init-partial" not in codes(found)


@pytest.mark.parametrize(("covariance", "status"), [(0.200001, 0), (0.2, 0), (0.201, 2)])
def test_a_correlation_of_one_is_taken_if_only_rounding_exceeds_it(covariance, status):
    block = {
        "OMEGA(1,1)": 1.0,
        "OMEGA(2,1)": covariance,
        "OMEGA(2,2)": 0.04,
        "OMEGA(3,1)": 0,
        "OMEGA(3,2)": 0,
    }
    assert evaluate("theo.ctl", NONMEMS | block, "--no-cov") == status
    if status == 0:
        assert 0.199999 < record("out/theo.json")["estimates"]["OMEGA(2,1)"] < 0.2


@pytest.mark.parametrize(("value", "status"), [(4.66667, 0), (4.67, 2)])
def test_a_value_beyond_its_bound_is_taken_if_only_rounding_put_it_there(capsys, value, status):
    edit("normal.ctl", "MU=3", "MU=(0, 3, 4.6666666)")
    assert evaluate("normal.ctl", {"THETA1": value, "THETA2": 2}, "--no-cov") == status
    assert ("with --init theirs.ext" in capsys.readouterr().err) == (status == 2)


def test_nonmems_columns_for_absent_matrices_are_passed_over():
    assert evaluate("normal.ctl", {"THETA1": 5, "THETA2": 2, "SIGMA(1,1)": 0, "OMEGA(1,1)": 0}) == 0
    assert record("out/normal.json")["estimates"] == {"THETA1": 5, "THETA2": 2}


def test_the_file_of_a_smaller_model_is_noted_and_that_of_a_larger_refused(capsys):
    assert evaluate("normal.ctl", {"THETA1": 5}, "--no-cov") == 0
    found = record("out/normal.json")
    assert found["estimates"] == {"THETA1": 5, "THETA2": 4} and "init-partial" in codes(found)
    assert evaluate("normal.ctl", {"THETA1": 5, "THETA2": 2, "THETA3": 1}) == 2
    assert "theirs.ext, there is no parameter called THETA3" in capsys.readouterr().err
