"""The reverse sweep: the transpose of a linear graph, as code at the end of each of its scopes.

An adjoint is a vector too. Its lanes belong to WIDTH different sums, and a loop takes the sums in turns.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping

from nlmestep.jit.builder import Array, Builder
from nlmestep.jit.dual import select
from nlmestep.jit.linear_graph import LinearGraph
from nlmestep.jit.staged import LANES, WIDTH, Condition, Number, Scope, Staged, convert, is_constant, negation

# The conditions under which a node matters, from the result backwards. Elsewhere its adjoint is not used.
Path = tuple[Condition, ...]


class Sweep:
    """Through the nodes `within`, for `size` sums. Scopes must be swept before those that enclose them."""

    def __init__(self, k: Builder, graph: LinearGraph, within: Collection[Staged], size: int) -> None:
        self._k, self._graph, self._within, self._size = k, graph, within, size
        self._nodes: dict[Scope, list[Staged]] = defaultdict(list)
        for node in reversed(graph.terms):
            if node in within:
                self._nodes[node.scope].append(node)
        self._totals: dict[Staged, Array] = {}  # what inner scopes add to a node of an outer one

    def run(self, scope: Scope, given: Mapping[Staged, Number], first: Number) -> dict[Staged, Number]:
        """The adjoints in a scope for the sums from `first` on, starting from the given ones."""
        adjoints: dict[Staged, Number] = defaultdict(float)
        adjoints.update({node: value for node, value in given.items() if node in self._within})
        for node in self._nodes[scope]:
            if node in self._totals:
                adjoints[node] += self._totals[node][first]
        paths, holds = self._paths(scope, adjoints), _Flags()
        for node in filter(paths.__contains__, self._nodes[scope]):
            for source, factor, conditions in self._graph.terms[node]:
                if source in self._within:
                    before, unmet = adjoints[source], (paths[node] + conditions)[len(paths[source]) :]
                    adjoints[source] = select(holds[unmet], before + _scaled(adjoints[node], factor), before)
        for node, adjoint in adjoints.items():
            if node.scope is not scope:
                self._total(node)[first] += adjoint
        return adjoints

    def _paths(self, scope: Scope, starts: Collection[Staged]) -> dict[Staged, Path]:
        """For each node that the sweep reaches, the conditions that all its uses share."""
        paths: dict[Staged, Path] = dict.fromkeys(starts, ())
        for node in filter(paths.__contains__, self._nodes[scope]):
            for source, _, conditions in self._graph.terms[node]:
                if source in self._within:
                    # A condition can be left for later only at a node that this sweep will go on from.
                    goes_on = source.scope is scope and self._graph.terms[source]
                    path = paths[node] + conditions if goes_on else ()
                    paths[source] = _common(paths.get(source, path), path)
        return paths

    def _total(self, node: Staged) -> Array:
        if node not in self._totals:
            with self._k.resume(node.scope):
                total = self._totals[node] = self._k.array(self._size).lanes
                for first in range(0, self._size, WIDTH):
                    total[first] = 0.0
        return self._totals[node]


class _Flags(dict[Path, Number]):
    """Whether all the conditions of a path hold. Paths share their beginnings, and so do their flags."""

    def __missing__(self, path: Path) -> Number:
        known = next((n for n in range(len(path) - 1, 0, -1) if path[:n] in self), 0)
        holds = self[path[:known]] if known else True
        for n, (flag, value) in enumerate(path[known:], known + 1):
            holds = self[path[:n]] = holds & (flag if value else negation(flag))
        return holds


def _common(a: Path, b: Path) -> Path:
    return a[: next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))]


def _scaled(adjoint: Number, factor: Number) -> Number:
    """Zero stays zero: a factor may be infinite in code whose result no IF has chosen."""
    if isinstance(factor, Staged) and not is_constant(adjoint, 0):
        return factor.scope.graph.pure("scale", LANES, convert(adjoint, LANES), factor)
    return adjoint * factor
