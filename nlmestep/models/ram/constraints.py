"""From arrows to parameters: shared names, bounds, linear constraints and definitions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError
from nlmestep.models.ram.algebra import Quantity, evaluate
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.syntax import Formula
from nlmestep.protocol.parameters import Parameter, Parameters

_ROUNDING = 1e-12  # beside the largest weight of a constraint


@dataclass(frozen=True, eq=False)
class Scope:
    """What the names in a formula stand for: the items, with their gradients, and the definitions."""

    names: tuple[str, ...]
    values: Floats
    gradients: Floats
    definitions: Mapping[str, Formula]

    def value_of(self, formula: Formula, within: tuple[str, ...] = ()) -> Quantity:
        def lookup(name: str) -> Quantity:
            if name in within:
                raise InputError(f"{name} is defined by itself", "Break the circle.", formula.where)
            if name in self.definitions:
                return self.value_of(self.definitions[name], (*within, name))
            if name not in self.names:
                raise InputError(
                    f"{name} is not the label of a parameter",
                    "Label one by writing a name and * before its variable. Case matters, and lavaan's own "
                    "labels, such as .p2., are not supported.",
                    formula.where,
                )
            item = self.names.index(name)
            return Quantity(self.values[item], self.gradients[item], int(self.gradients[item].any()))

        try:
            return evaluate(formula.expression, lookup, formula.where)
        except RecursionError:
            raise InputError("this formula is too long", "Define it in parts.", formula.where) from None


def parameters_of(diagram: Diagram, positive: bool) -> Parameters:
    """An item for each name. Starts that the user did not give are NaN, as are the covariates' moments."""
    sharing: dict[str, list[Arrow]] = {}
    for arrow in diagram.arrows:
        sharing.setdefault(arrow.name, []).append(arrow)
    for name, definition in diagram.definitions.items():
        if name in sharing:
            raise InputError(f"{name} is already a label", "Constrain it with ==.", definition.where)
    items = [_item(diagram, arrows, positive) for arrows in sharing.values()]
    items += [Parameter(name, value, fixed=True) for name, value in diagram.constants.items()]
    equations = []
    for constraint, row in _linear_forms(diagram, items):
        if constraint.op == "==":
            equations.append((constraint, row))
        else:
            _bound(items, row if constraint.op == ">" else -row, constraint)
    ties = _solve(equations, items)
    for index in ties:
        items[index] = replace(items[index], fixed=True, initial=0.0)
    for item in items:
        if not item.fixed and item.lower >= item.upper:
            raise InputError(f"the bounds of {item.name} leave it no room", "Widen them, or fix it.")
    return Parameters(tuple(items), ties=ties)


def derived_at(diagram: Diagram, parameters: Parameters, x: Floats) -> dict[str, tuple[float, Floats]]:
    """The definitions, and the items that constraints compute from the others."""
    scope = Scope(parameters.names, parameters.expand(x), parameters.jacobian, diagram.definitions)
    derived = {scope.names[i]: (float(scope.values[i]), scope.gradients[i]) for i in parameters.ties}
    for name, definition in diagram.definitions.items():
        quantity = scope.value_of(definition, (name,))
        derived[name] = (float(quantity.value), quantity.gradient + np.zeros(len(x)))
    return derived


def _item(diagram: Diagram, arrows: list[Arrow], positive: bool) -> Parameter:
    name = arrows[0].name
    values = sorted({arrow.value for arrow in arrows if arrow.value is not None})
    if len(values) > 1:
        raise InputError(
            f"{name} is fixed at both {values[0]:g} and {values[1]:g}",
            "Arrows that share a name are one parameter. Give them one value, or different labels.",
            arrows[-1].where,
        )
    for arrow in arrows:
        if values and not arrow.lower <= values[0] <= arrow.upper:
            cause = f"{name} is fixed at {values[0]:g}, which is outside its bounds"
            raise InputError(cause, "Free it with NA*, or remove the bound.", arrow.where)
    if values or diagram.follows_sample(arrows[0]):
        return Parameter(name, values[0] if values else np.nan, fixed=True)
    floors = [0.0 for arrow in arrows if positive and arrow.is_variance]
    return Parameter(
        name,
        initial=next((arrow.start for arrow in arrows if arrow.start is not None), np.nan),
        lower=max([arrow.lower for arrow in arrows] + floors),
        upper=min(arrow.upper for arrow in arrows),
    )


