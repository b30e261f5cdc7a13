"""From syntax to a whole diagram, with what lavaan's sem() adds and fixes unasked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations, combinations_with_replacement

from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.base.wording import listed
from nlmestep.control.spec import RamRecord
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.roles import Roles, distinct
from nlmestep.models.ram.sharing import Sharing
from nlmestep.models.ram.syntax import Relation, Syntax


def complete(
    syntax: Syntax, roles: Roles, record: RamRecord, *, n_groups: int, ordered: Mapping[str, int], means: bool
) -> Diagram:
    """`ordered` holds each ordinal variable's number of thresholds."""
    stated = _stated(syntax.relations, roles, ordered)
    added = [relation for relation in _additions(roles, ordered, means) if str(relation) not in stated]
    relations = [r for r in [*stated.values(), *added] if not (r.op == "=~" and r.lhs == r.rhs)]
    sharing = Sharing.of(record, roles, relations, n_groups, bool(ordered))
    # Of an ordinal variable's residual variance and its scale, one is a parameter and the other follows.
    own, following = ("~~", "~*~") if record.theta else ("~*~", "~~")
    followers = {f"{name}{following}{name}" for name in ordered}
    units = {f"{name}{own}{name}": 1.0 for name in ordered}
    fixed = _fixed_by_default(list(stated.values()), added, roles, record, ordered)
    fixed |= {name: 1.0 for name in units if name not in stated or not record.theta}
    freed = _freed_after_first_group(roles, record, sharing) | set(
        units if "thresholds" in sharing.kinds else ()
    )
    arrows: list[Arrow] = []
    for group in range(n_groups):
        for place, relation in enumerate(relations):
            name = str(relation)
            value = None if group and name in freed else fixed.get(name)
            arrow = Arrow(relation.lhs, relation.op, relation.rhs, group, "", value)
            arrow = _modified(replace(arrow, name=arrow.path), relation, n_groups)
            if name in followers:
                arrow = replace(arrow, value=None, start=None, follows=True)
            elif group and arrow.name == arrow.path and sharing.covers(relation):
                already_equal = arrow.value is not None and arrow.value == arrows[place].value
                arrow = arrow if already_equal else replace(arrow, name=name)
            arrows.append(arrow)
    bounded = record.positive and not record.theta
    idle = [
        r
        for r in relations
        if str(r) in followers and (bounded or sharing.covers(r) or set(r.modifiers) - {"label"})
    ]
    return Diagram(
        observed=tuple(roles.observed),
        latent=tuple(roles.latent),
        arrows=tuple(arrows),
        covariates=tuple(roles.covariates) if record.fixed_x is not False else (),
        means=means,
        predictors=tuple(roles.covariates),
        ordered=dict(ordered),
        definitions=syntax.definitions,
        constraints=tuple(syntax.constraints),
        diagnostics=(*_surprises(stated, roles, n_groups, sharing), *_without_effect(idle, record)),
    )


def _stated(relations: list[Relation], roles: Roles, ordered: Mapping[str, int]) -> dict[str, Relation]:
    """By name, with the two sides of each covariance in lavaan's order."""
    rank = {name: place for place, name in enumerate(roles.latent + roles.observed)}
    stated, cells = {}, set()
    for relation in relations:
        lhs, op, rhs = relation.lhs, relation.op, relation.rhs
        if op == "~~" and rank[lhs] > rank[rhs]:
            relation = replace(relation, lhs=rhs, rhs=lhs)
        if op in ("|", "~*~") and lhs not in ordered:
            raise InputError(f"{lhs} is not an ordinal variable", f"Remove {relation}.", relation.where)
        if op == "|" and int(rhs[1:]) > ordered[lhs]:
            cause = f"{lhs} has {ordered[lhs] + 1} categories in the data, and so no threshold {rhs}"
            raise InputError(cause, "Remove it, or look for a category that is never used.", relation.where)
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


def _additions(roles: Roles, ordered: Mapping[str, int], means: bool) -> Iterator[Relation]:
    for name, count in ordered.items():
        yield from (Relation(name, "|", f"t{number + 1}") for number in range(count))
    for name in distinct(roles.observed + roles.latent, but=roles.covariates):
        yield Relation(name, "~~", name)
    for lhs, rhs in (
        *combinations(roles.exogenous, 2),
        *combinations(roles.outcomes, 2),
        *combinations_with_replacement(roles.covariates, 2),
    ):
        yield Relation(lhs, "~~", rhs)
    yield from (Relation(name, "~*~", name) for name in ordered)
    if means:
        yield from (Relation(name, "~1", "") for name in roles.observed + roles.latent)


def _fixed_by_default(
    stated: list[Relation], added: list[Relation], roles: Roles, record: RamRecord, ordered: Mapping[str, int]
) -> dict[str, float]:
    loadings = [relation for relation in stated if relation.op == "=~"]
    per_factor, per_indicator = Counter(r.lhs for r in loadings), Counter(r.rhs for r in loadings)
    exact = {r.rhs for r in loadings if r.lhs != r.rhs and per_factor[r.lhs] == per_indicator[r.rhs] == 1}
    exact |= {relation.lhs for relation in stated if relation.op == "<~"}
    centred = distinct(roles.observed, but=roles.covariates) if record.growth else [*roles.latent, *ordered]
    zeros = {f"{name}~~{name}" for name in exact} | {f"{name}~1" for name in centred}
    if record.orthogonal:
        zeros |= {f"{a}~~{b}" for a, b in combinations(roles.latent, 2)}
    if record.std_lv:
        ones = [f"{name}~~{name}" for name in per_factor]
    else:
        ones = list({relation.lhs: str(relation) for relation in reversed(loadings)}.values())
    return dict.fromkeys(zeros & set(map(str, added)), 0.0) | dict.fromkeys(ones, 1.0)


def _freed_after_first_group(roles: Roles, record: RamRecord, sharing: Sharing) -> set[str]:
    """Equal intercepts give the later groups' latent means a meaning, and equal loadings their variances."""
    freed: set[str] = set()
    if "intercepts" in sharing.kinds:
        freed |= {f"{name}~1" for name in roles.latent}
    if record.std_lv and "loadings" in sharing.kinds:
        freed |= {f"{name}~~{name}" for name in roles.latent}
    held = [Relation(name, *arrow) for name in roles.latent for arrow in (("~1", ""), ("~~", name))]
    return freed - {str(relation) for relation in held if sharing.covers(relation)}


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


def _without_effect(idle: list[Relation], record: RamRecord) -> Iterator[Diagnostic]:
    if idle:
        what, other = ("scale", "DELTA") if record.theta else ("residual variance", "THETA")
        yield Diagnostic(
            "not-a-parameter",
            f"An ordinal variable's {what} follows from the other parameters, so nothing can fix, free, "
            f"bound or equate {listed(list(map(str, idle)))}. To do that, use PARAMETERIZATION={other}.",
        )


def _surprises(
    stated: dict[str, Relation], roles: Roles, n_groups: int, sharing: Sharing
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
    shared = distinct(
        relation.modifiers["label"][0]
        for relation in stated.values()
        if len(labels := relation.modifiers.get("label", ())) == 1
        and labels[0]
        and not sharing.covers(relation)
    )
    if shared and n_groups > 1:
        yield Diagnostic(
            "label-shared-by-groups",
            f"A single label makes a parameter equal in all groups: {', '.join(shared)}. "
            "Write c(a1, a2)* to let the groups differ, or c(a, a)* to confirm it.",
        )
