"""The comment `;; 1. Based on: 3`, by which PsN's run records say what a model was made from."""

import re
from collections.abc import Collection

_BASED_ON = re.compile(r"(?im)^([ \t]*;+[ \t]*(?:\d+\.[ \t]*)?Based on[ \t]*:)(.*)$")
_DESCRIPTION = re.compile(
    r"(?im)^[ \t]*;+[ \t]*(?:\d+\.[ \t]*)?Description[ \t]*:(.*(?:\n[ \t]*;;(?![ \t]*\w?\d+\.).*)*)"
)
_NUMBERED = re.compile(r"(?i)(?:run)?0*(\d+\w*)")


def parent_in(text: str) -> str | None:
    """The run that a control file names. A first model has nothing there, or 0."""
    found = _BASED_ON.search(text)
    name = re.split(r"[\[;]", found[2])[0].strip() if found else ""
    return name if name not in ("", "0") else None


def description_in(text: str) -> str:
    found = _DESCRIPTION.search(text)
    return " ".join(found[1].replace(";", " ").split()) if found else ""


def with_parent(text: str, stem: str) -> str:
    """The text with this control file as its parent. PsN calls run3.mod plain 3."""
    name = stem[3:] if re.fullmatch(r"run0*[1-9]\d*", stem) else stem
    if _BASED_ON.search(text):
        return _BASED_ON.sub(lambda found: f"{found[1]} {name}", text, count=1)
    return f";; 1. Based on: {name}\n{text}"


def runs_called(name: str, stems: Collection[str]) -> list[str]:
    """Those that a comment may mean: `3` is run3 or run003, and a name may have its file's ending."""

    def number(stem: str) -> str:
        return (found[1] if (found := _NUMBERED.fullmatch(stem)) else stem).casefold()

    for spelling in (name, name.rpartition(".")[0]):
        exact = [stem for stem in stems if stem == spelling]
        if found := exact or [stem for stem in stems if number(stem) == number(spelling)]:
            return found
    return []
