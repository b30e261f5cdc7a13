"""How much the slopes can do, within one step, that the step's few samples may not show.

A pulse between the samples needs a function whose argument runs through its whole range of interest
between them: an exponential, a quotient, a test. So the equations are run once more, on bounds over the
step. An instruction is *unresolved* if its argument's bounds are too far apart for the samples to
follow it. A second run takes the unresolved instructions at their bounds and all else at the middle of
the step, and so gives what they alone can do to the slopes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from nlmestep.jit import functions as fn
from nlmestep.jit.bounds import Bounds, bounds_of, either, magnitude, repeated, whole_quotients
from nlmestep.jit.builder import Builder, Cell
from nlmestep.jit.excerpt import Excerpt
from nlmestep.jit.staged import FLAG, REAL, VOID, Number, Region, Scope, Staged

# No point of a step is further than 0.15 of it from a sample, in either method. The limits follow from that.
# An exponent that changes by 16 across a Gaussian puts a sample within 1.7 standard deviations of its peak.
# A sigmoid's series converges only for about 1.5, and over a longer step the error estimate is unsound.
_SWEEPS = {"@exp": 16.0, "@sin": 16.0, "@cos": 16.0, "@tanh": 1.5, "@erfc": 1.5, "@atan": 1.5}
# A divisor 1 + x² that changes 100-fold puts one where the quotient has a tenth of its peak.
_RATIO = 100.0
# A power xᵖ whose logarithm changes by 4 at the top of the step is sampled at half its peak.
_STEEPNESS = 4.0

_TESTS = frozenset({"fcmp olt", "fcmp ole", "fcmp ogt", "fcmp oge"})
# These can switch something on and off as an amount passes a range. Quotients and powers of amounts, as in
# Michaelis-Menten and Hill terms, have tails that the samples show, so most models need no bounds at all.
_SWITCHES = _TESTS | {*_SWEEPS, "@llvm.trunc", "@fmod"}
_CURVES = frozenset({"fdiv", "@pow", "@llvm.fabs"})


@dataclass(frozen=True, eq=False)
class _Varying:
    whole: Bounds  # over the step
    unseen: Bounds  # if only the unresolved instructions vary


def suspect_inputs(excerpt: Excerpt) -> frozenset[int]:
    """The inputs along which a pulse could lie. They are the amounts and, last, T."""
    # A compartment whose slope is free of the amounts is a clock, like T.
    time = len(excerpt.outputs)
    clocks = {time} | {i for i, slope in enumerate(excerpt.outputs) if excerpt.sources(slope) <= {time}}
    found: set[int] = set()
    for node in excerpt.nodes:
        if node.op in _SWITCHES:
            found |= excerpt.sources(node)
        elif node.op in _CURVES:
            found |= clocks & excerpt.sources(node.args[1] if node.op == "fdiv" else node)
            found |= excerpt.sources(node.args[1]) if node.op == "@pow" else set()
    return frozenset(found)


def unseen_slopes(
    k: Builder, excerpt: Excerpt, inputs: Sequence[Bounds], suspects: Collection[int]
) -> list[Number]:
    """For each slope, the width of the range that may go unseen while the inputs are within their bounds."""
    replay = _Replay(k, excerpt, suspects)
    for i, (unknown, bounds) in enumerate(zip(excerpt.inputs, inputs, strict=True)):
        middle = 0.5 * (bounds.low + bounds.high)
        replay.values[unknown] = _Varying(bounds, Bounds.point(middle)) if i in suspects else middle
    replay.run(excerpt.scope)
    return [_varying(replay.value(slope)).unseen.width for slope in excerpt.outputs]


class _Replay:
    """Records an excerpt's instructions again: as they were or, if a suspect reaches them, on bounds."""

    def __init__(self, k: Builder, excerpt: Excerpt, suspects: Collection[int]) -> None:
        self._k, self._excerpt, self._suspects = k, excerpt, suspects
        self.values: dict[Staged, Number | _Varying] = {}
        self._cells: dict[Region, list[Cell]] = {}

    def value(self, x: Number) -> Number | _Varying:
        return self.values.get(x, x) if isinstance(x, Staged) else x

    def run(self, scope: Scope, require: Callable[[Number], None] | None = None) -> None:
        for node in scope.nodes:
            if node not in self._excerpt.nodes or node in self.values:
                continue
            arguments = [self.value(argument) for argument in node.args]
            if node.op == "loop":
                with self._k.loop() as inner:
                    self.run(node.bodies[0], inner)
            elif node.op == "require":
                assert require
                require(_surely(arguments[0]))
            elif node.region and node.type == VOID:
                self._store(node.region, arguments[-1])
            elif node.region:
                self.values[node] = self._load(node)
            elif node.type in (REAL, FLAG) and any(isinstance(x, _Varying) for x in arguments):
                self.values[node] = _apply(node, [_varying(x) for x in arguments])
            else:
                self.values[node] = repeated(node, tuple(map(_surely, arguments)))

    def _store(self, region: Region, value: Number | _Varying) -> None:
        """The cells are those of a DO WHILE, and the first store to each is where it was made."""
        parts = [value]
        if region.scalar_type == REAL and not self._excerpt.sources(region).isdisjoint(self._suspects):
            x = _varying(value)
            parts = [x.whole.low, x.whole.high, x.unseen.low, x.unseen.high]
        if region not in self._cells:
            self._cells[region] = [self._k.cell(0, region.scalar_type or REAL) for _ in parts]
        for cell, part in zip(self._cells[region], parts, strict=True):
            cell.set(part)

    def _load(self, node: Staged) -> Number | _Varying:
        if node.region not in self._cells:  # a variable from outside the equations
            again = self._k.graph.record(node.op, node.type, *node.args)
            again.region = node.region
            return again
        parts = [cell.get() for cell in self._cells[node.region]]
        return parts[0] if len(parts) == 1 else _Varying(Bounds(*parts[:2]), Bounds(*parts[2:]))


def _varying(x: Number | _Varying) -> _Varying:
    return x if isinstance(x, _Varying) else _Varying(Bounds.point(x), Bounds.point(x))


def _surely(x: Number | _Varying) -> Number:
    """A condition that steers a loop counts only if it holds throughout the step."""
    return x.whole.low if isinstance(x, _Varying) else x


def _apply(node: Staged, arguments: list[_Varying]) -> _Varying:
    wholes = [x.whole for x in arguments]
    whole, unseen = bounds_of(node, wholes), bounds_of(node, [x.unseen for x in arguments])
    unresolved = arguments[0].unseen.is_undecided if node.op == "select" else _unresolved(node, wholes, whole)
    return _Varying(whole, either(unresolved, whole, unseen))


def _unresolved(node: Staged, arguments: list[Bounds], result: Bounds) -> Number:
    x, y = arguments[0], arguments[-1]
    if node.op in _SWEEPS:
        return x.width > _SWEEPS[node.op]
    if node.op in _TESTS:
        return result.is_undecided
    if node.op in ("@llvm.trunc", "@fmod"):
        return (whole_quotients(x, y) if node.op == "@fmod" else result).width > 0
    if node.op == "@llvm.fabs":
        return x.spans_zero
    if node.op == "fdiv" and not y.is_point:
        return _spans_ratio(y)
    if node.op == "@pow":
        size = magnitude(x)
        is_steep = fn.absolute(y.high) * size.width > _STEEPNESS * size.high
        return is_steep | (((y.low < 0) | (not y.is_point)) & _spans_ratio(result))
    return False


def _spans_ratio(x: Bounds) -> Number:
    size = magnitude(x)
    return size.high > _RATIO * size.low
