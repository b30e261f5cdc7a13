"""Replacing parts of an expression."""

from collections.abc import Callable

from nlmestep.control.syntax import Call, Choice, Expression, Operation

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
