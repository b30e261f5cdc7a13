"""Scaled difference tests, invariance, clusters, and the profile of a definition."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import DATA, THREE, TWO

from nlmestep import (
    RAM,
    CovStep,
    EstStep,
    InitStep,
    InputError,
    compare,
    invariance,
    likelihood_ratio_test,
    profile,
)
from nlmestep.cli import main

SCORES, RATINGS = pd.read_csv(DATA / "holzinger.csv"), pd.read_csv(DATA / "ratings.csv")
WORRY = "worry =~ worry1 + worry2 + worry3 + worry4"


def fit_of(syntax, data=SCORES, method=None, **options):
    return EstStep(InitStep(RAM(syntax, data, **options), method=method))


def test_compare_scales_the_difference_as_lavaan_does():
    runs = {
        method: [fit_of(THREE + more, method=method) for more in ("", "; visual ~~ 0*speed")]
        for method in ("ml", "mlr")
    }
    plain, robust = (compare(pair).table.iloc[1] for pair in runs.values())
    assert [plain["scaled_difference"], robust["scaled_difference"]] == pytest.approx(
        [18.38088] * 2, rel=1e-5
    )
    assert plain["p"] < 1e-7 < robust["p"] == pytest.approx(plain["p_scaled"])
    assert likelihood_ratio_test(*runs["ml"][::-1])["statistic"] == pytest.approx(
        114.12844 - 85.30552, rel=1e-5
    )


def test_the_wlsmv_test_does_not_depend_on_the_order_of_the_variables_and_needs_the_same_ones():
    full, small = (fit_of(WORRY + more, RATINGS, ordered=True) for more in ("", "; worry ~~ 0.3*worry"))
    turned = fit_of(
        "worry =~ NA*worry4 + worry3 + worry2 + 1*worry1; worry ~~ 0.3*worry", RATINGS, ordered=True
    )
    assert likelihood_ratio_test(turned, full).tolist() == pytest.approx(
        likelihood_ratio_test(small, full).tolist(), rel=1e-4
    )
    with pytest.raises(InputError, match="different variables or data"):
        likelihood_ratio_test(
            small, fit_of(WORRY, RATINGS.assign(worry1=RATINGS.worry1[::-1].to_numpy()), ordered=True)
        )


def test_invariance_has_lavaans_figures():
    table = invariance(RAM(THREE, SCORES, group="school")).table
    assert table["chisq"].tolist() == pytest.approx([115.85134, 124.04354, 164.10283, 181.51135], rel=1e-6)
    assert table["p"].iloc[[1, 3]].tolist() == pytest.approx([0.22436, 0.04269], abs=1e-5)
    partial = invariance(fit_of(THREE, group="school", partial=["x3~1", "x7~1"])).table.loc["scalar"]
    assert partial[["chisq", "difference_df", "p"]].tolist() == pytest.approx(
        [129.42248, 4, 0.25058], abs=1e-4
    )


def test_ordinal_invariance_is_a_chain_of_nested_identified_models():
    found = invariance(RAM(WORRY, RATINGS, ordered=True, group="shifts"))
    assert found.table["difference_df"].tolist()[1:] == [11, 3, 4] and (found.table["p"][1:] > 0.01).all()
    assert [CovStep(fit).unidentified for fit in found.fits.values()] == [()] * 4
    binary = invariance(RAM(WORRY.replace("worry", "sleep"), RATINGS, ordered=True, group="shifts"))
    assert list(binary.fits) == ["configural", "scalar", "strict"] and "step-skipped" in str(binary)
    with pytest.raises(InputError, match="GROUP="):
        invariance(RAM(TWO, SCORES))


def test_clusters_are_the_units_even_across_groups():
    twice = pd.concat([SCORES.assign(wave=1), SCORES.assign(wave=2)]).reset_index()
    fit = fit_of("x4 ~ c(a, b)*x1; gap := a - b", twice, group="wave", cluster="index")
    covariance, single = CovStep(fit), CovStep(fit_of("x4 ~ 1 + a*x1"))
    assert covariance.derived.loc["gap", "se"] < 1e-8  # the same rows give the same slope
    assert covariance.se["a"] == pytest.approx(single.se["a"] * np.sqrt(301 / 300))
    drawn = fit.model.resample(np.r_[0, 0, 2:301])
    assert (drawn.n_units, drawn.n_observations) == (301, 602)
    with pytest.raises(InputError, match="not a likelihood"):
        profile(fit)


@pytest.mark.parametrize("chain", ["x4 ~ a*x1; x5 ~ b*x4", "x7 ~ a*x1; x2 ~ b*x7"], ids=["strong", "weak"])
def test_at_the_limits_of_a_definition_the_objective_has_risen_by_the_cutoff(chain):
    fit = fit_of(f"{chain}; indirect := a*b; twice := 2*a")
    found = profile(fit, ["indirect", "twice", "a"])
    assert found.intervals.loc["twice"].tolist() == pytest.approx(
        2 * found.intervals.loc["a"].to_numpy(), rel=1e-4
    )
    for limit in found.intervals.loc["indirect"]:
        assert fit_of(f"{chain}; a*b == {limit}").ofv - fit.ofv == pytest.approx(3.841459, abs=1e-3)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ordinal = (DATA.parent / "controlfiles" / "ram_ordinal.ctl").read_text().replace("../data", str(DATA))
    (tmp_path / "full.ctl").write_text(ordinal)
    (tmp_path / "small.ctl").write_text(ordinal.replace("ratio := b/a", "b == 0.3"))
    expected = likelihood_ratio_test(*(EstStep(InitStep(name)) for name in ("small.ctl", "full.ctl")))
    assert (
        main(["compare", "full.ctl", "small.ctl"]) == main(["compare", "full_results", "small_results"]) == 0
    )
    assert capsys.readouterr().out.count(f"{expected['statistic']:.6g}") == 2
    record = json.loads((tmp_path / "full_results" / "full.json").read_text())
    assert 0 < record["standardized"]["worry=~worry1"]["se"] < 0.1 and "ratio" in record["standardized"]
    assert (
        main(["invariance", str(DATA.parent / "controlfiles" / "ram_invariance.ctl"), "--method", "mlr"]) == 0
    )
    models = json.loads((tmp_path / "ram_invariance_results" / "ram_invariance.invariance.json").read_text())[
        "models"
    ]
    assert models["strict"]["chisq"] == models["strict"]["fit"]["chisq_scaled"]
    capsys.readouterr()
    assert (
        main(["profile", str(DATA.parent / "controlfiles" / "ram_democracy.ctl"), "indirect", "--jobs", "1"])
        == 0
    )
    summary, intervals = capsys.readouterr().out.split("95% intervals")
    assert [line.split()[0] for line in summary.splitlines() if line.startswith(("Plain", "Scaled"))] == [
        "Plain",
        "Scaled",
    ]
    assert next(line for line in intervals.splitlines() if line.startswith("indirect")).count("[") == 2


def test_a_fit_shows_its_indices_as_a_table():
    fit = fit_of(THREE, method="mlr")
    rows = [line.split()[:5] for line in repr(fit).splitlines() if line.startswith(("Plain", "Scaled"))]
    assert rows == [
        ["Plain", "85.306", "24", "8.5e-09", "0.931"],
        ["Scaled", "87.132", "24", "4.3e-09", "0.925"],
    ]
    assert "<td>87.132</td>" in fit._repr_html_()


def test_a_record_lists_lavaans_names_and_still_serves_as_a_start(tmp_path):
    control = tmp_path / "m.ctl"
    statements = "f =~ x4 + x5 + x6\nf ~ c(a, b)*x1\ngap := a - b"
    control.write_text(
        f"$PROBLEM\n$DATA {DATA / 'holzinger.csv'}\n$RAM GROUP=school "
        f"EQUAL=LOADINGS\n{statements}\n$EST\n$COV\n"
    )
    assert main(["run", str(control), "--out", str(tmp_path), "--quiet"]) == 0
    record = json.loads((tmp_path / "m.json").read_text())
    estimates, errors = record["estimates"], record["covariance"]["se"]
    assert (estimates["f=~x5.g2"], errors["f=~x5.g2"]) == (estimates["f=~x5"], errors["f=~x5"])
    assert {"estimate": estimates["gap"], "se": errors["gap"]} == record["derived"]["gap"]
    assert InitStep(control, init=estimates).ofv == pytest.approx(record["ofv"])
