import pandas as pd
import pytest

from nlmestep import InputError, simulate

MODEL = """$PRED
IF (ICALL.EQ.4) CALL RANDOM(2, R)
U = R
Y = THETA(1) + ETA(1) + EPS(1)
$THETA 1
$OMEGA 1
$SIGMA 1
$SIMULATION {} ONLYSIMULATION
"""


def test_the_second_seed_of_each_source_counts(problem_of):
    def drawn(first, second="9"):
        problem = problem_of(
            MODEL.format(f"({first}) ({second} UNIFORM)"), pd.DataFrame({"ID": [1], "DV": 0})
        )
        return tuple(simulate(problem, items="DV U").iloc[0, 1:])

    assert len({drawn(seeds)[0] for seeds in ("123", "123 456", "123 789", "456 123")}) == 4
    assert drawn("123 0") == drawn("123")
    (dv, u), (same_dv, other_u) = drawn("123", "9 1"), drawn("123", "9 2")
    assert dv == same_dv
    assert u != other_u
    with pytest.raises(InputError, match="one or two seeds"):
        drawn("1 2 3")
