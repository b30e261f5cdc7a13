import pickle

import numpy as np
import pandas as pd
import pytest
from helpers.studies import CENSORED, CONTROL, TIMES, censored, evaluated, study, two_endpoints

from nlmestep import InputError, vpc
from nlmestep.analyses.vpc.bins import automatic_edges, bin_numbers

# A tail of another distribution than that of the quantified rows.
UNKNOWN = CENSORED.replace("PHI((2 - C)/(0.1*C))", "1/(1 + (C/2)**16)")


def codes(check):
    return [doubt.code for doubt in check.diagnostics]


@pytest.fixture(scope="module")
def true_fit(tmp_path_factory):
    return evaluated(tmp_path_factory.mktemp("true"), study())


@pytest.fixture(scope="module")
def check(true_fit):
    return vpc(true_fit, 400)


def test_the_true_model_covers_the_observed_percentiles(check):
    assert len(check.table) == 18
    assert check.table["outside"].sum() <= 2
    assert check.p > 0.05
    assert codes(check) == []


@pytest.mark.parametrize(
    ("old", "new", "missed"),
    [("(0, 0.2)", "(0, 0.3)", [50]), ("0.09 0.04", "0.001 0.001", [5, 95])],
    ids=["elimination", "variability"],
)
def test_a_wrong_model_misses_them(tmp_path, old, new, missed):
    wrong = vpc(evaluated(tmp_path, study(), CONTROL.replace(old, new)), 200)
    assert wrong.table["outside"][wrong.table["percentile"].isin(missed)].mean() > 0.8
    assert codes(wrong) == ["vpc-misfit"]
    assert wrong.summary.endswith("with probability below 0.005.")


def test_percentiles_and_intervals_equal_an_independent_simulation(check):
    def percentiles(seed):
        return np.percentile(study(seed=seed)["DV"].to_numpy().reshape(-1, 6), [5, 50, 95], axis=0).T.ravel()

    assert check.table["observed"].to_numpy() == pytest.approx(percentiles(0), rel=1e-12)
    assert list(check.table["x"].unique()) == list(TIMES)
    others = np.array([percentiles(seed) for seed in range(1, 401)])
    expected = np.percentile(others, [2.5, 50, 97.5], axis=0).T
    # Between two sets of 400, a 2.5% quantile differs by about 0.19 standard deviations.
    misses = (check.table[["lower", "simulated", "upper"]] - expected) / others.std(axis=0)[:, None]
    assert abs(misses).max(axis=None) < 0.7


def test_the_seed_decides_the_result(true_fit, check):
    pd.testing.assert_frame_equal(vpc(true_fit, 400).table, pickle.loads(pickle.dumps(check)).table)
    assert not vpc(true_fit, 400, seed=2).table["lower"].equals(check.table["lower"])
    assert "of 18 lie outside" in " ".join(repr(check).split())


def test_blocks_of_replicates_are_independent(true_fit, check, monkeypatch):
    monkeypatch.setattr("nlmestep.analyses.vpc.studies._AT_ONCE", 1200 * 30)
    done = []
    blocks = vpc(true_fit, 100, progress=lambda count, total: done.append((count, total)))
    assert done == [(count, 100) for count in range(1, 101)]
    widths = [found.table["upper"] - found.table["lower"] for found in (blocks, check)]
    assert (widths[0] / widths[1]).mean() == pytest.approx(1, abs=0.15)


def test_prediction_correction_and_strata_remove_the_dose(tmp_path):
    frame = study(doses=(50, 100, 400))
    fit = evaluated(tmp_path, frame)
    corrected = vpc(fit, 200, predcorr=True, percentiles=[10, 90])
    at_100 = (frame["DV"] * 100 / frame["DOSE"]).groupby(frame["TIME"]).quantile([0.1, 0.9])
    assert corrected.table["observed"].to_numpy() == pytest.approx(at_100.to_numpy())
    assert corrected.p > 0.05

    shifted = vpc(fit, 20, predcorr="additive", percentiles=[90])
    expected = frame["DV"] + (100 - frame["DOSE"]) / 10 * np.exp(-0.2 * frame["TIME"])
    assert shifted.table["observed"].to_numpy() == pytest.approx(
        expected.groupby(frame["TIME"]).quantile(0.9)
    )
    assert "vpc-few-samples" in codes(shifted)

    strata = vpc(fit, 200, stratify="dose", percentiles=[50]).table
    assert list(strata["stratum"].unique()) == ["DOSE 50", "DOSE 100", "DOSE 400"]
    medians = frame.groupby(["DOSE", "TIME"])["DV"].median().to_numpy()
    assert strata["observed"].to_numpy() == pytest.approx(medians)
    assert strata["simulated"].to_numpy() == pytest.approx(medians, rel=0.25)


