"""States as flat vectors of leaves: what the two methods compute on."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from nlmestep.jit import functions as fn
from nlmestep.jit.builder import Array
from nlmestep.jit.staged import LANES, REAL, WIDTH, Number, convert, lane_sum, pack
from nlmestep.jit.variables import Shape, Tracer, union

Derivatives = Callable[[Sequence[Number], Number], Sequence[Number]]
Evaluate = Callable[[Number, Array], None]  # writes the slopes at s and the trial state
Vector = Callable[[Number], Number]  # gives the WIDTH leaves from an index

STAGES = 16  # states of scratch memory for the method of a step
# Tangents for the outer gradient may be this much less exact. They then seldom shorten a step, so
# the gradient is that of the very steps which gave the objective.
_LANE_WEIGHT = 0.02
# Times that are relatively so near are one: it allows for some thousand roundings in a user's formula.
SAME_TIME = 1e-12
_TIGHTEST = 1e-12  # tightening stops here: tighter steps would drown in rounding
MOST_TIGHTENINGS = 3  # which lead there from the loosest tolerance
_OTHER_STEPS = 0.37  # of an interval; no simple fraction, so that no sample falls where one fell before


@dataclass(frozen=True)
class Tolerance:
    relative: Number
    absolute: Number
    longest_step: Number = 1.0  # as a share of the interval between two events

    def tightened(self, times: int) -> "Tolerance":
        """Stricter, and with other steps even where the first ones showed no error."""
        relative = min(self.relative, max(self.relative / 100**times, _TIGHTEST))
        return Tolerance(relative, self.absolute / 10**times, _OTHER_STEPS**times)

    def as_input(self, k: Tracer) -> "Tolerance":
        """Read at run time, so that a kernel with another tolerance is not compiled again."""
        return Tolerance(*k.table(np.array(astuple(self))).read(3))


class Workspace:
    """A step goes from `y`, whose slopes are `stages[0]`, to `next`. A compartment has `width` leaves."""

    def __init__(self, k: Tracer, shapes: Sequence[Shape], tolerance: Tolerance) -> None:
        self.k, self._shapes, self._layout, self.tolerance = k, shapes, union(shapes), tolerance
        self.n, self.width = len(shapes), self._layout.size
        self.size = self.n * self.width
        memory = k.array(self.size * (3 + STAGES))
        self.y, self.trial, self.next, *self.stages = (memory.at(i * self.size) for i in range(3 + STAGES))
        weights = np.ones(self.width)
        lanes = [i + lane for i, type in self._layout.slots() if type == LANES for lane in range(WIDTH)]
        weights[lanes] = _LANE_WEIGHT
        self._weights = k.table(weights).lanes

    def read(self, state: Array) -> list[Number]:
        return [shape.load(state.at(i * self.width), self._layout) for i, shape in enumerate(self._shapes)]

    def write(self, state: Array, numbers: Sequence[Number]) -> None:
        """In whole vectors: a processor stalls when it loads one that was just stored in pieces."""
        for i, (shape, number) in enumerate(zip(self._shapes, numbers, strict=True)):
            leaves = dict(zip(shape.slots(self._layout), shape.flatten(number), strict=True))
            for slot in range(0, self.width, WIDTH):
                scalars = [leaves.get((slot + lane, REAL), 0.0) for lane in range(WIDTH)]
                state.lanes[i * self.width + slot] = leaves.get((slot, LANES), pack(scalars))

    def assign(self, state: Array, base: Array | None, change: Vector = lambda i: 0.0) -> None:
        for i in self.k.range(0, self.size, WIDTH, unroll=2):
            state.lanes[i] = (base.lanes[i] if base else 0.0) + change(i)

    def squared_errors(self, *errors: Vector) -> list[Number]:
        """In units of the tolerance."""
        k, tolerance = self.k, self.tolerance
        totals = [k.cell(0.0, LANES) for _ in errors]
        for first in k.range(0, self.size, self.width):
            value = fn.maximum(fn.absolute(self.y[first]), fn.absolute(self.next[first]))
            for j in k.range(0, self.width, WIDTH):
                # A tangent is judged against its value too, since it may be nothing but rounding.
                size = 0.5 * (fn.absolute(self.next.lanes[first + j]) + convert(value, LANES))
                scale = self._weights[j] / (tolerance.absolute + tolerance.relative * size)
                for total, error in zip(totals, errors, strict=True):
                    scaled = scale * error(first + j)
                    total.add(scaled * scaled)
        return [lane_sum(total.get()) for total in totals]


def combination(weights: Iterable[Number], states: Sequence[Array], factor: Number = 1.0) -> Vector:
    pairs = list(zip(weights, states, strict=False))
    return lambda i: factor * sum(weight * state.lanes[i] for weight, state in pairs)
