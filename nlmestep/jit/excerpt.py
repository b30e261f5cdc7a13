"""Code that is traced not to be run, but to be studied: which inputs reach which instruction."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from nlmestep.jit.builder import Builder
from nlmestep.jit.dual import plain
from nlmestep.jit.staged import REAL, VOID, Number, Region, Scope, Staged

Inputs = frozenset[int]


class Excerpt:
    """The instructions from `count` unknown inputs to the plain values of a function's results.

    What is free of the inputs is computed outside `scope`, and can be used by the code that follows.
    """

    def __init__(self, k: Builder, function: Callable[[list[Staged]], Sequence[Number]], count: int) -> None:
        with k.aside() as self.scope:
            self.inputs = [k.graph.record("unknown", REAL) for _ in range(count)]
            self.outputs = [plain(result) for result in function(self.inputs)]
        self.nodes = self._needed(list(_in_order(self.scope)))
        self._sources: dict[Staged | Region, Inputs] = defaultdict(frozenset)
        self._sources.update({unknown: frozenset({i}) for i, unknown in enumerate(self.inputs)})
        while self._spread():
            pass

    def sources(self, item: Number | Region) -> Inputs:
        """The inputs from which a number, or the content of a cell, is computed."""
        return self._sources[item] if isinstance(item, Staged | Region) else frozenset()

    @property
    def reads(self) -> list[Inputs]:
        """For each result, its sources and the inputs that decide how often any loop turns."""
        steering = (self._sources[node] for node in self.nodes if node.bodies)
        of_loops: Inputs = frozenset().union(*steering)
        return [self.sources(output) | of_loops for output in self.outputs]

    def _needed(self, nodes: list[Staged]) -> dict[Staged, None]:
        """Those that reach a result or steer a loop, in their order."""
        pending, found = [*self.outputs, *(node for node in nodes if node.bodies)], set()
        own = set(nodes)
        while pending:
            item = pending.pop()
            if isinstance(item, Staged) and item in own and item not in found:
                found.add(item)
                pending += item.args
                pending += item.region.stores if item.region and item.type != VOID else ()
        return dict.fromkeys(node for node in nodes if node in found)

    def _spread(self) -> bool:
        """One pass, and whether it found anything new: a loop's cells carry sources backwards."""
        grown = False
        for node in self.nodes:
            target = node.region if node.region and node.type == VOID else node
            sources = self._sources[target].union(*map(self.sources, (*node.args, node.region)))
            grown |= sources != self._sources[target]
            self._sources[target] = sources
        return grown


def _in_order(scope: Scope) -> Iterator[Staged]:
    for node in scope.nodes:
        yield node
        if node.op == "loop":
            yield from _in_order(node.bodies[0])
