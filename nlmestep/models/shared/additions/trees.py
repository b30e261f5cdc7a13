"""Taking syntax trees apart and rewriting them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from nlmestep.control.spec import Spec
from nlmestep.control.substitution import Rule, substituted
from nlmestep.control.syntax import (
    Assign,
    Call,
    Code,
    Expression,
    If,
    Number,
    Operation,
    Statement,
    While,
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


def rewritten(
    spec: Spec,
    values: Mapping[int, Expression],
    before: Mapping[int, Code],
    rule: Rule = lambda node: None,
) -> Spec:
    """With new `values` for assignments and new statements `before` others, and then `rule` everywhere.

    Both go by the `id` of a statement, since two statements can be equal.
    """

    def block(code: Code) -> Code:
        return tuple(new for old in code for new in (*before.get(id(old), ()), statement(old)))

    def statement(old: Statement) -> Statement:
        if isinstance(old, Assign):
            return replace(old, value=substituted(values.get(id(old), old.value), rule))
        if isinstance(old, If):
            arms = (
                replace(a, condition=substituted(a.condition, rule), body=block(a.body)) for a in old.arms
            )
            return replace(old, arms=tuple(arms), otherwise=block(old.otherwise))
        if isinstance(old, While):
            return replace(old, condition=substituted(old.condition, rule), body=block(old.body))
        return old

    return replace(spec, code={name: replace(its, code=block(its.code)) for name, its in spec.code.items()})
