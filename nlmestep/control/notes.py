"""What the readers of the single records have to say about a problem as a whole."""

from dataclasses import dataclass, field

from nlmestep.base.errors import Diagnostic, Location


@dataclass
class Notes:
    ignored: list[str] = field(default_factory=list)  # options that only tune NONMEM's own numerics
    diagnostics: list[Diagnostic] = field(default_factory=list)
    tolerances: dict[str, int] = field(default_factory=dict)  # the tightest TOL and ATOL of any record

    def ignore(self, name: str) -> None:
        if name not in self.ignored:
            self.ignored.append(name)

    def warn(self, code: str, where: Location, message: str) -> None:
        self.diagnostics.append(Diagnostic(code, f"{where}: {message}"))

    def tighten(self, name: str, digits: int) -> None:
        self.tolerances[name] = max(digits, self.tolerances.get(name, 0))
