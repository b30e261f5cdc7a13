"""Statements, modifiers and values that once changed a result without a word."""

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import DATA

from nlmestep import RAM, CovStep, EstStep, InitStep, InputError

SCORES = pd.read_csv(DATA / "holzinger.csv")


def codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


@pytest.mark.parametrize(
    ("term", "remedy"), [("2*a*x3", r"k == 2\*a"), ("a*2*x3", r"k == 2\*a"), ("a*a*x3", r"k == a\*a")]
)
def test_a_multiple_of_a_label_is_refused_with_the_constraint_that_means_it(term, remedy):
    with pytest.raises(InputError, match=remedy):
        RAM(f"f =~ x1 + a*x2 + {term}", SCORES)


def test_numbers_in_a_modifier_multiply():
    fit = EstStep(InitStep(RAM("f =~ x1; x1 ~~ 0.6*0.6*x1; x4 ~ f", SCORES)))
    S = SCORES[["x1", "x4"]].cov(ddof=0).to_numpy()
    assert fit.estimates[["x1~~x1", "x4~f"]].tolist() == pytest.approx([0.36, S[0, 1] / (S[0, 0] - 0.36)])
    model = RAM("x4 ~ 2*c(1, 3)*x5", SCORES, group="school")
    assert EstStep(InitStep(model)).estimates[["x4~x5", "x4~x5.g2"]].tolist() == [2, 6]


def test_a_start_on_the_marker_fixes_it_there():
    half, whole = (EstStep(InitStep(RAM(f"f =~ {k}x1 + x2 + x3", SCORES))) for k in ("start(0.5)*", ""))
    assert half.estimates["f=~x1"] == 0.5
    assert half.estimates["f~~f"] == pytest.approx(4 * whole.estimates["f~~f"], rel=1e-5)
    assert "f=~x1" in RAM("f =~ NA*x1 + start(0.5)*x1 + x2 + x3", SCORES).parameters.free_names


@pytest.mark.parametrize(
    ("statement", "cause"), [("g =~ lower(2)*x4 + x5", "outside its bounds"), ("a != 1", "!= is not")]
)
def test_what_cannot_be_honoured_is_refused(statement, cause):
    with pytest.raises(InputError, match=cause):
        RAM(f"f =~ x1 + a*x2 + x3\n{statement}", SCORES)


@pytest.mark.parametrize(
    ("head", "comment", "warns"),
    [
        ("", "; x4 + x5 ~ f", True),
        ("", "; a > 0.9", True),
        ("", "; 2*a == 1 # half", True),
        ("", "; the first factor; g <~ x4", True),
        ("", "; + x4", True),
        ("MEANS; x4 ~ f", "", True),
        ("", "; loadings should be > 0.5", False),
        ("", "# no; x4 ~ f", False),
        ("", "\n; x4 ~ f", False),
    ],
)
def test_a_statement_after_a_semicolon_is_pointed_out(tmp_path, head, comment, warns):
    control = tmp_path / "model.ctl"
    control.write_text(f"$PROBLEM\n$RAM {head}\nf =~ x1 + a*x2 + x3 {comment}\n$ESTIMATION METHOD=ML\n")
    assert codes(InitStep(control, data=SCORES)) == ["statement-in-comment"] * warns


def test_rows_of_a_missing_value_code_are_named_and_keep_the_plain_sandwich():
    frame = SCORES[["x1", "x2", "x3"]].copy()
    frame.iloc[:21] = -999
    problem = InitStep(RAM("f =~ x1 + x2 + x3", frame, means=True))
    covariance = CovStep(EstStep(problem))
    assert codes(problem) == ["missing-value-code"]
    assert problem.diagnostics[0].message.startswith("-999 occurs 63 time(s) in x1, x2, x3")
    assert "no-scores" not in codes(covariance)
    assert covariance.se["x1~1"] == pytest.approx(frame.x1.std(ddof=0) / np.sqrt(len(frame)), rel=1e-4)


@pytest.mark.parametrize(
    ("values", "found"),
    [([9], ["9"]), ([-99, -98], ["-99", "-98"]), ([99, 9999], ["9999", "99"]), ([6], []), ([40], [])],
)
def test_codes_beside_a_rating_scale(values, found):
    rating = np.r_[values, np.resize([1, 2, 3, 3, 3, 4, 4, 5], len(SCORES) - len(values))]
    doubts = RAM("x1 ~ rating", SCORES.assign(rating=rating)).diagnostics
    assert [doubt.message.split()[0] for doubt in doubts] == found


def test_a_slope_that_one_row_informs_still_gets_its_error_from_r():
    covariance = CovStep(EstStep(InitStep(RAM("x1 ~ 1 + x2 + lone", SCORES.assign(lone=SCORES.index == 7)))))
    assert "no-scores" in codes(covariance)
    assert covariance.se["x1~lone"] == pytest.approx(SCORES.x1.std(), rel=0.1)
