"""What a sampler needs of a model: the density of its data, and of its etas if it has any."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.base.errors import InputError
from nlmestep.protocol.model import Findings, Model, Point


@dataclass(frozen=True, eq=False)
class Buffers:
    """A density reads the first two and fills the others. They stay in place, so kernels can be bound."""

    x: Floats
    latent: Floats  # the etas, in the model's own standard coordinates
    by_x: Floats
    by_latent: Floats


@dataclass(frozen=True, eq=False)
class Details:
    """What is kept of one draw."""

    objective: float  # −2 log p(y, η | x), without the constants that the model's objective leaves out
    unit_ofv: Floats | None  # −2 log p(y | η, x) of each unit
    derived: Floats  # the values of `Model.derived`
    etas: Floats | None = None  # subjects × the etas that vary
    populations: Ints | None = None  # under $MIX, from 0


class DataDensity(ABC):
    """For one chain at a time."""

    failure: InputError | None = None  # why it last had no value

    @abstractmethod
    def __call__(self) -> float:
        """log p(y, latent | x), up to a constant, and its gradient. Not finite where the model fails."""

    @abstractmethod
    def details(self, random: np.random.Generator) -> Details:
        """At the buffers' present values."""


@dataclass(frozen=True, eq=False)
class Joint:
    """A density in a form that pickles."""

    n_latent: int
    open: Callable[[Buffers], DataDensity]


class SampledEtas(ABC):
    """A model whose objective only approximates an integral over etas, which a sampler draws instead."""

    @abstractmethod
    def joint(self, point: Point, lows: Floats, highs: Floats) -> Joint:
        """With latent coordinates that are nearly standard normal between these values of each parameter."""

    @abstractmethod
    def with_moments(self, findings: Findings, x: Floats, etas: Floats, populations: Ints | None) -> Findings:
        """The findings with the posterior moments of the etas. The arrays have a row for each draw."""

    @abstractmethod
    def classical(self) -> Model:
        """The model under the method that suits a search for the mode and its sandwich."""
