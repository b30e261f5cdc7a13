"""The state that a dosing cycle leaves unchanged."""

import math
from collections.abc import Callable, Sequence

from nlmestep.base.errors import InputError
from nlmestep.jit import functions as fn
from nlmestep.jit.builder import Array, objects
from nlmestep.jit.dual import equal, plain, select
from nlmestep.jit.inversion import invert
from nlmestep.jit.staged import Number, negation
from nlmestep.jit.variables import Tracer, Variable
from nlmestep.pk.ode import Tolerance

_ITERATIONS = 60  # enough for the safeguarded steps to cross any realistic range of amounts
_NOISE = 1e-6  # relative to an amount, what can be put down to rounding in the solver
_MOST_GROWTH = 10.0  # of an amount in one Newton step
# A steady state is near once a cycle's change is this share of the first cycle's, or else is mere error:
# this share of the amounts, or so many absolute tolerances.
_DWINDLED, _RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-3, 1e-10, 1e3
_STALLED = 0.3  # of the last change; near a solution, Newton's method does far better
_STALLED_SLACK = 10.0  # tolerances: the errors of a cycle's steps add up
# The Jacobian's difference: a share of the amount that is well above the solver's loosest tolerance of 1e-6,
# with a share of all amounts and a floor for a compartment that is empty.
_OWN_SHARE, _TOTAL_SHARE, _LEAST_DIFFERENCE = 1e-4, 1e-8, 1e-10
# A pivot that is within the error of those differences is 0: rounding if linear, else the solver's error.
_LINEAR_PIVOT, _NONLINEAR_PIVOT = 1e-13, 1e-7
_NONE_EXISTS = InputError(
    "no steady state exists",
    "Every compartment must lose what it gains in a dosing interval. Check elimination against the doses.",
)


def settle(
    k: Tracer, amounts: Sequence[Variable], cycle: Callable[[], None], is_linear: bool, tolerance: Tolerance
) -> None:
    """Solves x = cycle(x) by Newton's method, starting from the amounts and leaving x in them.

    The Jacobian is that of the plain values. Once those have converged, each further iteration makes
    one more order of their derivatives exact. A linear system's values need one iteration.
    """
    amounts = [amount for amount in amounts if amount.cells]
    if not k.survey or not amounts:
        cycle()
        return
    n = len(amounts)
    inverse = k.array(n * n)
    iteration, settled, first_change = k.cell(0.0), k.cell(0.0), k.cell(0.0)
    last_change = k.cell(math.inf)
    with k.loop() as require:
        x = objects([amount.get() for amount in amounts])
        cycle()
        after = objects([amount.get() for amount in amounts])
        change, size = (sum(fn.absolute(plain(value)) for value in vector) for vector in (after - x, after))
        is_first = equal(iteration.get(), 0.0)
        first_change.set(select(is_first, change, first_change.get()))
        # Amounts that grow without end soon change little for their size, but no less than at first.
        error = _RELATIVE_ERROR * size + _ABSOLUTE_ERROR * tolerance.absolute
        dwindled = change <= _DWINDLED * first_change.get() + error
        converged: Number = True
        if not is_linear:
            # Rounding in stiff equations can exceed the tolerance. Then a small change stops falling.
            stalled = (settled.get() > 0) | (change > _STALLED * last_change.get())
            slack = select(stalled, fn.maximum(_STALLED_SLACK, _NOISE / tolerance.relative), 1.0)
            converged = dwindled
            for old, new in zip(map(plain, x), map(plain, after), strict=True):
                allowed = tolerance.relative * fn.absolute(new) + tolerance.absolute
                converged &= fn.absolute(new - old) <= slack * allowed
            last_change.set(change)
        with k.when(equal(settled.get(), 0.0)):
            _invert_jacobian(k, amounts, cycle, (x, after), inverse, is_linear)
        for i, amount in enumerate(amounts):
            newton = x[i] + inverse.at(i * n).read(n) @ (after - x)
            amount.set(newton if is_linear else _safeguard(newton, after[i], plain(size)))
        settled.set(select(converged, settled.get() + 1, 0.0))
        iteration.add(1.0)
        finished = settled.get() > max(1, k.derivatives.order)
        k.check((iteration.get() < _ITERATIONS) & (dwindled | (settled.get() < 2)), _NONE_EXISTS)
        require(negation(finished) & k.sound)


def _safeguard(newton: Number, cycled: Number, total: Number) -> Number:
    """Newton's amount, kept from crossing zero where the cycle itself does not, and from leaping."""
    leap = _MOST_GROWTH * total
    return select((newton < 0) & (cycled >= 0), 0.5 * cycled, select(newton > leap, leap, newton))


def _invert_jacobian(
    k: Tracer,
    amounts: Sequence[Variable],
    cycle: Callable[[], None],
    ends: tuple[Number, Number],
    inverse: Array,
    is_linear: bool,
) -> None:
    """(I − ∂cycle/∂x)⁻¹ by differences, which are exact at any step for a linear system."""
    n, (before, after) = len(amounts), ([plain(value) for value in vector] for vector in ends)
    total = sum(map(fn.absolute, after))
    for column in k.range(0, n):
        own = sum(select(equal(column, j), fn.absolute(after[j]), 0.0) for j in range(n))
        delta = 1 + total if is_linear else _OWN_SHARE * own + _TOTAL_SHARE * total + _LEAST_DIFFERENCE
        for j, amount in enumerate(amounts):
            amount.set(before[j] + select(equal(column, j), delta, 0.0))
        cycle()
        for i, amount in enumerate(amounts):
            inverse[i * n + column] = (
                select(equal(column, i), 1.0, 0.0) - (plain(amount.get()) - after[i]) / delta
            )
    invert(k, inverse, n, negligible=_LINEAR_PIVOT if is_linear else _NONLINEAR_PIVOT)
