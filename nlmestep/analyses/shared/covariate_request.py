"""The arguments that name parameters and covariates."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

from nlmestep.base.errors import InputError
from nlmestep.protocol.extensions import CovariateRequest

Names = str | Sequence[str]


def request_of(on: Names | None, test: Names | None, categorical: Names, missing: float) -> CovariateRequest:
    if not (isinstance(missing, Real) and math.isfinite(missing)):
        raise InputError(f"the code for a missing value is {missing!r}", "Give a number, such as -99.")
    return CovariateRequest(words(on) or None, words(test) or None, words(categorical), float(missing))


def words(names: Names | None) -> tuple[str, ...]:
    """In upper case, from a sequence or from text with commas."""
    parts = names.replace(",", " ").split() if isinstance(names, str) else () if names is None else names
    if not (isinstance(parts, Iterable) and all(isinstance(part, str) for part in parts)):
        raise InputError(f"{names!r} is not a list of names", 'Write them as in ["CL", "V"] or "CL,V".')
    return tuple(dict.fromkeys(part.strip().upper() for part in parts))
