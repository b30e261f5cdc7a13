"""Fitting the estimates of an .ext file to a control file's parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.control.given_etas import read_phi
from nlmestep.control.spec import Estimation, GivenEtas, Spec, VarianceBlock
from nlmestep.protocol.parameters import Parameters
from nlmestep.store.ext_reader import read_estimates, read_last_table

_ROUNDING = 1e-5  # relative, of the six digits in an .ext file
_LEAST_EIGENVALUE = 1e-7  # of a block's correlations


def starting_values(path: Path, spec: Spec) -> dict[str, float]:
    """The file's estimates, with what only its rounding made impossible put right.

    Those are common where they matter most: a run whose covariance step failed often ended on a
    bound, or with a correlation of 1.
    """
    values = read_estimates(path)
    for number, theta in enumerate(spec.thetas, 1):
        if (value := values.get(f"THETA{number}")) is not None:
            inside = min(max(value, theta.lower), theta.upper)
            if abs(inside - value) <= _ROUNDING * abs(value):
                values[f"THETA{number}"] = inside
    for matrix, blocks in (("OMEGA", spec.omega), ("SIGMA", spec.sigma)):
        if not blocks and values.get(f"{matrix}(1,1)") == 0:  # NONMEM's column for a matrix that is absent
            del values[f"{matrix}(1,1)"]
        for names in _estimated_blocks(matrix, blocks):
            if all(name in values for row in names for name in row):
                values |= _definite(names, values)
    return values


def with_etas_beside(path: Path, spec: Spec) -> Spec:
    """The spec, with the etas starting from the .phi file beside an .ext file, if there is one."""
    phi = path.with_suffix(".PHI" if path.suffix.isupper() else ".phi")
    if not (spec.omega and phi.is_file()) or any(step.etas_are_final for step in spec.steps):
        return spec
    try:
        return with_etas(spec, GivenEtas(phi.name, read_phi(phi, read_last_table(path)[0]), alone=True))
    except InputError as error:
        message = f"{phi.name} is not used: {error.cause}. The searches for the etas have their usual starts."
        return replace(spec, diagnostics=(*spec.diagnostics, Diagnostic("etas-unused", message)))


def with_etas(spec: Spec, etas: GivenEtas) -> Spec:
    return replace(spec, steps=tuple(replace(step, etas=etas) for step in spec.steps or (Estimation(),)))


def left_out(values: dict[str, float], parameters: Parameters, path: Path) -> tuple[Diagnostic, ...]:
    given = {parameters.index(name) for name in values}
    names = [parameters.names[index] for index in parameters.free if index not in given]
    message = (
        f"{path.name} has no value for {', '.join(names)}, so the control file's initial value is used. "
        "If the file is meant to come from this very model, check that it does."
    )
    return (Diagnostic("init-partial", message),) if names else ()


def _estimated_blocks(matrix: str, blocks: Sequence[VarianceBlock]) -> Iterator[list[list[str]]]:
    first = 1
    for block in blocks:
        span = range(first, first + block.size)
        if block.size > 1 and not (block.fixed or block.same):
            yield [[f"{matrix}({max(i, j)},{min(i, j)})" for j in span] for i in span]
        first += block.size


def _definite(names: list[list[str]], values: dict[str, float]) -> dict[str, float]:
    """The covariances of a block, shrunk just enough if rounding has cost it its definiteness."""
    block = np.array([[values[name] for name in row] for row in names])
    if np.diag(block).min() <= 0:
        return {}
    spreads = np.sqrt(np.diag(block))
    least = np.linalg.eigvalsh(block / np.outer(spreads, spreads))[0]
    if not -_ROUNDING * len(block) < least < 1e-14:
        return {}
    factor = (1 - _LEAST_EIGENVALUE) / (1 - least)
    return {name: float(factor * values[name]) for i, row in enumerate(names) for name in row[:i]}
