"""Summaries of the conditional modes, defined as NONMEM defines them."""

import math

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.compiler.program import Program
from nlmestep.models.mixed.objective import congruent
from nlmestep.protocol.model import Individuals


def individuals_of(
    program: Program,
    subjects: Ints,
    root: Floats,
    modes: np.ndarray,
    ofv: Floats,
    best: Ints,
    estimated: bool,
) -> Individuals:
    """`modes` are those of each subject's most probable subpopulation, `best`."""
    data, n_all, varying = program.data, len(program.layout.omega), np.array(program.etas, dtype=int)
    observed = program.observation_counts[subjects] > 0
    etas, covariances = np.zeros((len(subjects), n_all)), np.zeros((len(subjects), n_all, n_all))
    variances = np.full(n_all, np.nan)
    if estimated:
        etas[:, varying] = modes["z"] @ root.T
        covariances[np.ix_(observed, varying, varying)] = congruent(root, modes["inverse"][observed])
        variances[varying] = (root**2).sum(axis=1)
    sample, count = etas[observed], int(observed.sum())
    with np.errstate(all="ignore"):
        mean = sample.mean(axis=0)
        squares = ((sample - mean) ** 2).sum(axis=0)
        error = np.sqrt(squares) / count
        p = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in mean / error])
        explained = 1 - covariances[observed].diagonal(axis1=1, axis2=2).mean(axis=0) / variances
        residual = (
            modes["squares"].sum(axis=0) / modes["counts"].sum(axis=0)
            if estimated
            else np.full(len(program.residual), np.nan)
        )
        shrinkages = [
            100 * (1 - np.sqrt(ratio))
            for ratio in (squares / (count - 1) / variances, explained.clip(0), residual)
        ]
    return Individuals(
        program.column("ID").values.take(data.starts[subjects], mode="clip"),
        etas,
        covariances,
        ofv,
        estimated,
        mean,
        error,
        p,
        shrinkages[0],
        shrinkages[1],
        shrinkages[2],
        int(modes["n_normal"].sum()),
        best + 1 if program.subpopulations > 1 else None,
    )
