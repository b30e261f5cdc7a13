"""Stand-ins for numbers, which record the arithmetic done on them as abbreviated code."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, SupportsFloat

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nlmestep.base.errors import InputError, Location
from nlmestep.control.syntax import Assign, Call, Choice, Expression, Name, Number, Operation

REMEDY = (
    "Use arithmetic, comparisons, NumPy's elementwise functions, np.where, np.select and np.clip, "
    "or expit, logit, ndtr, erf and gammaln of scipy.special."
)


class Tape:
    """One assignment for each operation, so that a value used twice is computed once."""

    def __init__(self, where: Location) -> None:
        self.where = where
        self.statements: list[Assign] = []

    def record(self, expression: Expression) -> Symbol:
        name = Name(f"step {len(self.statements)}")  # no column or tabulated value can be called this
        self.statements.append(Assign(name, expression, self.where))
        return Symbol(self, name)


class Symbol(NDArrayOperatorsMixin):
    """A number that is not known until the compiled model runs."""

    def __init__(self, tape: Tape, expression: Expression) -> None:
        self.tape, self.expression = tape, expression

    def __bool__(self) -> NoReturn:
        raise InputError(
            "the function tests a value that is not known while it is traced",
            "Write np.where(condition, a, b) for `if`; &, | and ~ for `and`, `or` and `not`; "
            "and np.minimum or np.maximum for `min` or `max`.",
        )

    def __float__(self) -> NoReturn:
        raise InputError(
            "the function needs the number behind a value that is not known while it is traced",
            "Write np.exp for math.exp, and so on. Choose among values with np.where or np.select.",
        )

    __index__ = __int__ = __float__

    def __getattr__(self, name: str) -> Callable[[], Any]:
        """NumPy looks for a method such as `exp` on the elements of an array of objects."""
        if name not in _FUNCTIONS and name not in _FORMULAS:
            raise AttributeError(f"a row's value or a parameter has no attribute {name!r}")
        return partial(_apply, self.tape, name, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        [out] = options.pop("out", [None])
        if method != "__call__" or options:
            _refuse(f"this use of {ufunc.__name__}")
        result = _elementwise(partial(_apply, self.tape, ufunc.__name__), inputs)
        if isinstance(out, np.ndarray):
            out[...] = result
            return out
        return result

    def __array_function__(self, function: Callable, types: Any, args: Sequence, options: dict) -> Any:
        if function.__name__ not in _CHOICES:
            _refuse(f"np.{function.__name__}")
        return _CHOICES[function.__name__](self.tape, *args, **options)


def expression_of(value: object) -> Expression:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        return value.expression
    if not isinstance(value, SupportsFloat) or getattr(value, "shape", ()) != ():
        raise InputError(
            f"the function uses {type(value).__name__} where it needs one number",
            "It describes a single row: read the data from its last argument.",
        )
    return Number(float(value))


def _refuse(what: str) -> NoReturn:
    raise InputError(f"{what} cannot be compiled", REMEDY)


def _elementwise(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    if not any(isinstance(x, np.ndarray | list | tuple) for x in inputs):
        return function(*inputs)
    return np.frompyfunc(function, len(inputs), 1)(*(np.array(x, dtype=object) for x in inputs))


def _apply(tape: Tape, name: str, *operands: Any) -> Any:
    expressions = tuple(map(expression_of, operands))
    if name in _OPERATORS:
        return tape.record(Operation(_OPERATORS[name], expressions))
    if name in _FUNCTIONS:
        return tape.record(Call(_FUNCTIONS[name], expressions))
    if name not in _FORMULAS:
        _refuse(name)
    return _FORMULAS[name](*(Symbol(tape, expression) for expression in expressions))


def _select(tape: Tape, condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Symbol:
    options = zip(map(expression_of, condlist), map(expression_of, choicelist), strict=True)
    return tape.record(Choice(tuple(options), expression_of(default)))


def _where(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    return _elementwise(lambda test, a, b: _select(tape, [test], [a], b), (condition, x, y))


def _clip(tape: Tape, a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


def _normal_cdf(x: Any) -> Any:
    return _apply(x.tape, "ndtr", x)


def _expm1(x: Any) -> Any:
    return np.where(abs(x) < 1e-3, x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))), np.exp(x) - 1)


def _log1p(x: Any) -> Any:
    return np.where(abs(x) < 1e-3, x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))), np.log(1 + x))


def _logaddexp(x: Any, y: Any) -> Any:
    return np.where(x > y, x + _log1p(np.exp(y - x)), y + _log1p(np.exp(x - y)))


_CHOICES: dict[str, Callable[..., Any]] = {"where": _where, "select": _select, "clip": _clip}
# By the names of NumPy's and SciPy's ufuncs.
_OPERATORS = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "float_power": "**"},
    **{"equal": "==", "not_equal": "/=", "less": "<", "less_equal": "<=", "greater": ">"},
    **{"greater_equal": ">=", "negative": "NEG", "logical_not": "NOT", "invert": "NOT"},
    **{"logical_and": "AND", "bitwise_and": "AND", "logical_or": "OR", "bitwise_or": "OR"},
}
_FUNCTIONS = {
    **{name: name.upper() for name in ("exp", "log", "log10", "sqrt", "floor", "sin", "cos", "tan")},
    **{"sinh": "SINH", "cosh": "COSH", "tanh": "TANH", "arcsin": "ASIN", "arccos": "ACOS", "arctan": "ATAN"},
    **{"absolute": "ABS", "fabs": "ABS", "trunc": "INT", "gammaln": "GAMLN", "ndtr": "PHI"},
}
_FORMULAS: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: 2**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "expm1": _expm1,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "ceil": lambda x: -np.floor(-x),
    "sign": lambda x: np.where(x > 0, 1, np.where(x < 0, -1, 0)),
    "floor_divide": lambda x, y: np.floor(x / y),
    "remainder": lambda x, y: x - y * np.floor(x / y),
    # As in NumPy, a NaN on either side comes through.
    "minimum": lambda x, y: np.where(x <= y, x, np.where(y < x, y, math.nan)),
    "maximum": lambda x, y: np.where(x >= y, x, np.where(y > x, y, math.nan)),
    "expit": lambda x: np.where(x > 0, 1 / (1 + np.exp(-x)), np.exp(x) / (1 + np.exp(x))),
    "logit": lambda x: np.log(x / (1 - x)),
    "erf": lambda x: 2 * _normal_cdf(math.sqrt(2) * x) - 1,
    "erfc": lambda x: 2 * _normal_cdf(-math.sqrt(2) * x),
}
