"""How far each chain has come, through a small file that this machine's processes all map into memory."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_INTERVAL = 0.25  # in seconds


@dataclass(frozen=True)
class Counter:
    path: Path

    def of_chain(self, index: int) -> np.ndarray:
        """One number. A worker on another machine gets a private one, and its chain counts when it ends."""
        try:
            return np.asarray(np.memmap(self.path, np.int64, "r+"))[index : index + 1]
        except OSError:
            return np.zeros(1, np.int64)


@contextmanager
def counting(chains: int, each: int, progress: Callable[[int, int], None] | None) -> Iterator[Counter | None]:
    """Calls `progress(done, total)` from another thread, with the iterations of all the chains."""
    if progress is None:
        yield None
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path, ended = Path(folder, "counts"), threading.Event()
        counts = np.memmap(path, np.int64, "w+", shape=chains)

        def watch() -> None:
            while not ended.wait(_INTERVAL):
                progress(int(counts.sum()), chains * each)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield Counter(path)
        finally:
            ended.set()
            watcher.join()
        progress(chains * each, chains * each)
