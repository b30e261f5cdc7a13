"""Replacing parts of an expression, or of all the expressions in some code."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from nlmestep.control.syntax import Assign, Call, Choice, Code, Expression, If, Operation, Statement, While

Rule = Callable[[Expression], Expression | None]  # what takes a node's place; None to look inside it


def substituted(node: Expression, rule: Rule) -> Expression:
    if (new := rule(node)) is not None:
        return new
    match node:
        case Call(name, arguments):
            return Call(name, tuple(substituted(part, rule) for part in arguments))
        case Operation(operator, parts):
            return Operation(operator, tuple(substituted(part, rule) for part in parts))
        case Choice(options, otherwise):
            pairs = tuple((substituted(test, rule), substituted(value, rule)) for test, value in options)
            return Choice(pairs, substituted(otherwise, rule))
    return node


def rewritten_code(
    code: Code, rule: Rule, value_of: Callable[[Assign], Expression], before: Mapping[int, Code]
) -> Code:
    """With `value_of` each assignment and new statements `before` others, and then `rule` everywhere.

    `before` goes by the `id` of a statement, since two statements can be equal.
    """

    def block(code: Code) -> Code:
        return tuple(new for old in code for new in (*before.get(id(old), ()), statement(old)))

    def statement(old: Statement) -> Statement:
        if isinstance(old, Assign):
            return replace(old, value=substituted(value_of(old), rule))
        if isinstance(old, If):
            arms = (
                replace(a, condition=substituted(a.condition, rule), body=block(a.body)) for a in old.arms
            )
            return replace(old, arms=tuple(arms), otherwise=block(old.otherwise))
        if isinstance(old, While):
            return replace(old, condition=substituted(old.condition, rule), body=block(old.body))
        return old

    return block(code)
