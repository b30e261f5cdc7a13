"""Compiled values and derivatives against SciPy and numdifftools."""

import numdifftools as nd
import numpy as np
import pytest
from scipy import special

from nlmestep.jit import functions as fn
from nlmestep.jit.builder import Builder
from nlmestep.jit.dual import LAPLACIAN, Dual, Level, plain, split
from nlmestep.jit.kernel import Kernel
from nlmestep.jit.variables import lane_dual, lanes_of

STEPS = nd.MaxStepGenerator(base_step=0.03, num_steps=8, use_exact_steps=False)
FUNCTIONS = {
    "exp": (fn.exp, np.exp),
    "log": (fn.log, np.log),
    "log10": (fn.log10, np.log10),
    "sqrt": (fn.sqrt, np.sqrt),
    "sin": (fn.sin, np.sin),
    "cos": (fn.cos, np.cos),
    "tan": (fn.tan, np.tan),
    "tanh": (fn.tanh, np.tanh),
    "asin": (fn.asin, np.arcsin),
    "acos": (fn.acos, np.arccos),
    "atan": (fn.atan, np.arctan),
    "normal_cdf": (fn.normal_cdf, special.ndtr),
    "log_gamma": (fn.log_gamma, special.gammaln),
    "absolute": (lambda x: fn.absolute(-x * x * x), lambda x: x**3),
    "whole power": (lambda x: fn.power(x, -3), lambda x: x**-3),
    "power": (lambda x: fn.power(x + 1, x), lambda x: (x + 1) ** x),
    "power of an exponential": (
        lambda x: fn.power(3 * fn.exp(x * x) / 2, 0.75),
        lambda x: (1.5 * np.exp(x * x)) ** 0.75,
    ),
    "quotient": (lambda x: (1 - x) / (2 + x * x), lambda x: (1 - x) / (2 + x * x)),
    "remainder": (lambda x: fn.remainder(5 + x * x, 2 + x), lambda x: np.fmod(5 + x * x, 2 + x)),
    "mean_exp": (lambda x: fn.mean_exp(x, fn.exp(plain(x))), special.exprel),
    "mean_exp near 0": (
        lambda x: fn.mean_exp(x - 0.4, fn.exp(plain(x) - 0.4)),
        lambda x: special.exprel(x - 0.4),
    ),
}


def compiled_derivatives(function, at):
    """Orders 0 to 3: two from the Laplacian level, and one more from the lanes below it."""
    k, level = Builder(), Level(1, laplacian=True)
    x = Dual(level, lane_dual(k.input("x")[0], k.input("ones").lanes[0]), {0: 1.0})
    value, tangents = split(function(x), level)
    second = tangents.get(LAPLACIAN, 0.0)
    k.output("out").write([plain(value), plain(tangents.get(0, 0.0)), plain(second)])
    k.output("out").lanes[3] = lanes_of(second)
    out = np.zeros(7)
    Kernel(k)(x=np.array([at]), ones=np.ones(4), out=out)
    return out[:4]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_three_orders_of_derivatives(name):
    ours, reference = FUNCTIONS[name]
    expected = [reference(0.4), *(nd.Derivative(reference, n=n, step=STEPS)(0.4) for n in (1, 2, 3))]
    assert compiled_derivatives(ours, 0.4) == pytest.approx(np.array(expected), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_constants_fold_to_the_same_value(name):
    ours, reference = FUNCTIONS[name]
    assert ours(0.4) == pytest.approx(reference(0.4), rel=1e-14)


def test_a_hill_term_has_derivatives_at_a_concentration_of_zero():
    assert compiled_derivatives(lambda x: fn.power(x, 2.5 + x), 0.0).tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize(("exponent", "expected"), [(1, [0, 1, 0, 0]), (2, [0, 0, 2, 0])])
def test_a_whole_exponent_that_is_known_only_at_run_time(exponent, expected):
    assert compiled_derivatives(lambda x: fn.power(x, plain(x) + exponent), 0.0).tolist() == expected


def test_the_laplacian_is_the_trace_of_the_hessian_in_the_seeded_metric():
    def f(a, b, exp):
        return exp(a * b) / (1 + a * a + b)

    root, level = np.array([[0.7, 0.2], [-0.4, 1.1]]), Level(1, laplacian=True)
    a, b = (Dual(level, value, dict(enumerate(row))) for value, row in zip((0.3, 0.8), root, strict=True))
    hessian = nd.Hessian(lambda x: f(*x, np.exp), step=STEPS)([0.3, 0.8])
    assert f(a, b, fn.exp).tangents[LAPLACIAN] == pytest.approx(np.trace(root.T @ hessian @ root), rel=1e-7)
