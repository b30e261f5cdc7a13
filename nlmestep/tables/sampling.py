"""Runs the code on many draws of the etas, with an ODE solver no stricter than the draws deserve.

The mean of 1,000 draws is uncertain by 0.03 standard deviations, so digits far beyond that are wasted.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.pk.ode import Tolerance
from nlmestep.tables.passes import Pass, PassResult

_LOOSER = (1e-4, 1e-5, 1e-6, 1e-8)  # the relative tolerances to try
_LOOSEST_AT_STEADY_STATE = 1e-6  # the search for it takes differences of the solver's results
_TRIAL_DRAWS = 10
_NEGLIGIBLE = 0.003  # residual standard deviations; this moves a rank among 1,000 draws by about one


def run_on_draws(
    sampler: Pass, x: Floats, subjects: Ints, etas: Floats, populations: Floats, sigma_root: Floats
) -> PassResult:
    """`etas` has a row for each subject in the first draw, then for each in the second, and so on."""

    def run(count: int, tolerance: Tolerance | None = None) -> PassResult:
        return sampler.run(
            x,
            np.tile(subjects, count),
            etas[: count * len(subjects)],
            np.tile(populations, count),
            switches={"NPDE_MODE": 1.0},
            tolerance=tolerance,
        )

    draws = len(etas) // len(subjects)
    if draws > _TRIAL_DRAWS and (candidates := list(_looser_tolerances(sampler))):
        exact = run(_TRIAL_DRAWS)
        y, spread = exact.values["Y"], np.linalg.norm(exact.H @ sigma_root, axis=1)
        # A row without a residual error, such as a likelihood, is judged by its own size.
        allowed = _NEGLIGIBLE * np.where(spread > 0, spread, abs(y))
        for tolerance in candidates:
            if (abs(run(_TRIAL_DRAWS, tolerance).values["Y"] - y) <= allowed).all():
                rows = run(draws, tolerance)
                return run(draws) if rows.fault else rows
    return run(draws)


def _looser_tolerances(sampler: Pass) -> Iterator[Tolerance]:
    """None if the fit found that the solver had to be tightened."""
    system = sampler.program.system
    if system and not sampler.program.tightenings and sampler.runs_ode_solver:
        loosest = _LOOSEST_AT_STEADY_STATE if system.events.has_steady_state else 1.0
        for relative in _LOOSER:
            if system.tolerance.relative < relative <= loosest:
                yield replace(system.tolerance, relative=relative)
