"""What is sent to a worker once: a function and the first argument of all its calls."""

import pickle
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle

from nlmestep import __version__
from nlmestep.base.errors import InputError

_OPENING = threading.Lock()  # a Dask worker may have several threads


def pack(value: object) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        remedy = "Keep open files, locks and the like out of its functions, or use one job and no scheduler."
        raise InputError(f"the model cannot be sent to a worker: {error}", remedy) from None


class Payload:
    """Travels as bytes and is opened on first use, so a failure to open it is an ordinary task's error."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: object) -> None:
        self._version, self._packed = __version__, pack((function, shared))
        self._opened: tuple[Callable[[Any, Any], Any], object] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": None}

    def apply(self, task: bytes) -> Any:
        with _OPENING:
            function, shared = self._opened = self._opened or self._open()
        return function(shared, pickle.loads(task))

    def _open(self) -> tuple[Callable[[Any, Any], Any], object]:
        remedy = "Install the same packages, in the same versions, on every worker."
        if self._version != __version__:
            raise InputError(f"a worker has nlmestep {__version__}, not {self._version}", remedy)
        try:
            return pickle.loads(self._packed)
        except ImportError as error:
            raise InputError(f"a worker lacks what the model needs: {error}", remedy) from None