def test_endpoints_are_never_pooled(tmp_path):
    fit = evaluated(tmp_path, *two_endpoints(study(40)))
    table = vpc(fit, 20, bins=1, percentiles=[50]).table
    assert list(table["stratum"]) == ["DVID 1", "DVID 2"]
    with pytest.raises(InputError, match="every DVID"):
        vpc(fit, 20, lloq=1)


def test_another_variable_and_given_edges(true_fit):
    check, frame = vpc(true_fit, 100, x="WT", bins=[60, 70, 80], percentiles=[50]), study()
    inside = [frame["WT"].between(60, 70, inclusive="left"), frame["WT"].between(70, 80)]
    assert list(check.table["n"]) == [rows.sum() for rows in inside]
    assert list(check.table["observed"]) == pytest.approx([frame["DV"][rows].median() for rows in inside])
    assert f"{len(frame) - sum(check.table['n'])} lie outside the edges" in check.diagnostics[0].message


def test_rows_that_cannot_be_drawn_are_left_out_and_the_limit_removes_the_bias(tmp_path):
    frame = censored(study())
    fit = evaluated(tmp_path, frame, UNKNOWN)
    biased, matched = vpc(fit, 200), vpc(fit, 200, lloq=2)
    for check in (biased, matched):
        assert check.table["n"].sum() == 3 * (frame["BLQ"] == 0).sum()
        assert check.diagnostics[0].code == "vpc-likelihood-rows"
        assert check.diagnostics[0].message.startswith(f"{frame['BLQ'].sum()} observations")
    assert "vpc-misfit" in codes(biased)
    assert "vpc-misfit" not in codes(matched)
    assert matched.table["lower"].min() >= 2


def test_filters_and_translations_are_not_applied_twice(tmp_path):
    frame = censored(study(60))
    plain = vpc(evaluated(tmp_path, frame, UNKNOWN), 20)
    in_minutes = pd.concat([frame, frame.tail(6).assign(ID=999)]).assign(TIME=lambda rows: rows["TIME"] * 60)
    control = UNKNOWN.replace("study.csv", "study.csv IGNORE=(ID.EQ.999) TRANSLATE=(TIME/60)")
    pd.testing.assert_frame_equal(vpc(evaluated(tmp_path, in_minutes, control), 20).table, plain.table)


def test_a_model_of_such_rows_alone_is_refused(tmp_path):
    fit = evaluated(tmp_path, study(10).assign(BLQ=1), UNKNOWN)
    with pytest.raises(InputError, match="no observation can be drawn"):
        vpc(fit)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x": "TSLD"}, "no item called TSLD"),
        ({"stratify": "ID"}, "200 strata"),
        ({"bins": 0}, "the bins are"),
        ({"bins": [3, 1]}, "the bins are"),
        ({"bins": [20, 30]}, "no observation is left"),
        ({"percentiles": [0.05, 100]}, "percentile"),
        ({"predcorr": "yes"}, "no prediction correction"),
        ({"lloq": float("nan")}, "limit of quantification"),
        ({"samples": 1}, "1 samples"),
    ],
)
def test_bad_options_are_refused(true_fit, options, cause):
    with pytest.raises(InputError, match=cause):
        vpc(true_fit, **options)


def test_bins_find_the_nominal_times():
    nominal = np.repeat([0.5, 1, 2, 4, 8, 24], 13)
    x = nominal * np.random.default_rng(0).uniform(0.95, 1.05, len(nominal))
    assert list(bin_numbers(x, automatic_edges(x))) == list(np.repeat(range(6), 13))


@pytest.mark.parametrize("seed", range(20))
def test_bins_hold_every_value_and_enough_of_them(seed):
    generator = np.random.default_rng(seed)
    x = generator.lognormal(0, 2, int(generator.choice([1, 7, 40, 300, 5000]))).round(seed % 3)
    numbers = bin_numbers(x, edges := automatic_edges(x))
    assert numbers.min() == 0
    assert np.bincount(numbers, minlength=len(edges) - 1).min() >= min(10, len(x))
    assert len(automatic_edges(x, 3)) <= 4
