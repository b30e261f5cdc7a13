"""Which run each of several is set against."""

from collections.abc import Mapping
from itertools import pairwise

from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.control.parent import runs_called

HEADINGS = {"first": "the first", "previous": "the one before", "parent": "its parent"}


def references(
    against: str, stems: Mapping[str, str], parents: Mapping[str, str | None]
) -> tuple[dict[str, str], list[Diagnostic]]:
    """By the name of a run, that of its reference if it has one. `stems` are those of the control files."""
    if not isinstance(against, str) or against not in HEADINGS:
        raise InputError(f"against is {against!r}", 'Give "first", "previous" or "parent".')
    names = list(stems)
    if against == "first":
        return dict.fromkeys(names[1:], names[0]), []
    if against == "previous":
        return {name: before for before, name in pairwise(names)}, []
    found, messages = {}, []
    for name, parent in parents.items():
        if parent is None:
            continue
        others = [other for other in names if other != name]
        meant = runs_called(parent, {stems[other] for other in others})
        candidates = [other for other in others if stems[other] in meant]
        if len(candidates := candidates or runs_called(parent, list(map(str, others)))) == 1:
            found[name] = candidates[0]
        else:
            fault = f"could be {' or '.join(candidates)}" if candidates else "is not among the other runs"
            messages.append(
                f"{name} is based on {parent}, which {fault}. Give that run once, to have a test."
            )
    if not any(parents.values()):
        messages.append(
            "No run names a parent. Add a comment such as `;; 1. Based on: 3` to each later model."
        )
    return found, [Diagnostic("parent-unknown", message) for message in messages]
