"""Arrays in NumPy's .npz format, without pickles: as bytes for a file, and as text for the journal."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np


def to_npz(arrays: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    np.savez(file, **dict(sorted(arrays.items())))
    return file.getvalue()


def from_npz(content: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)


def packed(arrays: Mapping[str, Any]) -> str:
    return base64.b64encode(to_npz(arrays)).decode()


def unpacked(text: str) -> dict[str, np.ndarray]:
    return from_npz(base64.b64decode(text))
