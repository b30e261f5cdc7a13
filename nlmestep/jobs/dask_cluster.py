"""Tasks on a Dask cluster, whose workers need no shared file system."""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

from nlmestep.base.errors import InputError
from nlmestep.jobs.payload import Payload, pack


@contextmanager
def cluster(address: str, payload: Payload) -> Iterator[Callable[[Sequence[Any]], Iterator[tuple[int, Any]]]]:
    with _connect(address) as client:
        if not client.nthreads():  # as while they wait in a queue
            logging.getLogger("nlmestep").warning("Waiting for a worker to join %s", address)
        # The result of a task, unlike scattered data, is made again if the workers that hold it die.
        yield partial(_run, client, address, client.submit(_keep, payload, pure=False))


def _connect(address: str) -> Any:
    try:
        from dask import config
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask", "Run: pip install 'nlmestep[cluster]'") from None
    try:
        # Dask's warning is for arrays that could have stayed on the cluster; a model's data cannot.
        config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        remedy = "Start one with `dask scheduler` and give the address it prints, such as tcp://host:8786."
        raise InputError(f"no Dask scheduler answers at {address}: {error}", remedy) from None


def _run(client: Any, address: str, payload: Any, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker, as_completed

    if not tasks:
        return
    round_id = uuid.uuid4().hex
    indices = {f"nlmestep-{round_id}-{index}": index for index in range(len(tasks))}
    packed = [pack(task) for task in tasks]
    finished = as_completed(client.map(_apply, packed, key=list(indices), payload=payload), loop=client.loop)
    try:
        for future in finished:
            yield indices[future.key], future.result()
    except KilledWorker as error:
        remedy = "They may lack memory. Run without a scheduler, with one job, to see the cause."
        raise InputError("one task has killed several workers in turn", remedy) from error
    except (CancelledError, OSError) as error:
        if client.status == "running" and isinstance(error, OSError):
            raise
        raise InputError(f"the scheduler at {address} was lost", "Start it again, and then this.") from error


def _keep(payload: Payload) -> Payload:
    return payload


def _apply(task: bytes, payload: Payload) -> Any:
    return payload.apply(task)
