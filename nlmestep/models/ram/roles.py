"""The part that each variable plays in a model's statements."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from nlmestep.models.ram.syntax import Relation


@dataclass(frozen=True)
class Roles:
    """The variables by the part that they play, in the order that decides lavaan's names."""

    latent: list[str]
    observed: list[str]
    covariates: list[str]  # observed predictors about which the syntax says nothing more
    random_predictors: list[str]  # those that it gives a variance, covariance or intercept
    exogenous: list[str]  # latent variables that covary
    outcomes: list[str]  # variables that end a chain of regressions, whose disturbances covary
    explained: list[str]  # observed indicators and dependent variables

    @classmethod
    def of(cls, relations: list[Relation]) -> Roles:
        def side(name: str, *ops: str) -> list[str]:
            return distinct(getattr(relation, name) for relation in relations if relation.op in ops)

        latent, indicators = side("lhs", "=~", "<~"), side("rhs", "=~")
        dependent, predictors = side("lhs", "~"), side("rhs", "~", "<~")
        mentioned = side("lhs", "~~") + side("rhs", "~~") + side("lhs", "~1") + side("lhs", "|", "~*~")
        observed = distinct(indicators + dependent + predictors + mentioned, but=latent)
        sources = distinct(predictors, but=latent + indicators + dependent)
        return cls(
            latent=latent,
            observed=observed,
            covariates=distinct(sources, but=mentioned),
            random_predictors=[name for name in sources if name in mentioned],
            exogenous=distinct(latent, but=indicators + dependent),
            outcomes=distinct((v for v in latent + observed if v in dependent), but=indicators + predictors),
            explained=distinct(indicators + dependent, but=latent),
        )


def distinct(names: Iterable[str], but: Collection[str] = ()) -> list[str]:
    return [name for name in dict.fromkeys(names) if name not in but]
