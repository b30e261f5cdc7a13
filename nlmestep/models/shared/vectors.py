"""Arrays among the parameters of a Python function. Each element is a parameter, such as `beta[0]`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError


def elements(name: str, value: Any) -> dict[str, Any]:
    """By name, those of an array, a list or a Series. A single value is its own only element."""
    if isinstance(value, pd.Series):
        names = [f"{name}[{label}]" for label in value.index]
        if len(set(names)) < len(names):
            raise InputError(f"two elements of {name} have one label", "Give each its own.")
        return dict(zip(names, value, strict=True))
    if not isinstance(value, list | tuple | np.ndarray) or not (array := np.array(value, dtype=object)).ndim:
        return {name: value}
    if not array.size:
        raise InputError(f"{name} has no elements", "Give each an initial value, or leave it out.")
    return {f"{name}[{','.join(map(str, place))}]": array[place] for place in np.ndindex(array.shape)}


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    pairs = [pair for name, value in values.items() for pair in elements(name, value).items()]
    if len(flat := dict(pairs)) < len(pairs):
        names = [name for name, _ in pairs]
        raise InputError(f"{max(names, key=names.count)} is given two values", "Keep one.")
    return flat


def bounds_by_element(initial: Mapping[str, Any], bounds: Mapping[str, Any]) -> dict[str, Any]:
    """Each end of a vector's bounds is one value for all its elements, or a value for each."""
    found: dict[str, Any] = {}
    for name, pair in bounds.items():
        names = list(elements(name, initial[name])) if name in initial else [name]
        if names == [name]:
            continue
        if not (isinstance(pair, Collection) and len(pair) == 2):
            raise InputError(f"the bounds of {name} are not a pair", "Give (lower, upper).")
        lower, upper = (_spread(name, names, end) for end in pair)
        found |= dict(zip(names, zip(lower, upper, strict=True), strict=True))
    return found | {name: pair for name, pair in bounds.items() if not _is_vector(name, initial)}


def fixed_by_element(initial: Mapping[str, Any], fixed: Collection[str]) -> list[str]:
    return [each for name in fixed for each in elements(name, initial.get(name))]


def _is_vector(name: str, initial: Mapping[str, Any]) -> bool:
    return name not in elements(name, initial.get(name))


def _spread(name: str, names: list[str], end: Any) -> list[Any]:
    given = elements(name, end)
    if name in given:
        return [end] * len(names)
    if given.keys() == set(names):
        return [given[each] for each in names]
    if len(given) != len(names) or isinstance(end, pd.Series):
        cause = f"the bounds of {name} do not match its {len(names)} elements"
        raise InputError(cause, "Give one number for each end, or one for each element.")
    return list(given.values())


@dataclass(frozen=True, eq=False)
class Shapes:
    """How the values of all the parameters go back into the forms in which their initial values came."""

    forms: tuple[tuple[str, slice, tuple[int, ...], pd.Index | None], ...]

    @classmethod
    def of(cls, initial: Mapping[str, Any]) -> "Shapes":
        forms, first = [], 0
        for name, value in initial.items():
            size, index = len(elements(name, value)), value.index if isinstance(value, pd.Series) else None
            forms.append((name, slice(first, first + size), np.shape(value), index))
            first += size
        return cls(tuple(forms))

    def restore(self, values: Floats) -> dict[str, Any]:
        return {
            name: values[places].reshape(shape)[()] if index is None else pd.Series(values[places], index)
            for name, places, shape, index in self.forms
        }
