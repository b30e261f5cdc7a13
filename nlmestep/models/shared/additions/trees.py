"""Taking syntax trees apart and rewriting them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from nlmestep.control.spec import Spec
from nlmestep.control.substitution import Rule, rewritten_code
from nlmestep.control.syntax import (
    Assign,
    Call,
    Code,
    Expression,
    Number,
    Operation,
)


def element(array: str, number: int) -> Call:
    return Call(array, (Number(float(number)),))


def combined(operator: str, first: Expression, *others: Expression) -> Expression:
    for other in others:
        first = Operation(operator, (first, other))
    return first


def operands(expression: Expression, operator: str) -> tuple[list[Expression], list[Expression]]:
    """For "*", the factors of the numerator and the denominator. For "+", what is added and subtracted."""
    inverse = {"*": "/", "+": "-"}[operator]
    if not (isinstance(expression, Operation) and expression.operator in (operator, inverse)):
        return [expression], []
    left, right = (operands(part, operator) for part in expression.operands)
    right = right if expression.operator == operator else (right[1], right[0])
    return left[0] + right[0], left[1] + right[1]


def rewritten(spec: Spec, values: Mapping[int, Expression], before: Mapping[int, Code], rule: Rule) -> Spec:
    """With `rewritten_code` in each record of code. New `values` go by the `id` of their assignment."""

    def value_of(assignment: Assign) -> Expression:
        return values.get(id(assignment), assignment.value)

    code = {
        name: replace(record, code=rewritten_code(record.code, rule, value_of, before))
        for name, record in spec.code.items()
    }
    return replace(spec, code=code)
