"""Interval arithmetic on instructions: bounds on a result, from bounds on the arguments.

The bounds may be wider than the true range, and rounding is not accounted for. Where a function is
undefined on part of an interval, that part is left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from nlmestep.jit import functions as fn
from nlmestep.jit.dual import divide, equal, select
from nlmestep.jit.staged import FLAG, REAL, Number, Staged, convert, negation, type_of


@dataclass(frozen=True, eq=False)
class Bounds:
    """Of a condition, `low` says that it holds everywhere, and `high` that it may hold somewhere."""

    low: Number
    high: Number

    @classmethod
    def point(cls, x: Number) -> Bounds:
        return cls(x, x)

    @property
    def is_point(self) -> bool:
        """As far as is known while tracing."""
        return self.low is self.high

    @property
    def width(self) -> Number:
        return self.high - self.low

    @property
    def is_undecided(self) -> Number:
        return False if self.is_point else self.high & negation(self.low)

    @property
    def spans_zero(self) -> Number:
        return (self.low < 0) & (self.high > 0)


def _extreme(intrinsic: str, on_floats: np.ufunc, x: Number, y: Number) -> Number:
    """Unlike `minimum` and `maximum`, these let a NaN on either side give way to the other."""
    staged = next((number for number in (x, y) if isinstance(number, Staged)), None)
    if staged is None:
        return float(on_floats(x, y))
    return staged.scope.graph.pure(intrinsic, REAL, convert(x, REAL), convert(y, REAL))


_least, _greatest = partial(_extreme, "@llvm.minnum", np.fmin), partial(_extreme, "@llvm.maxnum", np.fmax)


def hull(*numbers: Number) -> Bounds:
    """Passes over NaN, such as that of 0 × ∞."""
    distinct = list({id(number): number for number in numbers}.values())
    if len(distinct) == 1:
        return Bounds.point(distinct[0])
    return Bounds(reduce(_least, distinct), reduce(_greatest, distinct))


def either(condition: Number, a: Bounds, b: Bounds) -> Bounds:
    return Bounds(select(condition, a.low, b.low), select(condition, a.high, b.high))


def bounds_of(node: Staged, arguments: list[Bounds]) -> Bounds:
    """What the instruction can give on arguments within these bounds."""

    def apply(*values: Number) -> Number:
        return repeated(node, values)

    if all(argument.is_point for argument in arguments):
        return Bounds.point(apply(*(argument.low for argument in arguments)))
    if node.op == "fmul" and node.args[0] is node.args[1]:
        size = magnitude(arguments[0])
        return Bounds(size.low * size.low, size.high * size.high)
    if node.op in _OPERATIONS:
        return _OPERATIONS[node.op](*arguments)
    if node.op in _PEAKS:
        return _wave(apply, _PEAKS[node.op], *arguments)
    if node.op == "@pow":
        return _power(apply, *arguments)
    (x,) = arguments  # what remains is monotonic, or nearly so
    if node.op in ("@log", "@log10", "@llvm.sqrt"):
        return Bounds(apply(_greatest(x.low, 0.0)), apply(x.high))
    return hull(apply(x.low), apply(x.high))


def repeated(node: Staged, arguments: tuple[Number, ...]) -> Number:
    """The same instruction on other arguments."""
    if node.op == "select":
        return select(*arguments)
    graph = node.scope.graph
    values = [convert(new, type_of(old)) for new, old in zip(arguments, node.args, strict=True)]
    if node.op.startswith("fcmp") and not isinstance(values[0], Staged):
        values[0] = graph.pure("opaque", REAL, values[0])  # a comparison takes its type from this side
    return graph.pure(node.op, node.type, *values)


def magnitude(x: Bounds) -> Bounds:
    ends = hull(fn.absolute(x.low), fn.absolute(x.high))
    return Bounds(select(x.spans_zero, 0.0, ends.low), ends.high)


def whole_quotients(x: Bounds, y: Bounds) -> Bounds:
    quotient = _quotient(x, y)
    return Bounds(fn.truncate(quotient.low), fn.truncate(quotient.high))


def _difference(x: Bounds, y: Bounds) -> Bounds:
    return Bounds(x.low - y.high, x.high - y.low)


def _product(x: Bounds, y: Bounds) -> Bounds:
    return hull(*(a * b for a in (x.low, x.high) for b in (y.low, y.high)))


def _quotient(x: Bounds, y: Bounds) -> Bounds:
    ends = hull(*(divide(a, b) for a in (x.low, x.high) for b in (y.low, y.high)))
    return ends if y.is_point else either(y.spans_zero, Bounds(-math.inf, math.inf), ends)


def _remainder(x: Bounds, y: Bounds) -> Bounds:
    turns, size = whole_quotients(x, y), magnitude(y).high
    anywhere = Bounds(select(x.low < 0, -size, 0.0), select(x.high > 0, size, 0.0))
    return either(equal(turns.low, turns.high), _difference(x, _product(y, turns)), anywhere)


def _power(apply: Callable[..., Number], x: Bounds, y: Bounds) -> Bounds:
    values = []
    for exponent in (y.low, y.high):
        low, high = apply(x.low, exponent), apply(x.high, exponent)
        values += [low, high] if x.is_point else [low, high, select(x.spans_zero, apply(0.0, exponent), low)]
    return hull(*values)


def _wave(apply: Callable[..., Number], peak: float, x: Bounds) -> Bounds:
    def includes(phase: float) -> Number:
        turns = (x.high - phase) / math.tau
        whole = fn.truncate(turns)
        return phase + math.tau * (whole - select(turns < whole, 1.0, 0.0)) >= x.low

    ends = hull(apply(x.low), apply(x.high))
    return Bounds(select(includes(peak + math.pi), -1.0, ends.low), select(includes(peak), 1.0, ends.high))


def _choice(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    if type_of(a.low) == FLAG:
        both = Bounds(a.low & b.low, a.high | b.high)
    else:
        both = Bounds(_least(a.low, b.low), _greatest(a.high, b.high))
    return either(condition.is_undecided, both, either(condition.low, a, b))


def _equality(x: Bounds, y: Bounds) -> Bounds:
    return Bounds((x.high <= y.low) & (y.high <= x.low), (x.low <= y.high) & (y.low <= x.high))


_PEAKS = {"@sin": math.pi / 2, "@cos": 0.0}
_OPERATIONS: dict[str, Callable[..., Bounds]] = {
    "fneg": lambda x: Bounds(-x.high, -x.low),
    "fadd": lambda x, y: Bounds(x.low + y.low, x.high + y.high),
    "fsub": _difference,
    "fmul": _product,
    "fdiv": _quotient,
    "@fmod": _remainder,
    "@llvm.fabs": magnitude,
    "select": _choice,
    "fcmp oeq": _equality,
    "fcmp olt": lambda x, y: Bounds(x.high < y.low, x.low < y.high),
    "fcmp ole": lambda x, y: Bounds(x.high <= y.low, x.low <= y.high),
    "fcmp ogt": lambda x, y: Bounds(x.low > y.high, x.high > y.low),
    "fcmp oge": lambda x, y: Bounds(x.low >= y.high, x.high >= y.low),
    "and": lambda x, y: Bounds(x.low & y.low, x.high & y.high),
    "or": lambda x, y: Bounds(x.low | y.low, x.high | y.high),
    "xor": lambda x, _: Bounds(negation(x.high), negation(x.low)),  # only `negation` records one
}
