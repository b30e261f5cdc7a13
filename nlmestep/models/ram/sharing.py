"""What the groups share: the options EQUAL and PARTIAL."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from nlmestep.base.errors import InputError
from nlmestep.control.spec import RamRecord
from nlmestep.models.ram.roles import Roles
from nlmestep.models.ram.syntax import Relation, read_syntax

EQUAL = (
    "loadings",
    "composite.loadings",
    "intercepts",
    "thresholds",
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
)
_BY_OPERATOR = {
    "=~": "loadings",
    "<~": "composite.loadings",
    "~": "regressions",
    "|": "thresholds",
    "~*~": None,
}


@dataclass(frozen=True)
class Sharing:
    roles: Roles
    kinds: frozenset[str]
    exempt: frozenset[str]  # the arrows of PARTIAL

    @classmethod
    def of(
        cls, record: RamRecord, roles: Roles, relations: list[Relation], n_groups: int, ordinal: bool
    ) -> Sharing:
        kinds = equal_kinds(record.equal)
        if unknown := sorted(kinds - set(EQUAL)):
            remedy = f"Choose from {', '.join(EQUAL).upper()}."
            raise InputError(f"EQUAL={unknown[0].upper()} is not supported", remedy, record.where)
        if (kinds or record.partial) and n_groups == 1:
            option = "EQUAL" if kinds else "PARTIAL"
            raise InputError(f"{option} needs several groups", "Name their column with GROUP=.", record.where)
        if "thresholds" in kinds and not ordinal:
            remedy = "Name them with ORDERED=, or write INTERCEPTS."
            raise InputError("EQUAL=THRESHOLDS needs ordinal variables", remedy, record.where)
        if ordinal and kinds & {"intercepts", "thresholds"}:  # as in lavaan, either means both
            kinds |= {"intercepts", "thresholds"}
        return cls(roles, frozenset(kinds), frozenset(_exempt(record, relations)))

    def covers(self, relation: Relation) -> bool:
        is_sampled = relation.op not in _BY_OPERATOR and relation.lhs in self.roles.covariates
        kind = kind_of(relation.lhs, relation.op, relation.rhs, self.roles.latent)
        return not is_sampled and kind in self.kinds and str(relation) not in self.exempt


def kind_of(lhs: str, op: str, rhs: str, latent: Collection[str]) -> str | None:
    """The word for an arrow in EQUAL=."""
    if op in _BY_OPERATOR:
        return _BY_OPERATOR[op]
    if op == "~1":
        return "means" if lhs in latent else "intercepts"
    if lhs == rhs:
        return "lv.variances" if lhs in latent else "residuals"
    return "lv.covariances" if lhs in latent else "residual.covariances"


def equal_kinds(equal: Collection[str]) -> set[str]:
    return {kind.lower().replace("_", ".") for kind in equal}


def _exempt(record: RamRecord, relations: list[Relation]) -> set[str]:
    syntax = read_syntax((text, record.where) for text in record.partial)
    remedy = "List arrows of the model, as in PARTIAL=(x3~1, visual=~x2, u1|t1)."
    if syntax.constraints or syntax.definitions or any(relation.modifiers for relation in syntax.relations):
        raise InputError("PARTIAL holds more than arrows", remedy, record.where)
    known, exempt = set(map(str, relations)), set()
    for relation in syntax.relations:
        spellings = {str(relation), f"{relation.rhs}~~{relation.lhs}" * (relation.op == "~~")} & known
        if not spellings:
            raise InputError(f"PARTIAL names {relation}, which is not in the model", remedy, record.where)
        exempt |= spellings
    return exempt
