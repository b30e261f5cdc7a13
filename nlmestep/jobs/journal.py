"""Results of tasks, kept as they finish so that a killed job can go on."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nlmestep.base.errors import InputError, Location
from nlmestep.jobs.workers import Run

_HEADER = b"nlmestep journal 1"


def digest(*parts: object) -> str:
    """A key for a task, from plain values that together decide its result."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class Journal:
    """A line for each result, under its task's key. Lines are only added, so any jobs may share a file.

    Without a path nothing is kept.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path = None if path is None else Path(path)
        self._known: dict[str, Any] = {}
        if self._path:
            self._load()

    def __contains__(self, key: str) -> bool:
        return key in self._known

    def __getitem__(self, key: str) -> Any:
        return self._known[key]

    def complete(self, run: Run[Any, Any], tasks: Sequence[Any], keys: Sequence[str]) -> Iterator[int]:
        """Runs the tasks whose results are not yet known, and gives the place of each as it is saved."""
        places = [place for place, key in enumerate(keys) if key not in self]
        for index, result in run([tasks[place] for place in places]):
            key = keys[places[index]]
            self._known[key] = result
            if self._path:
                # The line break comes first, to end whatever a full disk or a kill left unfinished.
                with self._open() as file:
                    file.write(b"\n" + json.dumps([key, result]).encode())
            yield places[index]

    def _load(self) -> None:
        with self._open() as file:
            file.seek(0)
            start = file.read(len(_HEADER))
            if not _HEADER.startswith(start):
                where = Location(str(self._path))
                raise InputError("this file is not a journal of nlmestep's", "Name another.", where)
            for line in file:
                with suppress(ValueError, TypeError):
                    key, result = json.loads(line)
                    self._known[key] = result
            file.write(_HEADER[len(start) :])

    @contextmanager
    def _open(self) -> Iterator[Any]:
        assert self._path
        try:
            with self._path.open("a+b") as file:
                yield file
        except OSError as error:
            remedy = "Make room or choose another place. What was saved is used by the next run."
            where = Location(str(self._path))
            raise InputError(f"cannot write here: {error.strerror}", remedy, where) from None
