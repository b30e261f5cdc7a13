"""What one stage gives, as the next one takes it: names, initial values, other data, and doubts."""

import numpy as np
import pandas as pd
import pytest
from helpers.textbook import ROOT, SAMPLE, codes, fit, normal, trees

from nlmestep import (
    RAM,
    CovStep,
    EstStep,
    InitStep,
    InputError,
    Likelihood,
    bootstrap,
    compare,
    delta_method,
    hypothesis_test,
    likelihood_ratio_test,
    profile,
    sir,
    vpc,
)

THEO = ROOT / "controlfiles/theo_fo.ctl"
SCORES = pd.read_csv(ROOT / "data/holzinger.csv")


def test_initial_values_take_every_spelling_that_expressions_do():
    problem = InitStep(THEO, init={"theta(2)": 40, "THETA(KA)": 3, "OMEGA(1, 2)": 0.05})
    start = EstStep(problem, maxeval=0).estimates
    assert list(start[["THETA1", "THETA2", "OMEGA(2,1)"]]) == [3, 40, 0.05]


def test_either_order_names_a_covariance_in_any_group():
    model = RAM("f =~ x1 + x2 + x3 + x4; x2 ~~ x3", SCORES, group="school")
    start = EstStep(InitStep(model, init={"x3 ~~ x2.g2": 0.125}), maxeval=0).estimates
    assert start["x2~~x3.g2"] == 0.125


@pytest.mark.parametrize(
    "options",
    [
        {"init": [1, 2, 3]},
        {"init": {"V": "40"}},
        {"init": {"V": np.inf}},
        {"init": {2: 40}},
        {"init": {"V": 40, "THETA2": 41}},
        {"data": "theo.csv"},
    ],
)
def test_arguments_of_the_wrong_kind_are_refused(options):
    with pytest.raises(InputError):
        InitStep(THEO, **options)


def test_a_value_that_follows_from_others_is_remarked_on_only_if_it_disagrees():
    model = RAM("f =~ x1 + a*x2 + b*x3; a + b == 1.5", SCORES)
    estimates = fit(model).estimates
    assert not codes(InitStep(model, init=estimates))
    assert codes(InitStep(model, init={"a": 1, "b": 1})) == ["init-fixed"]


def test_fits_to_other_values_of_dv_are_not_compared():
    rows = pd.read_csv(ROOT / "data/theo.csv")
    first, same, halved = (
        EstStep(InitStep(THEO, data=data)) for data in (None, rows.assign(AMT=0), rows.assign(DV=rows.DV / 2))
    )
    assert not codes(compare([first, same]))
    assert codes(compare([first, halved])) == ["not-comparable"]


def test_an_evaluation_alone_gives_no_likelihood_ratio_test():
    runs = fit(normal(fixed=["mu"]), maxeval=0), fit(normal())
    with pytest.raises(InputError, match="only evaluated"):
        likelihood_ratio_test(*runs)
    assert "p" not in compare(runs).table and codes(compare(runs)) == ["reference-not-converged"]


def test_resampling_takes_a_covariance_for_its_fit():
    covariance = CovStep(fit(trees()))
    for method in (bootstrap, sir):
        assert method(covariance, 20).table.equals(method(covariance.fit, 20).table)
    for method in (bootstrap, sir, vpc):
        with pytest.raises(InputError, match="result of EstStep"):
            method(covariance.fit.problem, 20)
    assert list(profile(covariance, covariance.se.index[:2]).table.index) == ["a", "girth"]


def test_a_replaced_matrix_is_named_beside_the_numbers_that_rest_on_it():
    few = fit(trees(clusters=np.arange(31) % 2))
    covariance = CovStep(few, matrix="S")
    assert "matrix-replaced" in codes(delta_method(covariance, "girth"))


def test_a_test_says_that_it_left_a_saddle():
    def rows(p):
        return (SAMPLE - p["mu"]) ** 2 / (1 + p["sd"] ** 2) + np.log(1 + p["sd"] ** 2)

    stuck = fit(Likelihood(rows, {"mu": 10, "sd": 0}))
    assert "saddle-point" in codes(hypothesis_test(stuck, "mu = 10"))


def test_replicates_that_pile_up_on_a_bound_are_no_sign_of_precision():
    assert "limit-on-bound" in codes(bootstrap(fit(trees(bounds={"girth": (None, 3)})), 20))
    assert "limit-on-bound" not in codes(bootstrap(fit(trees(bounds={"girth": (None, 6)})), 20))


def test_censoring_is_not_compared_with_taking_the_values_as_they_are():
    path, rows = ROOT / "controlfiles/censored.ctl", pd.read_csv(ROOT / "data/censored.csv")
    runs = [EstStep(InitStep(path, data=data), maxeval=0) for data in (rows, rows.assign(BLQ=0))]
    assert "not-comparable" in codes(compare(runs))


def ram_file(folder, options="", records=""):
    data = f'$DATA "{ROOT / "data/holzinger.csv"}" {options}'
    (path := folder / "ram.ctl").write_text(f"$PROBLEM\n{data}\n$RAM\nf =~ x1 + x2 + x3\n{records}\n$EST")
    return path


@pytest.mark.parametrize(
    "options", ["IGNORE=(sex.EQ.1)", "ACCEPT=(school.EQ.Pasteur)", "RECORDS=100", "MISDAT=7.75"]
)
def test_the_options_of_data_apply_to_the_frame_of_a_ram_model(tmp_path, options):
    path, before = ram_file(tmp_path, options), SCORES.copy()
    from_file, from_frame = InitStep(path), InitStep(path, data=SCORES)
    assert from_frame.model.n_units == from_file.model.n_units < len(SCORES)
    assert from_frame.ofv == pytest.approx(from_file.ofv, rel=1e-12)
    assert SCORES.equals(before) and not SCORES.attrs


def test_a_ram_model_does_not_pass_over_thetas(tmp_path):
    with pytest.raises(InputError, match=r"no \$THETA"):
        InitStep(ram_file(tmp_path, records="$THETA 0.5 FIX"))


def test_a_correlation_of_one_is_not_reached_by_huge_variances(tmp_path):
    def fitted(slope, omega):
        code = f"Y = THETA(1) + ETA(1) + (THETA(2) + {slope})*TIME + EPS(1)"
        records = f"$THETA 1 1 {omega}\n$SIGMA 1\n$EST METHOD=COND"
        path.write_text(f"$PROBLEM\n$INPUT ID TIME DV\n$DATA none\n$PRED {code}\n{records}")
        return EstStep(InitStep(path, data=rows))

    rng, path, times = np.random.default_rng(1), tmp_path / "lines.ctl", np.arange(4) - 1.5
    values = 2 * rng.normal(size=(30, 1)) + rng.normal(size=(30, 1)) * times + rng.normal(0, 0.3, (30, 4))
    rows = pd.DataFrame({"ID": np.repeat(range(30), 4), "TIME": np.tile(times, 30), "DV": values.ravel()})
    full = fitted("ETA(2)", "\n$OMEGA BLOCK(2) 1 0.1 1")
    shared = fitted("THETA(3)*ETA(1)", "(0,0.1)\n$OMEGA 1")
    test = hypothesis_test(full, "OMEGA(2,1)/SQRT(OMEGA(1,1)*OMEGA(2,2)) = 1")
    assert test.table.loc["lr", "statistic"] == pytest.approx(shared.ofv - full.ofv, abs=0.05)
    assert "test-on-boundary" in codes(test)
