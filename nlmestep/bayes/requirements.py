"""What sampling needs from outside: its optional packages, and a place to run. Quick to import."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from nlmestep.base.errors import InputError, Location


@dataclass(frozen=True)
class Execution:
    """Where the chains run. The draws do not depend on it."""

    jobs: int | None = None
    scheduler: str | None = None
    journal: str | os.PathLike[str] | None = None
    progress: Callable[[int, int], None] | None = None


def require_sampler(where: Location | None) -> None:
    if not (find_spec("nutpie") and find_spec("arviz")):
        remedy = "Install the extra with: pip install 'nlmestep[bayes]'"
        raise InputError("sampling the posterior needs the packages nutpie and ArviZ", remedy, where)


def import_arviz() -> Any:
    require_sampler(None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # it announces its next major release
        import arviz
    return arviz
