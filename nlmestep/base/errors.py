"""The two ways in which nlmestep objects: it refuses input, or it reports a doubt."""

from dataclasses import dataclass
from types import UnionType


@dataclass(frozen=True)
class Location:
    """A place in a user's file. Lines count from 1."""

    file: str
    line: int | None = None

    @property
    def index(self) -> int:
        """The line's place in a list of the file's lines."""
        return (self.line or 0) - 1

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"


class InputError(ValueError):
    """Input that is refused, with its cause, a remedy and, if it came from a file, its place.

    Attributes
    ----------
    cause : str
        What is wrong.
    remedy : str
        What to do about it.
    where : Location or None
        The `file` and `line`, if the input came from a file.
    """

    def __init__(self, cause: str, remedy: str, where: Location | None = None) -> None:
        super().__init__(cause, remedy, where)
        self.cause, self.remedy, self.where = cause, remedy, where

    def __str__(self) -> str:
        place = f"{self.where}: " if self.where else ""
        return f"{place}{self.cause}\n  {self.remedy}"


def expect(result: object, kind: type | UnionType, source: str) -> None:
    """Refuses the result of one function where that of another, the `source`, belongs."""
    if not isinstance(result, kind):
        raise InputError(f"a {type(result).__name__} cannot be used here", f"Pass the result of {source}.")


@dataclass(frozen=True)
class Diagnostic:
    """A doubt about a result.

    Attributes
    ----------
    code : str
        A name that stays the same in later releases, and has an entry in the manual.
    message : str
        The cause, and then a remedy.
    """

    code: str
    message: str
