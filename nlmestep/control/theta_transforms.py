"""$THETAI and $THETAR, where the second undoes the first.

The thetas are then written and reported on one scale, and the code reads them on another. So we estimate the
written ones and put the transformation into the code, which leaves the optimum and its errors as they are.
"""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import replace

from nlmestep.base.errors import InputError, Location
from nlmestep.control.code import statement_lines
from nlmestep.control.grammar import parse_line
from nlmestep.control.records import Record, Records
from nlmestep.control.spec import Spec, Theta
from nlmestep.control.syntax import (
    Assign,
    Call,
    Choice,
    Code,
    Expression,
    If,
    Name,
    Number,
    Operation,
    Statement,
    While,
)

_REMEDY = "Transform the thetas in the model's code instead."
_ARRAY = re.compile(r"\bTHETA[IR]?\b(?:\(([^()]*)\))?")
_WHOLE_DIVISION = re.compile(r"(?<![\w.])[0-9]+/[0-9]+(?![\w.])")  # which Fortran would truncate
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"**": math.pow, "NEG": operator.neg},
    **{d + name.upper(): getattr(math, name) for name in ("exp", "log", "log10", "sqrt") for d in ("", "D")},
}
_ARGUMENT = Name("THETA")  # a transformation is an expression in this
_TRIALS = (1.0, 0.999, 1.001)  # multiples of an initial value, at which $THETAR must undo $THETAI


def with_transformed_thetas(spec: Spec, records: Records) -> Spec:
    given = records.named("THETAI", "THETAR")
    if not given:
        return spec
    where = given[0].where
    if (spec.prior and spec.prior.theta_mean) or any(step.method == "bayes" for step in spec.steps):
        cause = f"${given[0].name} is not supported with a prior of the thetas or a Bayesian method"
        raise InputError(cause, _REMEDY, where)
    inward, outward = (_read(records.joined(name), len(spec.thetas)) for name in ("THETAI", "THETAR"))
    for number in sorted({*inward, *outward}):
        if not _undoes(
            outward.get(number, _ARGUMENT), inward.get(number, _ARGUMENT), spec.thetas[number - 1]
        ):
            cause = (
                f"$THETAI and $THETAR that do not undo each other, as for THETA({number}), are not supported"
            )
            raise InputError(cause, _REMEDY, where)

    def transformed(node: Expression) -> Expression | None:
        match node:
            case Call("THETA", (Number(number),)):
                return _substituted(inward.get(int(number), _ARGUMENT), _ARGUMENT, node)
            case Call("THETA"):
                raise InputError(
                    "$THETAI is not supported with a computed subscript of THETA", _REMEDY, where
                )
        return None

    code = {
        name: replace(record, code=_in_code(record.code, transformed)) for name, record in spec.code.items()
    }
    return replace(spec, code=code)


def _read(record: Record | None, count: int) -> dict[int, Expression]:
    """By subscript, what the record makes of each theta that it assigns."""
    found: dict[int, Expression] = {}
    result = "THETA" if record and record.name == "THETAI" else "THETAR"
    for line, where in statement_lines(record) if record else ():
        text = "".join(line.split())
        if re.match(r"THETAPR?\b", text):  # of a prior, and there is none
            continue
        target, _, formula = text.partition("=")
        numbers = _subscripts(array, count, where) if (array := _ARRAY.fullmatch(target)) else None
        is_own = all(_subscripts(each, count, where) == numbers for each in _ARRAY.finditer(formula))
        if (
            numbers is None
            or target.partition("(")[0] != result
            or not is_own
            or _WHOLE_DIVISION.search(text)
        ):
            raise InputError(f"`{line[:60]}` is not supported as a transformation of thetas", _REMEDY, where)
        plain = _ARRAY.sub(lambda each: "SOFAR" if each[0].partition("(")[0] == result else "THETA", formula)
        value = parse_line(f"X={plain}", where).parts[1]
        for number in numbers:
            found[number] = _substituted(value, Name("SOFAR"), found.get(number, _ARGUMENT))
    return found


def _subscripts(array: re.Match[str], count: int, where: Location) -> range:
    text = (array[1] or ":").replace("NTHETA", str(count))
    if not (found := re.fullmatch(r"([0-9]{0,9})(:?)([0-9]{0,9})", text)):
        raise InputError(
            f"the subscripts of {array[0]} are not supported", "Write them as in 1:NTHETA.", where
        )
    first = int(found[1] or 1)
    return range(max(first, 1), min(int(found[3] or count) if found[2] else first, count) + 1)


def _undoes(outward: Expression, inward: Expression, theta: Theta) -> bool:
    trials = [share * theta.initial for share in _TRIALS] if theta.initial else [0.0, 0.001]
    try:
        return all(
            math.isclose(_value(outward, _value(inward, x)), x, rel_tol=1e-7, abs_tol=1e-12) for x in trials
        )
    except (ArithmeticError, ValueError, TypeError):
        return False


def _value(node: Expression, theta: float) -> float:
    match node:
        case Number(value):
            return value
        case Call(name, operands) | Operation(name, operands) if name in _FUNCTIONS:
            return _FUNCTIONS[name](*(_value(operand, theta) for operand in operands))
    if node != _ARGUMENT:
        raise ValueError(node)
    return theta


def _substituted(expression: Expression, name: Name, value: Expression) -> Expression:
    return _mapped(expression, lambda node: value if node == name else None)


def _mapped(node: Expression, replacement: Callable[[Expression], Expression | None]) -> Expression:
    """With each part replaced for which there is a replacement."""
    if (new := replacement(node)) is not None:
        return new
    match node:
        case Call(name, parts) | Operation(name, parts):
            kind = Call if isinstance(node, Call) else Operation
            return kind(name, tuple(_mapped(part, replacement) for part in parts))
        case Choice(options, otherwise):
            pairs = tuple(
                (_mapped(test, replacement), _mapped(value, replacement)) for test, value in options
            )
            return Choice(pairs, _mapped(otherwise, replacement))
    return node


def _in_code(code: Code, replacement: Callable[[Expression], Expression | None]) -> Code:
    def changed(statement: Statement) -> Statement:
        match statement:
            case Assign(target, value, where):
                if target.name == "THETA":
                    raise InputError("$THETAI is not supported with code that assigns THETA", _REMEDY, where)
                return replace(statement, value=_mapped(value, replacement))
            case While(condition, body, where):
                return While(_mapped(condition, replacement), _in_code(body, replacement), where)
            case If(arms, otherwise, where):
                arms = tuple(
                    replace(
                        a, condition=_mapped(a.condition, replacement), body=_in_code(a.body, replacement)
                    )
                    for a in arms
                )
                return If(arms, _in_code(otherwise, replacement), where)
        return statement

    return tuple(map(changed, code))