def _linear_forms(diagram: Diagram, items: list[Parameter]) -> Iterator[tuple[Formula, Floats]]:
    """Each constraint's weights for the items, followed by its constant."""
    values = np.array([item.initial if item.fixed else 0.0 for item in items])
    gradients = np.diag([float(not item.fixed) for item in items])
    scope = Scope(tuple(item.name for item in items), values, gradients, diagram.definitions)
    for name, definition in diagram.definitions.items():
        scope.value_of(definition, (name,))  # to refuse a faulty one before any fit
    for constraint in diagram.constraints:
        quantity = scope.value_of(constraint)
        row = np.append(quantity.gradient + np.zeros(len(items)), quantity.value)
        if quantity.degree > 1 or not np.isfinite(row).all():
            raise InputError(
                f"the constraint {constraint.text} is not linear, and nonlinear ones are not supported",
                "Rewrite the model so that it is, or fit without it and test it as a hypothesis.",
                constraint.where,
            )
        yield constraint, row


def _bound(items: list[Parameter], row: Floats, constraint: Formula) -> None:
    """Narrows an item's bounds so that the linear form stays positive."""
    involved = np.flatnonzero(row[:-1])
    if not len(involved):
        if row[-1] < 0:
            raise InputError(f"{constraint.text} cannot hold", "Remove it or a bound.", constraint.where)
        return
    if len(involved) > 1:
        raise InputError(
            f"{constraint.text} needs an inequality among several parameters, which is not supported",
            "Compare one parameter with a number, and leave some parameter of each == without bounds.",
            constraint.where,
        )
    index = involved[0]
    item, limit = items[index], float(-row[-1] / row[index])
    if row[index] > 0:
        items[index] = replace(item, lower=max(item.lower, limit))
    else:
        items[index] = replace(item, upper=min(item.upper, limit))


def _solve(
    equations: list[tuple[Formula, Floats]], items: list[Parameter]
) -> dict[int, tuple[float, dict[int, float]]]:
    """Gauss-Jordan elimination: each equation gives one of its items in terms of those that stay free."""
    solved: dict[int, Floats] = {}
    sources = {}
    for constraint, row in equations:
        noise = _ROUNDING * np.append(np.full(len(items), abs(row[:-1]).max()), abs(row).max())
        for index, solution in solved.items():
            row = _substituted(row, index, solution)
        row = np.where(abs(row) > noise, row, 0.0)
        if not row[:-1].any():
            if row[-1]:
                raise InputError(
                    f"{constraint.text} contradicts the fixed values or the constraints before it",
                    "Remove one of them. A factor's first loading is fixed at 1 unless it has NA*.",
                    constraint.where,
                )
            continue
        pivot = int(min(np.flatnonzero(row[:-1]), key=lambda i: (_is_bounded(items[i]), -abs(row[i]), -i)))
        solution = -row / row[pivot]
        solution[pivot] = 0.0
        solved = {index: _substituted(other, pivot, solution) for index, other in solved.items()}
        solved[pivot], sources[pivot] = solution, constraint
    for index, solution in solved.items():  # its bounds pass to the item that it follows
        for sign, limit in ((1, items[index].lower), (-1, items[index].upper)):
            if np.isfinite(limit):
                _bound(items, sign * np.append(solution[:-1], solution[-1] - limit), sources[index])
    return {
        index: (float(solution[-1]), {int(i): float(solution[i]) for i in np.flatnonzero(solution[:-1])})
        for index, solution in sorted(solved.items())
    }


def _substituted(row: Floats, index: int, solution: Floats) -> Floats:
    result = row + row[index] * solution
    result[index] = 0.0
    return result


def _is_bounded(item: Parameter) -> bool:
    return bool(np.isfinite([item.lower, item.upper]).any())
