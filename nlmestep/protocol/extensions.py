"""The ability to offer larger models, which score tests need."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.protocol.model import Model, Point

if TYPE_CHECKING:
    from nlmestep.control.spec import Estimation

# The kinds of candidate that free a parameter which the model has, and that change its residual error.
FIXED, RESIDUAL = "fixed", "residual"
MISSING = -99.0  # the usual code for a covariate that is not known


@dataclass(frozen=True)
class CovariateRequest:
    """Which covariate effects to offer. None stands for all that the model and its data suggest."""

    parameters: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None
    categorical: tuple[str, ...] = ()
    missing: float = MISSING

    def require_none(self, kind: str) -> None:
        if self.parameters or self.covariates or self.categorical:
            cause = f"covariates cannot be added to {kind}"
            raise InputError(cause, "Name none. They need a control file with $PK or $PRED, or a MixedModel.")


@dataclass(frozen=True, eq=False)
class Candidate:
    """Something more that a model might estimate."""

    name: str
    kind: str
    text: str  # what to add to the model
    side: int = 0  # 1 if it can only rise from its present value, as a variance of 0 can; −1 if only fall
    recipe: Any = None  # the model's own


@dataclass(frozen=True, eq=False)
class Offer:
    candidates: list[Candidate] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # by name, why it cannot be offered
    diagnostics: list[Diagnostic] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Extension:
    """A larger model that equals the fitted one at `x`. Directions in `x` are columns."""

    model: Model
    x: Floats
    kept: Floats  # how `x` moves with each free parameter of the fitted model
    added: list[Floats]  # for each candidate, how it moves with that one's parameters
    unit: float | None = None  # the objective that counts as 1 in a statistic, if that is not the dispersion
    curvature_factor: float = 1.0  # for a kind whose tests, by convention, scale `Slope.curvature`


class Extendable(ABC):
    @abstractmethod
    def offer(self, point: Point, request: CovariateRequest) -> Offer: ...

    @abstractmethod
    def extended(self, point: Point, step: Estimation, candidates: Sequence[Candidate]) -> Extension:
        """One model with all these candidates. It need not be identified, since it is only differentiated."""
