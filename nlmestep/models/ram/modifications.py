"""What a RAM model might also estimate: the arrows of lavaan's `modindices`, and released equalities."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.control.spec import RamRecord
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.objective import ArrowMap
from nlmestep.models.ram.sharing import equal_kinds, kind_of
from nlmestep.protocol.extensions import FIXED, Candidate
from nlmestep.protocol.parameters import Parameters


def candidates_of(
    diagram: Diagram, arrow_map: ArrowMap, parameters: Parameters, record: RamRecord
) -> list[Candidate]:
    """Each has its arrow for a recipe."""
    groups, found = len(arrow_map.arrows), []
    sharing, seen = Counter(arrow.name for arrow in diagram.arrows), set()
    for arrow, index in zip(diagram.arrows, arrow_map.items.ravel().tolist(), strict=True):
        item = parameters.items[index]
        if arrow.follows or diagram.follows_sample(arrow):
            continue
        if index in parameters.ties:
            found.append(
                Candidate(arrow.path, "equality", f"drop the constraint on {item.name}", recipe=arrow)
            )
        elif item.fixed:
            side = int(record.positive and arrow.is_variance and item.initial == 0)
            found.append(
                Candidate(
                    arrow.path,
                    FIXED,
                    _statement(arrow, _freeing(arrow, arrow_map), diagram, record),
                    side,
                    arrow,
                )
            )
        elif sharing[arrow.name] > 2 or arrow.name in seen:  # of a pair, either is the same test
            found.append(Candidate(arrow.path, "equality", _release(arrow, groups), recipe=arrow))
        seen.add(arrow.name)
    for group, absent in product(range(groups), _absent(diagram, arrow_map)):
        arrow = replace(absent, group=group)
        modifier = f"c({','.join('NA' if n == group else '0' for n in range(groups))})*" * (groups > 1)
        found.append(
            Candidate(arrow.path, "path", _statement(arrow, modifier, diagram, record), recipe=arrow)
        )
    return found


def unconstrained(diagram: Diagram, arrows: Floats, candidates: Sequence[Candidate]) -> Diagram:
    """With the candidates' arrows last in each group, and each arrow a parameter of its own.

    They start from `arrows`, which holds the present ones' values by group.
    """
    present = {_cell(arrow) for arrow in diagram.arrows}
    new = {_cell(c.recipe): c.recipe for c in candidates if _cell(c.recipe) not in present}
    freed = []
    for group, values in enumerate(arrows.tolist()):
        own = [arrow for arrow in diagram.arrows if arrow.group == group]
        for old, value in zip([*own, *new.values()], values + [0.0] * len(new), strict=True):
            arrow = Arrow(old.lhs, old.op, old.rhs, group, "", start=value, follows=old.follows)
            freed.append(replace(arrow, name=arrow.path))
    return replace(diagram, arrows=tuple(freed), definitions={}, constraints=(), constants={})


def directions(
    larger: Parameters, diagram: Diagram, jacobians: Floats, candidates: Sequence[Candidate]
) -> tuple[Floats, list[Floats]]:
    """`Extension.kept` and `Extension.added`, given the Jacobian of each group's fitted arrows."""
    rows = dict(zip((arrow.path for arrow in diagram.arrows), np.concatenate(jacobians), strict=True))
    absent = np.zeros(jacobians.shape[-1])
    names = np.array(larger.free_names)[:, None]
    added = [(names == candidate.name).astype(float) for candidate in candidates]
    return np.array([rows.get(name, absent) for name in larger.free_names]), added


def _absent(diagram: Diagram, arrow_map: ArrowMap) -> Iterator[Arrow]:
    """Regressions are tried only among the variables that take part in one.

    A covariate is never an outcome, since the likelihood is that of the other variables given the covariates.
    """
    own = arrow_map.arrows[0]
    modelled = [name for name in diagram.observed if name not in diagram.covariates]
    regressed = {name for arrow in own if arrow.op == "~" for name in arrow.ends}
    structural = [name for name in diagram.variables if name in regressed]
    relations = [
        *((factor, "=~", item) for factor, item in product(diagram.latent, modelled)),
        *((y, "~", x) for y, x in permutations(structural, 2) if y not in diagram.covariates),
        *((a, "~~", b) for names in (modelled, diagram.latent) for a, b in combinations(names, 2)),
        *((name, "~~", name) for name in (*modelled, *diagram.latent)),
        *((name, "~1", "") for name in (*modelled, *diagram.latent) if diagram.means),
    ]
    taken = {_cell(arrow) for arrow in own}
    for lhs, op, rhs in relations:
        if (cell := _cell(arrow := Arrow(lhs, op, rhs, 0, ""))) not in taken:
            taken.add(cell)
            yield arrow


def _cell(arrow: Arrow) -> tuple[str, ...]:
    """Its place in the matrices, which two spellings may share."""
    if arrow.is_path:
        return ("B", *arrow.ends)
    return (arrow.op, *sorted((arrow.lhs, arrow.rhs)))


def _freeing(arrow: Arrow, arrow_map: ArrowMap) -> str:
    """The modifier that frees it in its own group alone."""
    place = arrow_map.arrows[arrow.group].index(arrow)
    values = [None if group[place] == arrow else group[place].value for group in arrow_map.arrows]
    words = ["NA" if value is None else f"{value:g}" for value in values]
    return f"c({','.join(words)})*" if len(words) > 1 else "NA*"


def _release(arrow: Arrow, groups: int) -> str:
    if arrow.name != arrow.relation:
        return f"give it another label than {arrow.name}"
    return f"PARTIAL=({arrow.relation})" + ", which releases it in every group" * (groups > 2)


def _statement(arrow: Arrow, modifier: str, diagram: Diagram, record: RamRecord) -> str:
    op, rhs = ("~", "1") if arrow.op == "~1" else (arrow.op, arrow.rhs)
    kind = kind_of(arrow.lhs, arrow.op, arrow.rhs, diagram.latent)
    is_shared = kind in equal_kinds(record.equal)  # then its fixed value in one group would hold in all
    return f"{arrow.lhs} {op} {modifier}{rhs}" + f", and PARTIAL=({arrow.relation})" * is_shared
