"""Directions. Each yields the matrix H of the step −H⁻¹g at one point of a walk after another.

`first` is the Hessian at the first point, if the caller knows it better than the objective does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise

from nlmestep.base.arrays import Floats
from nlmestep.optimize import matrices
from nlmestep.optimize.search_state import Walk
from nlmestep.optimize.transform import admits

Direction = Callable[[Walk, Floats | None], Iterator[Floats]]

_MEMORY = 60  # steps


def bfgs(walk: Walk, first: Floats | None) -> Iterator[Floats]:
    """The updates for the steps taken nearby, applied afresh at each point to the objective's own estimate.

    One matrix carried all the way would remember the curvature of places long left behind, so that is
    done only for an objective that has no estimate. `first` serves near where it was taken.
    """
    has_estimate = walk.slope.scores is not None or walk.slope.curvature is not None
    return _renewed(walk, first) if has_estimate else _carried(walk, first)


def newton(walk: Walk, first: Floats | None) -> Iterator[Floats]:
    """On the natural parameters, as in the textbooks, until a step would cross a bound."""
    walk.recentre(natural=True)
    while True:
        matrix = matrices.differenced(walk)
        target = walk.chart(walk.u - matrices.solve(matrix, walk.gradient))
        if walk.chart.natural and not admits(walk.domain, target):
            walk.recentre()
        else:
            yield matrix


def bhhh(walk: Walk, first: Floats | None) -> Iterator[Floats]:
    while True:
        yield matrices.outer_product(walk, caution=0.01)


def gauss_newton(walk: Walk, first: Floats | None) -> Iterator[Floats]:
    """The objective's own curvature: 2JᵀJ for least squares, the expected information for scoring."""
    if first is not None:
        yield first
    while True:
        assert walk.slope.curvature is not None
        yield matrices.in_chart(walk, walk.slope.curvature)


def _renewed(walk: Walk, first: Floats | None) -> Iterator[Floats]:
    visits: list[tuple[Floats, Floats]] = []
    while True:
        visits.append((walk.u, walk.gradient))
        sizes = walk.chart.sizes(walk.u)
        while len(visits) > _MEMORY or any((abs(u - walk.u) > sizes).any() for u, _ in visits[:-2]):
            visits, first = visits[1:], None
        matrix = matrices.definite(matrices.guide(walk) if first is None else first)
        for (u, gradient), (next_u, next_gradient) in pairwise(visits):
            matrix = matrices.updated(matrix, next_u - u, next_gradient - gradient)
        yield matrix


def _carried(walk: Walk, first: Floats | None) -> Iterator[Floats]:
    matrix = matrices.definite(matrices.differenced(walk) if first is None else first)
    while True:
        u, gradient = walk.u, walk.gradient
        yield matrix
        matrix = matrices.updated(matrix, walk.u - u, walk.gradient - gradient)
