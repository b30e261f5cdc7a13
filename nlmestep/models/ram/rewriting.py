"""A control file's $RAM statements with estimates as their start() values."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from nlmestep.base.errors import Location
from nlmestep.control.notes import Notes
from nlmestep.control.ram import read_ram
from nlmestep.control.rewriting import first_problem, number_text
from nlmestep.models.ram.diagram import Arrow, Diagram
from nlmestep.models.ram.syntax import Line, masked, operator_in, read_syntax

_NUMBER = r"[\d.]+(?:[Ee][-+]?\d+)?"
_IN_PARENTHESES = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_TERM = re.compile(rf"(?:{_IN_PARENTHESES}|(?<![\w.]){_NUMBER}|[^+\s]|\s+(?=[^+\s]))+")
_OLD_START = re.compile(rf"\bstart\s*{_IN_PARENTHESES}\s*\*\s*|(?:\([-\d.\s]+\)|-?[\d.]+)\s*\?\s*")


def with_starts(text: str, diagram: Diagram, estimates: Mapping[str, float], digits: int) -> str:
    """An arrow that the defaults add, such as a residual variance, gets a statement after the last one."""
    lines = text.split("\n")
    record = read_ram(first_problem(lines).named("RAM"), Notes())
    assert record is not None
    arrows = defaultdict(list)
    for arrow in diagram.arrows:
        # Naming a covariate's variance or mean would change its part in the model.
        if arrow.is_path or arrow.lhs not in diagram.predictors:
            arrows[arrow.relation].append(arrow)
    starts = _Starts(dict(arrows), estimates, digits)
    for statement in _statements(record.statements):
        for (old, where), new in zip(statement, starts.rewritten(statement), strict=True):
            index, (own, *further) = where.index, new.split("\n")
            margin = re.match(r"\s*(?:\$\w+)?", lines[index])
            assert margin is not None
            rest = lines[index][margin.end() :].replace(old, own, 1)
            lines[index] = "\n  ".join([margin[0] + rest, *further])
    last = record.statements[-1][1].index
    lines[last] = "\n  ".join([lines[last], *starts.unstated()])
    return "\n".join(lines)


def _statements(lines: Sequence[Line]) -> list[list[Line]]:
    """The lines of each statement."""
    statements: list[list[Line]] = []
    for line in lines:
        if operator_in(line[0]):
            statements.append([])
        statements[-1].append(line)
    return statements


@dataclass
class _Starts:
    waiting: dict[str, list[Arrow]]  # by path, its arrow in each group, until it has been given its start
    estimates: Mapping[str, float]
    digits: int

    def rewritten(self, statement: list[Line]) -> list[str]:
        """Its lines. In `y1 + y2 ~ x` each arrow needs its own start, so y2 gets a further line."""
        (first, where), *others = statement
        operator = operator_in(first)
        assert operator is not None
        if "~" not in operator[0] and operator[0] != "|":
            return [text for text, _ in statement]
        left, sign = first[: operator.start()], operator[0]
        sides = [first[operator.end() :], *(text for text, _ in others)]
        names = [left[slice(*found.span())].strip() for found in _TERM.finditer(masked(left))]
        own, *further = ([self._terms(f"{name} {sign}", side, where) for side in sides] for name in names)
        own[0] = f"{f'{names[0]} ' if further else left}{sign}{own[0]}"
        for name, parts in zip(names[1:], further, strict=True):
            own[-1] += f"\n{name} {sign}{' '.join(parts)}"
        return own

    def unstated(self) -> Iterator[str]:
        for arrows in self.waiting.values():
            if start := self._modifier(arrows):
                arrow, values = arrows[0], [each.value for each in arrows]
                # What is stated loses its defaults, such as a latent mean of 0 in the first group.
                fixed = f"{self._by_group(values)}*" * any(value is not None for value in values)
                sign, target = ("~", "1") if arrow.op == "~1" else (arrow.op, _quoted(arrow.rhs))
                yield f"{_quoted(arrow.lhs)} {sign} {fixed}{start}{target}"

    def _terms(self, head: str, side: str, where: Location) -> str:
        pieces, end = [], 0
        for found in _TERM.finditer(masked(side)):
            term = side[slice(*found.span())].lstrip()
            pieces += [side[end : found.end() - len(term)], self._term(head, term, where)]
            end = found.end()
        return "".join([*pieces, side[end:]])

    def _term(self, head: str, term: str, where: Location) -> str:
        [relation] = read_syntax([(f"{head} {term}", where)]).relations
        mirrored = f"{relation.rhs}~~{relation.lhs}" * (relation.op == "~~")
        arrows = self.waiting.pop(str(relation), None) or self.waiting.pop(mirrored, None)
        if arrows is None:  # named before, as in NA*x + start(1)*x
            return _OLD_START.sub("", term)
        start = self._modifier(arrows, fixed_too=True)
        return start + _OLD_START.sub("", term)

    def _modifier(self, arrows: list[Arrow], fixed_too: bool = False) -> str:
        """A marker keeps its start, since that is the value at which it is fixed."""
        starts = [
            self.estimates.get(arrow.name)
            if arrow.value is None and not arrow.follows
            else (arrow.start if fixed_too else None)
            for arrow in arrows
        ]
        return f"start({self._by_group(starts)})*" * any(start is not None for start in starts)

    def _by_group(self, values: list[float | None]) -> str:
        texts = ["NA" if value is None else number_text(value, self.digits) for value in values]
        return texts[0] if len(set(texts)) == 1 else f"c({', '.join(texts)})"


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.:]*", name) else f"`{name}`"
