"""The results folder, which holds whole files of one run for each stem and never harms another's.

New files are written under hidden names first. Only when all are on the disk are the earlier run's
removed, its JSON record first, and the new ones renamed, their JSON record last. A hidden ledger
holds each file's checksum, which tells our files from those that something else wrote or changed.
"""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from nlmestep.base.errors import InputError, Location
from nlmestep.store.disk import checksum, locked, write_through, writing_to

Files = Mapping[str, Iterable[str] | bytes]  # by name, the content

_LEDGER, _LOCK, _STAGED = ".nlmestep.ledger", ".nlmestep.lock", ".nlmestep.part."
_NO_ROOM = "Make room or choose another folder with --out. Earlier results there are as they were."


@dataclass(frozen=True)
class _Entry:
    stem: str
    checksums: list[str]  # two while a file is being replaced
    fit: str | None = None  # what identifies the fit that the file describes
    added: bool = False  # by a command other than `run`
    origin: dict[str, Any] | None = None  # of the unfinished search whose best point the file holds


@dataclass(frozen=True)
class ResultsFolder:
    path: Path
    stem: str
    inputs: tuple[Path, ...] = ()  # never replaced or removed
    force: bool = False
    origin: dict[str, Any] | None = None  # what the present search is of, which its restart points keep

    @property
    def record(self) -> Path:
        return self.path / f"{self.stem}.json"

    @property
    def restart(self) -> Path:
        return self.path / f"{self.stem}.restart.ext"

    def check(self, names: Iterable[str]) -> None:
        """Refuse now what would stop these files being written later. Leaves no trace."""
        with writing_to(self.path, "Choose another results folder with --out."):
            nearest = next(path for path in (self.path, *self.path.parents) if os.path.lexists(path))
            with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
                probe.write(b"?")
            self._check_owners(names, self._read_ledger())

    def is_input(self, name: str) -> bool:
        path = self.path / name
        return os.path.exists(path) and any(file.exists() and path.samefile(file) for file in self.inputs)

    def origin_of(self, name: str) -> dict[str, Any] | None:
        """What the search was of, if this file is a restart point as we left it."""
        ledger = self._read_ledger()
        return ledger[name].origin if self._is_mine(name, ledger) else None

    def replace_run(
        self, files: Files, fit: str | None, *, keep: bool = False, stale: bool = False
    ) -> Path | None:
        """Put a run in the place of this stem's earlier one. `fit` is None if it was interrupted.

        Earlier files that running again would not bring back, such as a bootstrap of a different
        fit, are moved with the rest of their run to a subfolder, which is returned. With `keep`,
        so is any other fit. A `stale` run is moved whole even if it has the identity of this fit.
        """
        with self._transaction(files) as (ledger, checksums):
            earlier = {name: ledger[name] for name in ledger if self._is_mine(name, ledger)}
            earlier = {name: entry for name, entry in earlier.items() if not self.is_input(name)}
            same = None if stale else fit
            others = [entry for entry in earlier.values() if entry.fit not in (None, same)]
            irreplaceable = any(keep or stale or entry.added or fit is None for entry in others)
            leaving = [name for name, entry in earlier.items() if not (entry.added and entry.fit == same)]
            self._enter_in_ledger(
                ledger, checksums, _Entry(self.stem, [], fit, origin=None if fit else self.origin)
            )
            previous = self._new_previous_folder() if irreplaceable else None
            for name in sorted(leaving, key=lambda name: name != self.record.name):
                if previous and earlier[name].fit:
                    (self.path / name).replace(previous / name)
                else:
                    (self.path / name).unlink()
            self._rename_staged(files)
        return previous

    def add(self, files: Files, fit: str) -> None:
        """Put further files beside the run that they describe."""
        with self._transaction(files) as (ledger, checksums):
            if ledger.get(self.record.name, _Entry(self.stem, [], fit)).fit != fit:
                cause = "another run has replaced the fit that these results belong to"
                raise InputError(cause, "Give each run its own folder with --out.", Location(str(self.path)))
            self._enter_in_ledger(ledger, checksums, _Entry(self.stem, [], fit, added=True))
            self._rename_staged(files)

    def save_restart(self, text: Iterable[str]) -> None:
        """Keep a point to restart from, until a run ends. Earlier results stay as they are."""
        files = {self.restart.name: text}
        with self._transaction(files) as (ledger, checksums):
            self._enter_in_ledger(ledger, checksums, _Entry(self.stem, [], origin=self.origin))
            self._rename_staged(files)

    @contextmanager
    def _transaction(self, files: Files) -> Iterator[tuple[dict[str, _Entry], dict[str, str]]]:
        """The ledger and the files' checksums, with the folder locked and the files staged."""
        with writing_to(self.path, _NO_ROOM):
            self.path.mkdir(parents=True, exist_ok=True)
            with locked(self.path / _LOCK):
                self._remove_staged()  # what a killed run left
                try:
                    ledger = self._read_ledger()
                    self._check_owners(files, ledger)
                    yield ledger, {name: write_through(self._staged(name), files[name]) for name in files}
                finally:
                    self._remove_staged()

    def _staged(self, name: str) -> Path:
        return self.path / f"{_STAGED}{name}~"

    def _remove_staged(self) -> None:
        for path in self.path.glob(f"{_STAGED}*"):
            path.unlink()

    def _enter_in_ledger(self, ledger: dict[str, _Entry], checksums: dict[str, str], entry: _Entry) -> None:
        """Enter files in the ledger before they appear, so that they are known as ours whenever we stop."""
        present = {name: known for name, known in ledger.items() if (self.path / name).exists()}
        for name, new in checksums.items():
            old = [checksum(self.path / name)] if self._is_mine(name, ledger) else []
            present[name] = replace(entry, checksums=[new, *old])
        text = json.dumps({name: _written(known) for name, known in sorted(present.items())}, indent=1)
        write_through(self._staged(_LEDGER), [text])
        self._rename_staged([_LEDGER])

    def _rename_staged(self, names: Iterable[str]) -> None:
        for name in sorted(names, key=lambda name: name == self.record.name):
            self._staged(name).replace(self.path / name)

    def _new_previous_folder(self) -> Path:
        candidates = (self.path / f"{self.stem}.previous{number}" for number in count(1))
        previous = next(path for path in candidates if not os.path.lexists(path))
        previous.mkdir()
        return previous

    def _read_ledger(self) -> dict[str, _Entry]:
        try:
            entries = json.loads((self.path / _LEDGER).read_bytes())
            return {name: _Entry(**entry) for name, entry in entries.items() if Path(name).name == name}
        except (FileNotFoundError, ValueError, TypeError, AttributeError):
            return {}  # every file then counts as another's

    def _is_mine(self, name: str, ledger: dict[str, _Entry]) -> bool:
        path, entry = self.path / name, ledger.get(name)
        return bool(
            entry and entry.stem == self.stem and path.is_file() and checksum(path) in entry.checksums
        )

    def _check_owners(self, names: Iterable[str], ledger: dict[str, _Entry]) -> None:
        elsewhere = "Choose another results folder with --out"
        for name in names:
            path, where = self.path / name, Location(str(self.path / name))
            if self.is_input(name) or path.is_dir():
                what = "a folder" if path.is_dir() else "one of its own inputs"
                raise InputError(f"the run would replace {what}", f"{elsewhere}, or another name.", where)
            if os.path.lexists(path) and not (self.force or self._is_mine(name, ledger)):
                cause = "nlmestep did not write this file, or it has been changed since"
                if name in ledger and ledger[name].stem != self.stem:
                    cause = f"this file belongs to the run {ledger[name].stem}"
                raise InputError(cause, f"{elsewhere}, or replace the file with --force.", where)


def _written(entry: _Entry) -> dict[str, Any]:
    """Without an empty `origin`, so that release 0.1 can still read the ledger of a finished run."""
    return {key: value for key, value in asdict(entry).items() if key != "origin" or value}
