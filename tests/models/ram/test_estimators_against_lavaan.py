"""Every figure of the robust, weighted and ordinal estimators against that of lavaan 0.6-14."""

import json

import pytest
from helpers.generated_sem import STORED, differences, stored_cases

CASES, LAVAAN = stored_cases(), json.loads(STORED.read_text())


@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_indices_tests_and_scores(name):
    verdict, compared, found = differences(CASES[name], LAVAAN[name])
    assert (verdict, found) == ("Agree", [])
    assert compared > 80


def test_a_wrong_estimator_would_be_noticed():
    case = CASES["2"]
    other = type(case)("mlr", case.syntax, case.frame, case.options)
    assert case.method == "mlm" and differences(other, LAVAAN["2"])[0] == "Differ"
