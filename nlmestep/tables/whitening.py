"""Weighted residuals: C^−½ r for a block-diagonal covariance C, on all blocks of one size at once."""

import contextlib
from collections.abc import Iterator

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.compiler.program import Program

_ELEMENTS = 1_000_000  # of the matrices in one batch
_LEAST_RATIO = 1e-7  # of the eigenvalues, for the smallest to keep nine digits


def roots_of(program: Program, x: Floats) -> tuple[Floats, Floats]:
    """The roots of the covariances of the etas that vary, and of the residual errors."""
    values = program.layout.parameters.expand(x)
    omega = values[program.layout.omega[np.ix_(program.etas, program.etas)]]
    return _root_of(omega), _root_of(values[program.residual])


def _root_of(covariance: Floats) -> Floats:
    """The Cholesky factor, with zeros for a variance that is zero."""
    varying = np.ix_(*[covariance.diagonal() > 0] * 2)
    root = np.zeros_like(covariance)
    root[varying] = np.linalg.cholesky(covariance[varying])
    return root


def blocks_of(rows: Ints, owners: Ints) -> Iterator[Ints]:
    """The runs of `rows` with one owner, in arrays of runs × their length."""
    starts = np.flatnonzero(np.diff(owners[rows], prepend=-1))
    sizes = np.diff(starts, append=len(rows))
    for size in np.flatnonzero(np.bincount(sizes)).tolist():
        firsts, batch = starts[sizes == size], max(1, _ELEMENTS // size**2)
        for first in range(0, len(firsts), batch):
            yield rows[firsts[first : first + batch, None] + np.arange(size)]


def products(factor: Floats, groups: Ints | None = None) -> Floats:
    """F Fᵀ for each F of a stack, but 0 between rows of different `groups`."""
    product = factor @ factor.mT
    return product if groups is None else np.where(groups[:, :, None] == groups[:, None, :], product, 0.0)


def whiten(covariances: Floats, residuals: Floats, *, cholesky: bool) -> Floats:
    """For stacks of matrices. The result is NaN where a covariance is not positive definite."""
    if cholesky or covariances.shape[1] == 1:
        return _through_cholesky(covariances, residuals, rotate=False)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances, posinf=0.0, neginf=0.0))
    is_safe = (values[:, 0] > _LEAST_RATIO * values[:, -1]) & np.isfinite(covariances).all(axis=(1, 2))
    values[~is_safe] = 1.0
    whitened: Floats = (vectors / np.sqrt(values)[:, None, :]) @ (vectors.mT @ residuals)
    if not is_safe.all():
        whitened[~is_safe] = _through_cholesky(covariances[~is_safe], residuals[~is_safe], rotate=True)
    return whitened


def _through_cholesky(covariances: Floats, residuals: Floats, *, rotate: bool) -> Floats:
    """K⁻¹r for C = KKᵀ. With K = USVᵀ, the rotation UVᵀ makes it the symmetric root's result.

    Unlike C's own eigenvalues, that stays accurate when the variances span many orders of magnitude.
    """
    roots = _cholesky(covariances)
    valid = np.isfinite(roots).all(axis=(1, 2))
    roots[~valid] = np.identity(roots.shape[1])
    scales = roots.diagonal(axis1=1, axis2=2)[:, :, None]
    whitened: Floats = residuals / scales
    if roots.shape[1] > 1:
        whitened = np.linalg.solve(roots / scales, whitened)
    if rotate:
        left, _, right = np.linalg.svd(roots)
        whitened = left @ right @ whitened
    whitened[~valid] = np.nan
    return whitened


def _cholesky(covariances: Floats) -> Floats:
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(covariances)
    if len(covariances) == 1:
        return np.full_like(covariances, np.nan)
    return np.concatenate([_cholesky(half) for half in np.array_split(covariances, 2)])
