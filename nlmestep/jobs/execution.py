"""Where independent tasks are to run. Quick to import."""

import os
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Execution:
    """Of the chains of a sampler, or the searches from several starts. No result depends on it."""

    jobs: int | None = None
    scheduler: str | None = None
    journal: str | os.PathLike[str] | None = None
    progress: Callable[[int, int], None] | None = None
