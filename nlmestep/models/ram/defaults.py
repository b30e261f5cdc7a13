"""From syntax to a whole diagram, with what lavaan's sem() adds and fixes unasked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, combinations_with_replacement

from nlmestep.base.errors import Diagnostic, InputError, Location
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.syntax import Relation, Syntax

EQUAL = (
    "loadings",
    "composite.loadings",
    "intercepts",
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
)


@dataclass(frozen=True)
class Roles:
    """The variables by the part that they play, in the order that decides lavaan's names."""

    latent: list[str]
    observed: list[str]
    covariates: list[str]  # observed predictors about which the syntax says nothing more
    random_predictors: list[str]  # those that it gives a variance, covariance or intercept
    exogenous: list[str]  # latent variables that covary
    outcomes: list[str]  # variables that end a chain of regressions, whose disturbances covary

    @classmethod
    def of(cls, relations: list[Relation]) -> Roles:
        def side(name: str, *ops: str) -> list[str]:
            return _distinct(getattr(relation, name) for relation in relations if relation.op in ops)

        latent, indicators = side("lhs", "=~", "<~"), side("rhs", "=~")
        dependent, predictors = side("lhs", "~"), side("rhs", "~", "<~")
        mentioned = side("lhs", "~~") + side("rhs", "~~") + side("lhs", "~1")
        observed = _distinct(indicators + dependent + predictors + mentioned, but=latent)
        sources = _distinct(predictors, but=latent + indicators + dependent)
        return cls(
            latent=latent,
            observed=observed,
            covariates=_distinct(sources, but=mentioned),
            random_predictors=[name for name in sources if name in mentioned],
            exogenous=_distinct(latent, but=indicators + dependent),
            outcomes=_distinct((v for v in latent + observed if v in dependent), but=indicators + predictors),
        )


def complete(
    syntax: Syntax, roles: Roles, *, n_groups: int, equal: Collection[str], means: bool, where: Location
) -> Diagram:
    kinds = _equal_kinds(equal, n_groups, where)
    means = means or any(relation.op == "~1" for relation in syntax.relations)
    stated = _stated(syntax.relations, roles)
    added = [relation for relation in _additions(roles, means) if str(relation) not in stated]
    fixed = _fixed_by_default(list(stated.values()), added, roles)
    # Equal intercepts give the later groups' latent means a meaning.
    freed = {f"{name}~1" for name in roles.latent if "intercepts" in kinds and "means" not in kinds}
    relations = [r for r in [*stated.values(), *added] if not (r.op == "=~" and r.lhs == r.rhs)]
    arrows: list[Arrow] = []
    for group in range(n_groups):
        for place, relation in enumerate(relations):
            name = str(relation)
            value = None if group and name in freed else fixed.get(name)
            own = f"{name}.g{group + 1}" if group else name
            arrow = Arrow(relation.lhs, relation.op, relation.rhs, group, own, value)
            arrow = _modified(arrow, relation, n_groups)
            if group and arrow.name == own and _kind(relation, roles) in kinds:
                already_equal = arrow.value is not None and arrow.value == arrows[place].value
                arrow = arrow if already_equal else replace(arrow, name=name)
            arrows.append(arrow)
    return Diagram(
        observed=tuple(roles.observed),
        latent=tuple(roles.latent),
        arrows=tuple(arrows),
        covariates=tuple(roles.covariates),
        means=means,
        definitions=syntax.definitions,
        constraints=tuple(syntax.constraints),
        diagnostics=tuple(_surprises(stated, roles, n_groups, kinds)),
    )


def _distinct(names: Iterable[str], but: Collection[str] = ()) -> list[str]:
    return [name for name in dict.fromkeys(names) if name not in but]


def _equal_kinds(equal: Collection[str], n_groups: int, where: Location) -> set[str]:
    kinds = {kind.lower().replace("_", ".") for kind in equal}
    if unknown := sorted(kinds - set(EQUAL)):
        choices = ", ".join(EQUAL).upper()
        raise InputError(f"EQUAL={unknown[0].upper()} is not supported", f"Choose from {choices}.", where)
    if kinds and n_groups == 1:
        raise InputError("EQUAL needs several groups", "Name their column with GROUP=.", where)
    return kinds


