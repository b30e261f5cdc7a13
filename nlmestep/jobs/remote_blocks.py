"""The blocks of one fit on the workers of a Dask cluster.

In each round a worker gets the function and its share of the blocks. What is large and lasts, such as the
data with their compiled kernels, is *resident*: a worker asks for it once and then keeps it. A worker holds
no result between rounds, so any other can take over when it is lost.
"""

import io
import pickle
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from nlmestep.jobs.dask_cluster import Cluster, cluster
from nlmestep.jobs.payload import Payload


@contextmanager
def remote_map(scheduler: str) -> Iterator[Callable[..., list[Any]]]:
    """A function of the work, its blocks and the resident types, which gives the results in order."""
    with cluster(scheduler, Payload(_serve, {})) as workers:
        yield _Spread(workers).map


@dataclass(frozen=True)
class _Share:
    """One worker's part of a round. Residents are known by keys."""

    work: bytes
    blocks: Sequence[tuple[int, Any]]  # each with its number
    alive: frozenset[str]  # a worker forgets the other residents
    residents: dict[str, bytes]  # empty, unless a worker has said that it lacks one


class _Spread:
    def __init__(self, workers: Cluster) -> None:
        self._workers = workers
        self._keys: weakref.WeakKeyDictionary[object, str] = weakref.WeakKeyDictionary()
        self._packed: weakref.WeakKeyDictionary[object, bytes] = weakref.WeakKeyDictionary()

    def map(self, work: Callable[[Any], Any], blocks: Sequence[Any], resident: tuple[type, ...]) -> list[Any]:
        packed, numbered = self._pack(work, resident), list(enumerate(blocks))
        # Left to itself, Dask would keep sending the residents to the worker that has them already.
        on, alive = self._workers.threads()[: len(blocks)], frozenset(self._keys.values())
        count = len(on)
        shares = [_Share(packed, numbered[first::count], alive, {}) for first in range(count)]
        found: dict[int, Any] = {}
        while shares:
            answers = dict(self._workers.run(shares, on))
            for answer in answers.values():
                found |= answer or {}
            unserved = [place for place, answer in answers.items() if answer is None]
            shares, on = [shares[place] for place in unserved], [on[place] for place in unserved]
            if shares:
                residents = {self._keys[value]: text for value, text in self._packed.items()}
                shares = [replace(share, residents=residents) for share in shares]
        results = [found[number] for number in sorted(found)]
        for result in results:
            if isinstance(result, Exception):  # the first, which is the one that a local run would meet
                raise result
        return results

    def _pack(self, root: object, resident: tuple[type, ...]) -> bytes:
        def key_of(value: object) -> str | None:
            if value is root or not isinstance(value, resident):
                return None
            if value not in self._keys:
                self._keys[value] = uuid.uuid4().hex
                self._packed[value] = self._pack(value, resident)
            return self._keys[value]

        _Packer(file := io.BytesIO(), key_of).dump(root)
        return file.getvalue()


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, key_of: Callable[[object], str | None]) -> None:
        self._key_of = key_of
        super().__init__(file)

    def persistent_id(self, value: object) -> str | None:
        return self._key_of(value)

    def reducer_override(self, value: object) -> Any:
        if type(value) is np.ndarray:
            return _read_only, (pickle.dumps(value),)
        return super().reducer_override(value)


def _read_only(packed: bytes) -> np.ndarray:
    """A change to a worker's copy would be lost in silence, so it is made an error."""
    array = pickle.loads(packed)
    array.flags.writeable = False
    return array


class _NotHere(Exception):
    """This worker has not been sent a resident, as when it has just joined."""


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: bytes, kept: dict[str, object], sent: dict[str, bytes]) -> None:
        super().__init__(io.BytesIO(packed))
        self._kept, self._sent = kept, sent

    def persistent_load(self, key: str) -> object:
        if key in self._kept:
            return self._kept[key]
        if key not in self._sent:
            raise _NotHere
        # Of two threads that unpack it at once, both use the first one's.
        return self._kept.setdefault(key, _Unpacker(self._sent[key], self._kept, self._sent).load())


def _serve(kept: dict[str, object], share: _Share) -> dict[int, Any] | None:
    """On a worker: each block's result by its number, up to the first error. None asks for the residents."""
    for key in set(kept) - share.alive:
        kept.pop(key, None)
    try:
        work = _Unpacker(share.work, kept, share.residents).load()
    except _NotHere:
        return None
    results = {}
    for number, block in share.blocks:
        try:
            results[number] = work(block)
        except Exception as error:
            return results | {number: error}
    return results
