"""Refusals of numbers that many functions take."""

import operator
from typing import Any

from nlmestep.base.errors import InputError


def whole(name: str, value: Any, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}", f"Give a whole number of {least} or more.")
    return operator.index(value)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"the level is {level}", "Give a share between 0 and 1, such as 0.95.")
