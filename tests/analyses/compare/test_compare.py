import json

import pytest
from helpers.textbook import codes, fit, logistic, normal, trees

from nlmestep import CovStep, InputError, compare, likelihood_ratio_test
from nlmestep.store.outcome import Outcome
from nlmestep.store.run_record import run_record, to_json


@pytest.fixture(scope="module")
def nested():
    return fit(trees(fixed=["height"])), fit(trees())


def test_nested_least_squares_gives_the_f_of_anova(nested):
    assert list(likelihood_ratio_test(*nested)) == pytest.approx([6.79433, 1, 0.014491, 28], rel=1e-5)


def test_nested_likelihoods():
    small, large = fit(normal(fixed=["mu"])), fit(normal())
    result = likelihood_ratio_test(small, large)
    assert (result["statistic"], result["df"]) == (small.ofv - large.ofv, 1)
    with pytest.raises(InputError, match="first has 2 parameters"):
        likelihood_ratio_test(large, small)


def test_stored_records_compare_like_fits(nested):
    results = {"girth": CovStep(nested[0]), "both": CovStep(nested[1])}
    records = {
        name: json.loads(to_json(run_record(Outcome(result.fit.problem, result.fit, result))))
        for name, result in results.items()
    }
    stored = compare(records)
    assert repr(stored) == repr(compare(results))
    assert stored.table.loc["both", "p"] == pytest.approx(0.014491, rel=1e-4)
    assert stored.se.loc["height", "both"] == pytest.approx(0.1301511807)


@pytest.mark.parametrize(
    ("other", "reason"),
    [(trees, "methods differ"), (logistic, "observations"), (lambda: normal(prior=lambda p: 0), "prior")],
)
def test_objectives_that_cannot_be_compared(other, reason):
    result = compare({"a": fit(normal()), "b": fit(other())})
    assert codes(result) == ["not-comparable"]
    assert reason in result.diagnostics[0].message
    assert "delta_ofv" not in result.table


def test_clusters_do_not_change_an_objective():
    table = compare([fit(normal()), fit(normal(clusters=list("abc") * 10))]).table
    assert table.loc["run 2", "delta_ofv"] == pytest.approx(0, abs=1e-8)
