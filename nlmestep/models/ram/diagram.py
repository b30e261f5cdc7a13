"""A model in full, whether it came as syntax or as matrices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from nlmestep.base.errors import Diagnostic, Location
from nlmestep.models.ram.syntax import Formula


@dataclass(frozen=True)
class Arrow:
    """One cell of B (=~, <~, ~), of D(u) (~~) or of the intercepts (~1), in one group."""

    lhs: str
    op: str
    rhs: str
    group: int  # from 0
    name: str  # arrows with one name are one parameter
    value: float | None = None  # if it is fixed
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    where: Location | None = None

    @property
    def ends(self) -> tuple[str, str]:
        """The variables of its row and its column; an intercept has its own for both."""
        return (self.rhs, self.lhs) if self.op == "=~" else (self.lhs, self.rhs or self.lhs)

    @property
    def is_path(self) -> bool:
        return self.op not in ("~~", "~1")

    @property
    def is_variance(self) -> bool:
        return self.op == "~~" and self.lhs == self.rhs


@dataclass(frozen=True)
class Diagram:
    observed: tuple[str, ...]
    latent: tuple[str, ...]
    arrows: tuple[Arrow, ...]  # group by group, in the same order in each
    covariates: tuple[str, ...] = ()  # observed variables whose moments are fixed at the sample's
    means: bool = False
    definitions: Mapping[str, Formula] = field(default_factory=dict)
    constraints: tuple[Formula, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    constants: Mapping[str, float] = field(default_factory=dict)  # names for formulas that no arrow bears

    @property
    def variables(self) -> tuple[str, ...]:
        return self.observed + self.latent

    def follows_sample(self, arrow: Arrow) -> bool:
        """Whether this is a mean, variance or covariance of the covariates."""
        return arrow.lhs in self.covariates and not arrow.is_path
