"""Code that a choice does not need is jumped over. `test_jacobian` checks the values on random programs."""

import numpy as np
import pytest

from nlmestep.jit import functions as fn
from nlmestep.jit.builder import Builder
from nlmestep.jit.dual import equal, select
from nlmestep.jit.ir import Writer
from nlmestep.jit.kernel import Kernel


def by_item(count):
    """As `IF (ITEM.EQ.i) Y = SIN(i*X)` for each i."""
    k = Builder()
    item, x, y = k.input("item")[0], k.input("x")[0], 0.0
    for i in range(1, count + 1):
        flag = equal(item, float(i))
        y = select(flag, fn.sin(x * (i + 0.5)), y)
    k.output("y")[0] = y
    return k


def lines_of(k):
    return Writer(k.graph, k.frame_size).text().splitlines()


@pytest.mark.parametrize("optimise", [False, True])
def test_each_arm_has_a_block_of_its_own(optimise):
    k = by_item(12)
    blocks = "\n".join(lines_of(k)).split(":\n")
    assert [block.count("call double @sin") for block in blocks if "call double @sin" in block] == [1] * 12
    kernel, y = Kernel(k, optimise=optimise), np.zeros(1)
    for item in range(14):
        kernel(item=np.array([float(item)]), x=np.array([0.3]), y=y)
        assert y[0] == pytest.approx(np.sin(0.3 * (item + 0.5)) if 1 <= item <= 12 else 0.0)


def test_the_code_grows_linearly_with_the_arms():
    assert len(lines_of(by_item(1200))) < 10.5 * len(lines_of(by_item(120)))
