"""The sum over groups, as a function of the free parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.models.ram.dependent import DependentParameters
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.maximum_likelihood import GroupLikelihood
from nlmestep.models.ram.sample import by_unit
from nlmestep.models.ram.structure import ArrowLayout, Implied
from nlmestep.models.ram.unweighted import GroupSquares
from nlmestep.models.ram.weighted import GroupWeighted
from nlmestep.protocol.model import Point, Slope
from nlmestep.protocol.parameters import Parameters

Term = GroupLikelihood | GroupSquares | GroupWeighted


@dataclass(frozen=True, eq=False)
class ArrowMap:
    """How the parameters reach the arrows. A first axis runs over the groups."""

    layout: ArrowLayout
    arrows: tuple[tuple[Arrow, ...], ...]
    items: Ints  # the item of each arrow
    jacobians: Floats  # of the arrows' values by the free parameters
    sampled: Ints  # in any group, the arrows that hold the covariates' moments

    @classmethod
    def of(cls, diagram: Diagram, parameters: Parameters) -> ArrowMap:
        groups = range(diagram.arrows[-1].group + 1)
        arrows = tuple(tuple(arrow for arrow in diagram.arrows if arrow.group == group) for group in groups)
        place = {name: index for index, name in enumerate(parameters.names)}
        items = np.array([[place[arrow.name] for arrow in group] for group in arrows])
        sampled = np.flatnonzero([diagram.follows_sample(arrow) for arrow in arrows[0]])
        return cls(ArrowLayout.of(diagram, arrows[0]), arrows, items, parameters.jacobian[items], sampled)

    def at(self, parameters: Parameters, x: Floats) -> ArrowMap:
        """With the Jacobians of this point, if they are not the same everywhere."""
        if not isinstance(parameters, DependentParameters):
            return self
        return replace(self, jacobians=parameters.jacobian_at(x)[self.items])

    def implied(self, values: Floats) -> list[Implied]:
        """Each group's moments at these values of the items."""
        return [Implied(self.layout, values[items]) for items in self.items]

    def total(self, terms: Sequence[Term], matrix: Callable[..., Floats]) -> Floats:
        """The sum over groups of a matrix in the arrows, carried to the free parameters."""
        return np.sum([J.T @ matrix(term) @ J for J, term in zip(self.jacobians, terms, strict=True)], axis=0)


class RamSlope(Slope):
    """The scores wait until they are asked for, so that a search costs the same for any number of rows."""

    def __init__(self, point: Point, arrow_map: ArrowMap) -> None:
        gradient = sum(term.gradient() @ J for J, term in zip(arrow_map.jacobians, point.state, strict=True))
        curvature = arrow_map.total(point.state, lambda term: term.curvature())
        self.__dict__.update(point=point, gradient=gradient, curvature=curvature, state=arrow_map)

    @cached_property
    def scores(self) -> Floats | None:
        terms = self.point.state
        if terms[0].sample.rows is None:
            return None
        blocks = [term.scores() @ J for J, term in zip(self.state.jacobians, terms, strict=True)]
        return by_unit([term.sample for term in terms], blocks)

    @cached_property
    def score_products(self) -> Floats | None:
        terms = self.point.state
        if terms[0].sample.rows is None and isinstance(terms[0], GroupSquares):
            return self.state.total(terms, GroupSquares.score_products)
        return None