def _stated(relations: list[Relation], roles: Roles) -> dict[str, Relation]:
    """By name, with the two sides of each covariance in lavaan's order."""
    rank = {name: place for place, name in enumerate(roles.latent + roles.observed)}
    stated, cells = {}, set()
    for relation in relations:
        lhs, op, rhs = relation.lhs, relation.op, relation.rhs
        if op == "~~" and rank[lhs] > rank[rhs]:
            relation = replace(relation, lhs=rhs, rhs=lhs)
        cell = {"=~": f"{rhs}~{lhs}", "<~": f"{lhs}~{rhs}"}.get(op, str(relation))
        if cell in cells:
            raise InputError(
                f"{relation} repeats an arrow that is already in the model",
                "State it once. One statement can give several modifiers, as in NA*x + a*x.",
                relation.where,
            )
        cells.add(cell)
        stated[str(relation)] = relation
    return stated


def _additions(roles: Roles, means: bool) -> Iterator[Relation]:
    for name in _distinct(roles.observed + roles.latent, but=roles.covariates):
        yield Relation(name, "~~", name)
    for lhs, rhs in (
        *combinations(roles.exogenous, 2),
        *combinations(roles.outcomes, 2),
        *combinations_with_replacement(roles.covariates, 2),
    ):
        yield Relation(lhs, "~~", rhs)
    if means:
        yield from (Relation(name, "~1", "") for name in roles.observed + roles.latent)


def _fixed_by_default(stated: list[Relation], added: list[Relation], roles: Roles) -> dict[str, float]:
    loadings = [relation for relation in stated if relation.op == "=~"]
    per_factor, per_indicator = Counter(r.lhs for r in loadings), Counter(r.rhs for r in loadings)
    exact = {r.rhs for r in loadings if r.lhs != r.rhs and per_factor[r.lhs] == per_indicator[r.rhs] == 1}
    exact |= {relation.lhs for relation in stated if relation.op == "<~"}
    zeros = {f"{name}~~{name}" for name in exact} | {f"{name}~1" for name in roles.latent}
    markers = {relation.lhs: str(relation) for relation in reversed(loadings)}.values()
    return dict.fromkeys(markers, 1.0) | dict.fromkeys(zeros & set(map(str, added)), 0.0)


def _kind(relation: Relation, roles: Roles) -> str | None:
    """The word for it in EQUAL=."""
    if relation.op not in ("~~", "~1"):
        return {"=~": "loadings", "<~": "composite.loadings", "~": "regressions"}[relation.op]
    if relation.lhs in roles.covariates:
        return None
    latent = relation.lhs in roles.latent
    if relation.op == "~1":
        return "means" if latent else "intercepts"
    if relation.lhs == relation.rhs:
        return "lv.variances" if latent else "residuals"
    return "lv.covariances" if latent else "residual.covariances"


def _modified(arrow: Arrow, relation: Relation, n_groups: int) -> Arrow:
    changes = {}
    for kind, items in relation.modifiers.items():
        if len(items) not in (1, n_groups):
            raise InputError(
                f"{relation} has {len(items)} {kind}s for {n_groups} group(s)",
                "Give one for all groups, or one for each in the order in which the data have them.",
                relation.where,
            )
        item = items[arrow.group % len(items)]
        if item is not None or kind == "value":
            changes["name" if kind == "label" else kind] = item
    if arrow.value is not None and "value" not in changes and "start" in changes:
        changes["value"] = changes["start"]  # as in lavaan, what a default fixes is fixed at its start
    return replace(arrow, where=relation.where, **changes) if relation.where else arrow


def _surprises(
    stated: dict[str, Relation], roles: Roles, n_groups: int, kinds: set[str]
) -> Iterator[Diagnostic]:
    """Consequences of the defaults that are seldom meant."""
    unrelated = [
        f"{a} with {b}"
        for a, b in combinations(roles.random_predictors + roles.covariates, 2)
        if a in roles.random_predictors and not {f"{a}~~{b}", f"{b}~~{a}"} & stated.keys()
    ]
    if unrelated:
        yield Diagnostic(
            "uncorrelated-predictors",
            "A predictor that appears with ~~ or ~ 1 has only the covariances that are stated, so these are "
            f"fixed at 0: {', '.join(unrelated)}. State them with ~~ if that is not meant.",
        )
    shared = _distinct(
        relation.modifiers["label"][0]
        for relation in stated.values()
        if len(labels := relation.modifiers.get("label", ())) == 1
        and labels[0]
        and _kind(relation, roles) not in kinds
    )
    if shared and n_groups > 1:
        yield Diagnostic(
            "label-shared-by-groups",
            f"A single label makes a parameter equal in all groups: {', '.join(shared)}. "
            "Write c(a1, a2)* to let the groups differ, or c(a, a)* to confirm it.",
        )
