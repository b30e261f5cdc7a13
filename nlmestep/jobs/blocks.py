"""The blocks of subjects of one fit, on threads or spread over the workers of a Dask cluster.

A block's result does not depend on where it is computed, and the results come back in order. So neither
the number of threads nor the number of workers changes a bit of the fit.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

Block = TypeVar("Block")
Result = TypeVar("Result")

_remote: ContextVar[Callable[..., list[Any]] | None] = ContextVar("remote", default=None)


def map_blocks(
    work: Callable[[Block], Result], blocks: Sequence[Block], threads: int, resident: tuple[type, ...]
) -> list[Result]:
    """`work` for each block. It must return its results, since on a worker it has only copies to change.

    Objects of the `resident` types that it refers to are sent to a worker once, and kept there.
    """
    if len(blocks) > 1 and (remote := _remote.get()):
        return remote(work, blocks, resident)
    if threads == 1 or len(blocks) <= 1:
        return [work(block) for block in blocks]
    return list(_pool(threads, os.getpid()).map(work, blocks))


@contextmanager
def spread_over(scheduler: str) -> Iterator[None]:
    """Meanwhile, `map_blocks` uses this scheduler's workers in place of threads."""
    from nlmestep.jobs.remote_blocks import remote_map

    with remote_map(scheduler) as remote:
        before = _remote.set(remote)
        try:
            yield
        finally:
            _remote.reset(before)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads takes as long as a block does. A forked process has none of its parent's."""
    return ThreadPoolExecutor(threads)
