"""What a results folder needs of the file system, on any platform."""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nlmestep.base.errors import InputError, Location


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
        raise InputError(f"cannot write here: {error.strerror}", remedy, Location(str(folder))) from None


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for sole use of a lock file. The system releases it even if the process is killed."""
    # Some network file systems have no locks; writing without one is better than not writing.
    with path.open("ab") as file:
        with suppress(OSError):
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_LOCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
        yield
