"""Keeps a step from passing over a pulse of input, which no estimate of its error would notice."""

from nlmestep.jit import functions as fn
from nlmestep.jit.bounds import Bounds
from nlmestep.jit.builder import Array
from nlmestep.jit.dual import divide, equal, select
from nlmestep.jit.excerpt import Excerpt
from nlmestep.jit.staged import Number, negation
from nlmestep.pk.ode.pulse_bounds import suspect_inputs, unseen_slopes
from nlmestep.pk.ode.workspace import SAME_TIME, Workspace

# The bounds leave out this share of the step at each end, where an input often starts from a singularity.
_MARGIN = 1e-9
# An amount that grows so much in a step was no guide to the size of a pulse that it multiplies.
_GROWTH = 10.0
# Bounds can stay wide however short the step, as for 1/(ABS(X) + X + 1E-10). So the shortest step that is
# enforced grows as (cuts / _MOST_CUTS)⁸ of the interval. Homing in on a true jump takes under 100 cuts.
_MOST_CUTS = 1000.0
_SHORTEST = 1e-13  # of the interval: some hundred roundings of a position in it


class PulseGuard:
    """For the steps from the plain time `t` over `dt`, each from s to s + h of that.

    The guard leaves no code if the equations cannot hide a pulse.
    """

    def __init__(self, w: Workspace, excerpt: Excerpt, t: Number, dt: Number) -> None:
        self._w, self._k, self._excerpt, self._t, self._dt = w, w.k, excerpt, t, dt
        self._suspects = suspect_inputs(excerpt)
        self.is_needed = bool(self._suspects)
        if self.is_needed:
            self._step, self._amounts = w.k.array(2), w.k.array(2 * w.n)
            self._hides, self._cuts = w.k.cell(0.0), w.k.cell(0.0)
            self._examine = w.k.subroutine(self._write_verdict)

    def shortened(self, s: Number, h: Number) -> Number:
        """Before a step: h, halved until no pulse in time can hide in it at the present amounts."""
        k, w = self._k, self._w
        if w.n not in self._suspects:
            return h
        self._amounts.write([amount for amount in self._plain(w.y) for _ in range(2)])
        length = k.cell(h)
        with k.loop() as require:
            require(self._may_hide(s, length.get()))
            length.set(0.5 * length.get())
        self._cuts.add(select(length.get() < h, 1.0, 0.0))
        return length.get()

    def allows(self, s: Number, h: Number, end_slopes: Array) -> Number:
        """After a step that is otherwise good: whether none can hide on the way that the amounts took."""
        k, w = self._k, self._w
        if not self.is_needed:
            return True
        before, after = self._plain(w.y), self._plain(w.next)
        in_doubt: Number = self._suspects != {w.n}
        for old, new in zip(before, after, strict=True):
            in_doubt |= fn.absolute(new) > _GROWTH * fn.absolute(old)
        self._hides.set(0.0)
        with k.when(in_doubt):
            slopes = zip(self._plain(w.stages[0]), self._plain(end_slopes), strict=True)
            for i, (first, last) in enumerate(slopes):
                path = _path(before[i], after[i], h * first, h * last)
                self._amounts.at(2 * i).write([path.low, path.high])
            self._may_hide(s, h)
        allowed = equal(self._hides.get(), 0.0)
        self._cuts.set(fn.maximum(self._cuts.get() + select(allowed, -0.5, 1.0), 0.0))
        return allowed

    def _plain(self, state: Array) -> list[Number]:
        return [state[i * self._w.width] for i in range(self._w.n)]

    def _may_hide(self, s: Number, h: Number) -> Number:
        self._step.write([s, h])
        self._examine()
        return self._hides.get() > 0

    def _write_verdict(self) -> None:
        tolerance, (s, h) = self._w.tolerance, self._step.read(2)
        start, length = self._t + self._dt * s, self._dt * h
        # A switch that was located lies within SAME_TIME of an end, and must stay outside.
        located = 2 * SAME_TIME * (1 + fn.absolute(self._t) + self._dt)
        margin = fn.minimum(_MARGIN * length + located, 0.5 * length)
        amounts = [Bounds(*pair) for pair in self._amounts.read(self._w.n, 2)]
        inputs = [*amounts, Bounds(start + margin, start + length - margin)]
        unseen = unseen_slopes(self._k, self._excerpt, inputs, self._suspects)
        hides: Number = False
        for slope, amount in zip(unseen, amounts, strict=True):
            size = fn.maximum(fn.absolute(amount.low), fn.absolute(amount.high))
            hides |= slope * length > tolerance.absolute + tolerance.relative * size
        shortest = fn.maximum(fn.power(self._cuts.get() / _MOST_CUTS, 8), _SHORTEST)
        self._hides.set(select(hides & negation(h < shortest), 1.0, 0.0))


def _path(old: Number, new: Number, first: Number, last: Number) -> Bounds:
    """Of an amount, from its ends and its slopes there per step. A turn lies within the two tangents."""
    inset = _MARGIN * (new - old)
    low, high = fn.minimum(old + inset, new - inset), fn.maximum(old + inset, new - inset)
    meeting = fn.minimum(fn.maximum(divide(new - old - last, first - last), 0.0), 1.0)
    turn = select(first * last < 0, old + first * meeting, low)
    return Bounds(fn.minimum(low, turn), fn.maximum(high, turn))
