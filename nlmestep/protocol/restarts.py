"""The ability to say where else a search should start, when its first ending is in doubt."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from nlmestep.base.arrays import Floats
from nlmestep.protocol.model import Model, Point


@dataclass(frozen=True, eq=False)
class Restart:
    """A search in other parameters, whose end `back` turns into a start in the model's own."""

    model: Model
    start: Floats
    back: Callable[[Floats], Floats]


class Restarts(ABC):
    @abstractmethod
    def may_be_local(self, point: Point) -> bool:
        """Whether a minimum is of a kind that often has a lower one elsewhere."""

    @abstractmethod
    def restarts(self, start: Floats, end: Point) -> Iterator[Restart]:
        """For a search from `start` to `end`, the likeliest to help first. They are the same every time."""
