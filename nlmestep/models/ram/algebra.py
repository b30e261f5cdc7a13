"""Arithmetic as lavaan's users write it, which is R's: case matters, names hold dots and ^ is the power."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from lark import Lark, LarkError, Token, Transformer, v_args

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError, Location
from nlmestep.control.syntax import Call, Expression, Name, Number, Operation

_GRAMMAR = r"""
    ?sum: product | sum ADD product -> binary
    ?product: signed | product MULTIPLY signed -> binary
    ?signed: power | ADD signed -> unary
    ?power: atom | atom POWER signed -> power
    ?atom: NUMBER -> number | word (":" word)* -> name | NAME "(" sum ("," sum)* ")" -> call | "(" sum ")"
    word: NAME -> plain | QUOTED -> quoted
    ADD: "+" | "-"
    MULTIPLY: "*" | "/"
    POWER.2: "^" | "**"
    NUMBER.2: /(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?/
    NAME: /([^\W\d]|\.)([\w.]|[^\x00-\x7f\s])*/
    QUOTED: /"[^"]*"|'[^']*'|`[^`]*`/
    %ignore /\s+/
"""

_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {  # with derivatives
    "abs": (np.abs, np.sign),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x)),
    "atanh": (np.arctanh, lambda x: 1 / (1 - x * x)),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "plogis": (lambda x: 1 / (1 + np.exp(-x)), lambda x: 1 / (2 + 2 * np.cosh(x))),
    "pnorm": (lambda x: math.erfc(-x / math.sqrt(2)) / 2, lambda x: np.exp(-x * x / 2) / math.sqrt(math.tau)),
    "qlogis": (lambda x: np.log(x / (1 - x)), lambda x: 1 / (x - x * x)),
    "sin": (np.sin, np.cos),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "tanh": (np.tanh, lambda x: 1 / np.cosh(x) ** 2),
}


@dataclass(frozen=True, eq=False)
class Quantity:
    value: float
    gradient: Floats | float = 0.0
    degree: int = 0  # in the parameters: 0 if constant, 1 if linear, more if not


def as_label(name: str) -> str:
    """Blanks count only in the name of a variable, and so in that of an arrow."""
    return name if re.search("[~|]", name) else "".join(name.split())


def parse(text: str, where: Location | None) -> Expression:
    try:
        return _parser().parse(text)  # type: ignore[return-value]
    except LarkError as error:
        raise InputError(
            f"cannot read {text.strip()!r}" if text.strip() else "one side of this statement is empty",
            "Write terms such as x1 + a*x2 + 0.5*x3, with one operator to a statement.",
            where,
        ) from error


def evaluate(expression: Expression, lookup: Callable[[str], Quantity], where: Location | None) -> Quantity:
    """The value and gradient, which are not finite where the arithmetic fails."""
    match expression:
        case Number(value):
            return Quantity(np.float64(value))
        case Name(name):
            return lookup(as_label(name))
        case Operation("NEG", (operand,)):
            return _combine("-", Quantity(0.0), evaluate(operand, lookup, where))
        case Operation(operator, (left, right)):
            return _combine(operator, evaluate(left, lookup, where), evaluate(right, lookup, where))
        case Call(name, (argument,)) if name in _FUNCTIONS:
            return _apply(name, evaluate(argument, lookup, where))
    assert isinstance(expression, Call)
    raise InputError(
        f"the function {expression.name}() with {len(expression.arguments)} argument(s) is not supported",
        f"Use + - * / ^ and these functions of one argument: {', '.join(_FUNCTIONS)}.",
        where,
    )


@np.errstate(all="ignore")
def _apply(name: str, a: Quantity) -> Quantity:
    function, derivative = _FUNCTIONS[name]
    if not a.degree:
        return Quantity(function(a.value))
    return Quantity(function(a.value), derivative(a.value) * a.gradient, 2)


@np.errstate(all="ignore")
def _combine(operator: str, a: Quantity, b: Quantity) -> Quantity:
    match operator:
        case "+":
            return Quantity(a.value + b.value, a.gradient + b.gradient, max(a.degree, b.degree))
        case "-":
            return Quantity(a.value - b.value, a.gradient - b.gradient, max(a.degree, b.degree))
        case "*":
            gradient = a.gradient * b.value + a.value * b.gradient
            return Quantity(a.value * b.value, gradient, a.degree + b.degree)
        case "/":
            ratio = np.divide(a.value, b.value)
            return Quantity(ratio, (a.gradient - ratio * b.gradient) / b.value, a.degree + 2 * b.degree)
    power = np.power(a.value, b.value)
    by_base = b.value * np.power(a.value, b.value - 1) * a.gradient if a.degree else 0.0
    by_exponent = power * np.log(a.value) * b.gradient if b.degree else 0.0
    return Quantity(power, by_base + by_exponent, 2 * (a.degree + b.degree))


@v_args(inline=True)
class _Trees(Transformer):
    def number(self, token: Token) -> Expression:
        return Number(float(token))

    def name(self, *words: str) -> Expression:
        return Name(":".join(words))

    def plain(self, token: Token) -> str:
        # Many scripts write vowels as marks, which are not letters. A typographic minus is neither.
        if not all(c.isalnum() or c in ".\u200c\u200d\u30fb" or f"a{c}".isidentifier() for c in token):
            raise LarkError(token)
        return str(token)

    def quoted(self, token: Token) -> str:
        return re.sub(r"\s*(=~|<~|~\*~|~~|~|\|)\s*", r"\1", token[1:-1].strip())

    def call(self, name: Token, *arguments: Expression) -> Expression:
        return Call(str(name), arguments)

    def unary(self, sign: Token, operand: Expression) -> Expression:
        return Operation("NEG", (operand,)) if sign == "-" else operand

    def binary(self, left: Expression, operator: Token, right: Expression) -> Expression:
        return Operation(str(operator), (left, right))

    def power(self, base: Expression, _: Token, exponent: Expression) -> Expression:
        return Operation("**", (base, exponent))


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="sum", parser="lalr", transformer=_Trees())
