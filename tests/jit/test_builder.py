"""Control flow, memory and code motion in compiled kernels."""

import numpy as np
import pytest

from nlmestep import InputError
from nlmestep.jit import functions as fn
from nlmestep.jit.builder import Builder
from nlmestep.jit.inversion import invert
from nlmestep.jit.ir import Writer
from nlmestep.jit.kernel import Kernel
from nlmestep.jit.staged import INDEX


def text_of(k):
    return Writer(k.graph, k.frame_size).text()


def test_loops_branches_and_subroutines():
    k = Builder()
    total, term, scale = k.cell(0.0), k.cell(0.0), k.input("scale")[0]
    add = k.subroutine(lambda: total.add(scale * term.get()))
    for i in k.range(0, k.integer("n")):
        term.set(k.input("x")[i])
        with k.when(term.get() > 0):
            add()
    k.output("out")[0] = total.get()
    x, out = np.random.default_rng(1).standard_normal(50), np.zeros(1)
    Kernel(k)(x=x, n=40, scale=np.array([3.0]), out=out)
    assert out[0] == pytest.approx(3 * x[:40].clip(0).sum())


def test_what_a_loop_does_not_change_is_computed_once_before_it():
    k = Builder()
    for i in k.range(0, k.integer("n")):
        with k.when(i > 2):
            k.output("out")[i] = fn.exp(k.input("x")[0]) * k.input("x")[i] + fn.exp(k.input("x")[0])
    text = text_of(k)
    assert text.count("call double @exp") == 1
    assert text.index("call double @exp") < text.index("br label")


def test_what_reaches_no_output_leaves_no_code():
    k = Builder()
    k.cell(0.0).set(fn.log(k.input("x")[0]))
    k.output("out")[0] = fn.sin(k.input("x")[0])
    assert "@sin" in text_of(k)
    assert "@log" not in text_of(k)


def test_the_first_failure_is_the_one_reported():
    k, reasons = Builder(), [InputError(cause, "") for cause in ("small", "negative")]
    k.check(k.input("x")[0] > 1, reasons[0])
    k.check(k.input("x")[0] > 0, reasons[1], fatal=True)
    k.output("status", INDEX)[0] = k.failure.get()
    kernel, status = Kernel(k), np.zeros(1, dtype=np.int64)
    kernel(x=np.array([-1.0]), status=status)
    assert kernel.reason(status[0]) is reasons[0]
    kernel(x=np.array([2.0]), status=status)
    assert status[0] == 0


@pytest.mark.parametrize("n", [1, 3, 9])
def test_inverse_and_determinant(n):
    k = Builder()
    k.output("log_det")[0] = invert(k, k.output("matrix"), n)[0]
    root = np.random.default_rng(n).standard_normal((n, n))
    matrix, log_det = root @ root.T + np.identity(n), np.zeros(1)
    inverse = matrix.copy()
    Kernel(k)(matrix=inverse, log_det=log_det)
    assert inverse == pytest.approx(np.linalg.inv(matrix), abs=1e-12)
    assert log_det[0] == pytest.approx(np.linalg.slogdet(matrix)[1])
