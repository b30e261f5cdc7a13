"""The model that CFI and TLI measure from: only the predictors covary, and nothing depends on them."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.maximum_likelihood import GroupLikelihood
from nlmestep.models.ram.patterns import Patterns, unrestricted
from nlmestep.models.ram.structure import ArrowLayout, Implied


def baseline_terms(diagram: Diagram, terms: list[GroupLikelihood]) -> tuple[list[GroupLikelihood], Floats]:
    """Each group's term at the baseline's maximum likelihood, and the Jacobians of its arrows."""
    cells = [*((name, name) for name in diagram.observed), *combinations(diagram.predictors, 2)]
    arrows = [Arrow(lhs, "~~", rhs, 0, "") for lhs, rhs in cells]
    arrows += [Arrow(name, "~1", "", 0, "") for name in diagram.observed if diagram.means]
    layout = ArrowLayout.of(Diagram(diagram.observed, (), tuple(arrows)), arrows)
    found = []
    for term in terms:
        mu, sigma = _moments(diagram, term)
        values = np.where(layout.in_nu, mu[layout.rows], sigma[layout.rows, layout.columns])
        found.append(type(term)(Implied(layout, values), term.sample, term.means, term.given))
    free = np.eye(len(arrows))[:, [not diagram.follows_sample(arrow) for arrow in arrows]]
    return found, np.array([np.kron(row, free) for row in np.eye(len(terms))])


def _moments(diagram: Diagram, term: GroupLikelihood) -> tuple[Floats, Floats]:
    sample, chosen = term.sample, np.isin(diagram.observed, diagram.predictors)
    block = np.ix_(chosen, chosen)
    if sample.is_complete or sample.rows is None:
        mu, sigma = sample.mean, np.diag(np.diag(sample.covariance))
        sigma[block] = sample.covariance[block]
        return mu, sigma
    mu, sigma = np.nanmean(sample.rows, axis=0), np.diag(np.nanvar(sample.rows, axis=0))
    if chosen.any():
        patterns = Patterns.of_rows(sample.rows[:, chosen])
        mu[chosen], sigma[block], _ = unrestricted(patterns, mu[chosen], sigma[block])
    return mu, sigma
