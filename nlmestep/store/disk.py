"""What a results folder needs of the file system, on any platform."""

import errno
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nlmestep.base.errors import InputError, Location

_NOT_ON_WINDOWS = re.compile(r'(?i)^(?:CON|PRN|AUX|NUL|COM[0-9]|LPT[0-9]) *(?:\.|$)|[<>:"|?*]|[. ]$')


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_through(path: Path, content: Iterable[str] | bytes) -> str:
    """Write a new file all the way to the disk, where a lack of room shows, and return its checksum."""
    digest = hashlib.sha256()
    chunks = [content] if isinstance(content, bytes) else (text.encode(errors="replace") for text in content)
    with path.open("xb") as file:
        for chunk in chunks:
            file.write(chunk)
            digest.update(chunk)
        file.flush()
        os.fsync(file.fileno())
    return digest.hexdigest()


@contextmanager
def writing_to(folder: Path, remedy: str) -> Iterator[None]:
    """Turn a failure of the file system into a refusal."""
    try:
        yield
    except OSError as error:
        is_inside = isinstance(error.filename, str) and Path(error.filename).parent == folder
        where = Location(error.filename if is_inside and Path(error.filename).name[0] != "." else str(folder))
        raise InputError(f"cannot write here: {error.strerror}", remedy, where) from None


def check_names(folder: Path, names: Iterable[str]) -> None:
    """Refuse what this system cannot have as the names of separate files."""
    seen: dict[str, str] = {}
    for name in names:
        where = Location(str(folder / name))
        if sys.platform == "win32" and _NOT_ON_WINDOWS.search(name):
            raise InputError("Windows does not allow this name", "Give the file another.", where)
        if sys.platform in ("win32", "darwin") and seen.setdefault(name.casefold(), name) != name:
            cause = f"on this system, that is the same file as {seen[name.casefold()]}"
            raise InputError(cause, "Give one of them another name.", where)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Wait for sole use of a lock file. The system releases it even if the process is killed.

    Gives False on a network file system without locks, where writing without one is better than not writing.
    """
    with path.open("ab") as file:
        while True:
            try:
                _lock(file.fileno())
                is_alone = True
            except OSError as error:
                if error.errno == errno.EDEADLK:  # Windows gives up waiting after ten seconds
                    continue
                is_alone = False
            break
        yield is_alone


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_LOCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX)
