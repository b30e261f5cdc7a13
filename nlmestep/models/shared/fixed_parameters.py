"""Freeing fixed parameters, for the kinds of model whose parameters keep their names in a larger model."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlmestep.control.spec import Estimation
from nlmestep.protocol.extensions import FIXED, Candidate, CovariateRequest, Extendable, Extension, Offer
from nlmestep.protocol.model import Model, Point
from nlmestep.protocol.parameters import Parameter, Parameters


def to_free(item: Parameter, text: str) -> Candidate:
    return Candidate(item.name, FIXED, text, side=(item.initial == item.lower) - (item.initial == item.upper))


class PythonModel(Model, Extendable):
    """A user's function, to which nothing can be added. Its fixed parameters can be freed."""

    @abstractmethod
    def _with_parameters(self, parameters: Parameters) -> Model:
        """The same function, with other parameters free."""

    def offer(self, point: Point, request: CovariateRequest) -> Offer:
        request.require_none("a Python function")
        fixed = (item for item in self.parameters.items if item.fixed)
        return Offer([to_free(item, f"take {item.name} out of fixed=") for item in fixed])

    def extended(self, point: Point, step: Estimation, candidates: Sequence[Candidate]) -> Extension:
        names, items = [candidate.name for candidate in candidates], []
        for item, value in zip(self.parameters.items, self.parameters.expand(point.x).tolist(), strict=True):
            if item.lower == item.upper:
                item = replace(item, lower=-math.inf, upper=math.inf)
            items.append(replace(item, initial=value, fixed=item.fixed and item.name not in names))
        larger = self._with_parameters(Parameters(tuple(items)))
        return extension_of(larger, self.parameters, [[[name]] for name in names])


def extension_of(larger: Model, fitted: Parameters, added: Sequence[Sequence[Sequence[str]]]) -> Extension:
    """At the larger model's initial values.

    `added` holds, for each parameter of each candidate, the names of the items that move with it.
    """
    names = larger.parameters.free_names
    rows, absent = dict(zip(fitted.names, fitted.jacobian, strict=True)), np.zeros(len(fitted.free))
    kept = np.array([rows.get(name, absent) for name in names]).reshape(len(names), len(absent))
    columns = [np.array([[name in own for own in its] for name in names], dtype=float) for its in added]
    return Extension(larger, larger.parameters.start, kept, columns)
