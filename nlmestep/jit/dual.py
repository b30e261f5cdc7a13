"""Dual numbers: a value with sparse tangents. Both may be duals of a lower level, so duals nest."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from nlmestep.jit.staged import Number, Staged, choose, is_constant, same

# The key of the summed second derivatives along every tangent. The Laplace approximation needs only
# tr(A⁻¹ ∂²l/∂η²), which is this sum when the tangents are seeded with a root of A⁻¹: n terms, not n².
LAPLACIAN = "laplacian"


@dataclass(frozen=True)
class Level:
    """One family of directions. To a dual, any number of a lower rank is a constant."""

    rank: int
    laplacian: bool = False


class Dual:
    __slots__ = ("level", "tangents", "value")

    def __init__(self, level: Level, value: Number, tangents: dict[Hashable, Number]) -> None:
        self.level, self.value, self.tangents = level, value, tangents

    def __bool__(self) -> bool:
        raise TypeError("a dual number has no truth value")

    def __neg__(self) -> Number:
        return Dual(self.level, -self.value, {key: -t for key, t in self.tangents.items()})

    def __add__(self, other: Number) -> Number:
        return NotImplemented if isinstance(other, np.ndarray) else _linear(_plus, self, other)

    def __sub__(self, other: Number) -> Number:
        return NotImplemented if isinstance(other, np.ndarray) else _linear(_minus, self, other)

    def __rsub__(self, other: Number) -> Number:
        return _linear(_minus, other, self)

    def __mul__(self, other: Number) -> Number:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if is_constant(other, 1):
            return self
        level, (a, da), (b, db) = _align(self, other)
        tangents = {key: t * b for key, t in da.items()}
        for key, t in db.items():
            tangents[key] = tangents.get(key, 0.0) + a * t
        if level.laplacian and da and db:
            tangents[LAPLACIAN] = tangents.get(LAPLACIAN, 0.0) + 2 * inner(da, db)
        return dual(level, a * b, tangents)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Number) -> Number:
        return divide(self, other)

    def __rtruediv__(self, other: Number) -> Number:
        return divide(other, self)

    def __lt__(self, other: Number) -> Number:
        return plain(self) < plain(other)

    def __le__(self, other: Number) -> Number:
        return plain(self) <= plain(other)

    def __gt__(self, other: Number) -> Number:
        return plain(self) > plain(other)

    def __ge__(self, other: Number) -> Number:
        return plain(self) >= plain(other)


class Exponential(Dual):
    """A multiple of eˣ, whose tangents are its value times the `relative` ones, also after it is scaled.

    So TVCL*EXP(ETA(1)) has its parameters and its eta in one number, and they can share a direction.
    """

    __slots__ = ("relative",)

    def __init__(self, level: Level, value: Number, relative: dict[Hashable, Number]) -> None:
        super().__init__(level, value, {key: value * t for key, t in relative.items()})
        self.relative = relative

    def __mul__(self, other: Number) -> Number:
        if isinstance(other, Exponential) and _is_below(self, other.level):
            return other * self
        if isinstance(other, np.ndarray) or is_constant(other, 0) or not _is_below(other, self.level):
            return super().__mul__(other)
        return Exponential(self.level, self.value * other, self.relative)

    __rmul__ = __mul__


def _is_below(x: Number, level: Level) -> bool:
    return not isinstance(x, Dual) or x.level.rank < level.rank


def dual(level: Level, value: Number, tangents: dict[Hashable, Number]) -> Number:
    """A dual without its zero tangents, or just the value if there are no others."""
    tangents = {key: t for key, t in tangents.items() if not is_constant(t, 0)}
    return Dual(level, value, tangents) if tangents else value


def split(x: Number, level: Level) -> tuple[Number, dict[Hashable, Number]]:
    """The value and tangents at `level`, which must be the highest that `x` can have."""
    return (x.value, x.tangents) if isinstance(x, Dual) and x.level.rank == level.rank else (x, {})


def plain(x: Number) -> Number:
    """The value without any tangent."""
    while isinstance(x, Dual):
        x = x.value
    return x


def with_plain(x: Number, value: Number) -> Number:
    """The tangents of `x` on another value."""
    return Dual(x.level, with_plain(x.value, value), x.tangents) if isinstance(x, Dual) else value


def leaves(x: Number) -> Iterator[Number]:
    """The value, then every tangent."""
    if isinstance(x, Dual):
        for part in (x.value, *x.tangents.values()):
            yield from leaves(part)
    else:
        yield x


def inner(a: dict[Hashable, Number], b: dict[Hashable, Number]) -> Number:
    return sum(t * b[key] for key, t in a.items() if key in b and key != LAPLACIAN)


def chain(x: Dual, value: Number, slope: Number, bend: Callable[[], Number]) -> Number:
    """f(x), given f, f′ and f″ at the value of x."""
    tangents = {key: slope * t for key, t in x.tangents.items()}
    if x.level.laplacian:
        tangents[LAPLACIAN] = tangents.get(LAPLACIAN, 0.0) + bend() * inner(x.tangents, x.tangents)
    return dual(x.level, value, tangents)


def divide(x: Number, y: Number) -> Number:
    """x / y, where a constant zero divisor gives infinity or NaN as it would in a kernel."""
    if not isinstance(x, Dual) and not isinstance(y, Dual):
        if isinstance(x, Staged) or isinstance(y, Staged):
            return x / y
        with np.errstate(all="ignore"):
            return float(np.divide(x, y))
    if isinstance(x, Exponential) and _is_below(y, x.level):
        return Exponential(x.level, divide(x.value, y), x.relative)
    level, (a, da), (b, db) = _align(x, y)
    quotient, reciprocal = divide(a, b), divide(1.0, b)
    tangents = {key: (da.get(key, 0.0) - quotient * db.get(key, 0.0)) * reciprocal for key in da | db}
    if level.laplacian and db:
        tangents[LAPLACIAN] = tangents.get(LAPLACIAN, 0.0) - 2 * inner(tangents, db) * reciprocal
    return dual(level, quotient, tangents)


def select(flag: Number, x: Number, y: Number) -> Number:
    """x if the flag holds, else y. A NaN in the other one does no harm."""
    if not isinstance(flag, Staged):
        return x if flag else y
    if x is y:
        return x
    if not isinstance(x, Dual) and not isinstance(y, Dual):
        return choose(flag, x, y)
    if isinstance(x, Exponential) and isinstance(y, Exponential) and x.relative is y.relative:
        return Exponential(x.level, select(flag, x.value, y.value), x.relative)
    return _linear(lambda a, b: select(flag, a, b), x, y)


def equal(x: Number, y: Number) -> Number:
    return same(plain(x), plain(y))


def is_same(x: Number, y: Number) -> bool:
    """Whether two numbers are known to be one while tracing, as when an expression is written twice."""
    if isinstance(x, Dual) and isinstance(y, Dual):
        return (
            x.level == y.level
            and x.tangents.keys() == y.tangents.keys()
            and is_same(x.value, y.value)
            and all(is_same(t, y.tangents[key]) for key, t in x.tangents.items())
        )
    return x is y or (isinstance(y, int | float) and is_constant(x, y))


def _align(x: Number, y: Number) -> tuple[Level, tuple[Number, dict], tuple[Number, dict]]:
    x_leads = isinstance(x, Dual) and not (isinstance(y, Dual) and y.level.rank > x.level.rank)
    level = x.level if x_leads else y.level
    return level, split(x, level), split(y, level)


def _linear(op: Callable[[Number, Number], Number], x: Number, y: Number) -> Number:
    level, (a, da), (b, db) = _align(x, y)
    return dual(level, op(a, b), {key: op(da.get(key, 0.0), db.get(key, 0.0)) for key in da | db})


def _plus(a: Number, b: Number) -> Number:
    return a if is_constant(b, 0) else b if is_constant(a, 0) else a + b


def _minus(a: Number, b: Number) -> Number:
    return a if is_constant(b, 0) else a - b
