"""What a RAM model refuses, and the cause that it gives."""

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import DATA

from nlmestep import RAM, CovStep, EstStep, InitStep, InputError

SCORES = pd.read_csv(DATA / "holzinger.csv")
FACTOR = "f =~ x1 + a*x2 + b*x3\n"
MATRIX = SCORES[["x1", "x2", "x3"]].corr()


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("x1 | t1", "too many for an ordinal"),
        ("x1 ~*~ x1", "not an ordinal"),
        ("level: 1", "blocks"),
        ("x4 ~ f:x2", "interaction with a latent"),
        ('efa("e")*g =~ x4 + x5', r"efa\(\)"),
        ('x4 ~ prior("x")*x5', r"prior\(\)"),
        ("a^2 + b^2 == -1", "no values were found"),
        ("a > b; b > a + 1", "no values were found"),
        ("a*b == 1; b*a == 1", "restricts nothing|no values were found"),
        ("a == b/0", "has no value"),
        ("a == 1; 2*a == 3", "contradicts"),
        ("a > 1; a < 0", "allow no value"),
        ("a > 1; a == 0", "cannot hold"),
        ("d := a*A", "A is not the label"),
        ("d := e; e := d", "defined by itself"),
        ("a := b", "already a label"),
        ("d := system(a)", r"system\(\)"),
        ("x4 ~ X5", "X5 is not in the data"),
        ("x4 ~ x5 - x6", "does not end in a variable"),
        ("x4 ~ log(x5)", "does not end in a variable"),
        ("x4 ~ x5 +", "cannot read"),
        ("x4 ~ x4", "path to itself"),
        ("x2 ~ f", "repeats an arrow"),
        ("x1 ~~ x2; x2 ~~ x1", "repeats an arrow"),
        ("x4 ~ c(1, 2)*x5", "2 values for 1 group"),
        ("x4 ~ c(1, k)*x5", "mixes labels"),
        ("x4 ~ j*x5 + k*x5", "more than one label"),
        ("x4 ~ 1*x5 + k*x5 + 2*x6 + k*x6", "fixed at both"),
        ("x9 =~ x4 + x5", "both a latent variable and a column"),
        ("x4 ~ 1*x5; x5 ~ 1*x4", "I − B is singular"),
        ("x4 ~~ 0*x4", "not positive definite"),
    ],
)
def test_statements(statement, cause):
    with pytest.raises(InputError, match=cause):
        InitStep(RAM(FACTOR + statement, SCORES))


def test_a_fault_is_placed_at_its_line():
    with pytest.raises(InputError, match=r"(?s)model:3: .*Did you mean x5"):
        RAM(FACTOR + "# a comment\nx4 ~ X5", SCORES)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (SCORES.assign(x2=0.1), {}, "x2 is constant"),
        (SCORES.assign(x2=np.nan), {"fiml": True}, "x2 is constant or empty"),
        (SCORES.assign(x2=np.inf), {}, "not a finite number"),
        (SCORES.assign(x2=SCORES.x1 - SCORES.x3), {}, "x1, x2, x3 are linearly dependent"),
        (SCORES.astype({"x2": "category"}), {}, "type category"),
        (SCORES[:3], {}, "3 usable rows"),
        (SCORES[:0], {}, "0 usable rows"),
        (SCORES[:158], {"group": "school"}, "2 usable rows in the group Grant-White"),
        (SCORES, {"equal": "loadings"}, "needs several groups"),
        (SCORES, {"group": "school", "equal": "thresholds"}, "THRESHOLDS needs ordinal"),
        (SCORES, {"n": 301}, "do not name the same variables"),
        (MATRIX, {}, "no N"),
        (MATRIX, {"n": 2}, "N is 2"),
        (MATRIX, {"n": 301, "means": True}, "need rows"),
        (MATRIX + np.eye(3, k=1) / 10, {"n": 301}, "not symmetric at x1, x2"),
        (MATRIX.where(np.eye(3) == 1), {"n": 301}, "incomplete"),
        (MATRIX.where(np.eye(3) == 1, -0.9), {"n": 301}, "not positive definite"),
    ],
)
def test_data(data, options, cause):
    with pytest.raises(InputError, match=cause):
        RAM(FACTOR, data, **options)


def test_methods_that_do_not_suit():
    gappy = SCORES.assign(x1=SCORES.x1.mask(SCORES.index < 9))
    with pytest.raises(InputError, match="incomplete rows"):
        InitStep(RAM(FACTOR, gappy, fiml=True), method="ls")
    with pytest.raises(InputError, match="does not suit"):
        InitStep(RAM(FACTOR, SCORES), method="foce")


def test_a_matrix_has_no_rows_to_resample():
    with pytest.raises(InputError, match="no rows"):
        RAM(FACTOR, MATRIX, n=301).resample(np.arange(301))


@pytest.mark.parametrize("matrix", ["R", "S", "EXPECTED"])
def test_least_squares_never_gets_the_errors_of_a_likelihood(matrix):
    with pytest.raises(InputError, match="not a likelihood"):
        CovStep(EstStep(InitStep(RAM(FACTOR, SCORES), method="ls")), matrix=matrix)
