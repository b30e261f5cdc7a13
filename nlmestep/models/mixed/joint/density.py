"""The joint density as three calls of machine code, with nothing to allocate or look up between them."""

from __future__ import annotations

import math

import numpy as np

from nlmestep.models.mixed.conditional_likelihood import ConditionalLikelihood
from nlmestep.models.mixed.engine import Engine, Tasks
from nlmestep.models.mixed.joint.kernels import build_etas, build_gradient
from nlmestep.models.mixed.joint.quadratics import Quadratics
from nlmestep.protocol.joint_density import Buffers, DataDensity, Details
from nlmestep.protocol.model import Undefined

_NOTHING_DERIVED = np.zeros(0)


class MixedDensity(DataDensity):
    def __init__(self, engine: Engine, tasks: Tasks, quadratics: Quadratics, buffers: Buffers) -> None:
        self._engine, self._tasks, self._x = engine, tasks, buffers.x
        size, n, count = len(tasks), engine.n, len(engine.directions)
        self._populations = engine.program.subpopulations
        self._subjects = np.arange(size // self._populations)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("etas", "y", "moved_b", "pulls"), (size, n))
        shapes |= dict.fromkeys(("terms", "log_roots", "weights", "l", "failures"), (size,))
        shapes |= {"W": (size, n, n), "slopes": (size, count + n), "P": (n, n), "scale_slopes": (count,)}
        shapes |= {"rho": (1,), "half_log_det": (1,), "total": (2,)}
        self._work = work = {name: np.zeros(shape) for name, shape in shapes.items()}
        arguments = vars(quadratics) | vars(buffers) | work
        arguments |= {
            "n_subjects": len(self._subjects),
            "subject_count": np.array([size / self._populations]),
        }
        self._find_etas = engine.compiled.kernel(build_etas).bind(**arguments)
        self._find_gradient = engine.compiled.kernel(build_gradient).bind(**arguments)
        self._find_likelihoods = ConditionalLikelihood.bound(
            engine, tasks, buffers.x, work["etas"], work["l"], work["slopes"], work["failures"]
        )
        self._total = work["total"].data  # a memoryview gives plain floats

    def __call__(self) -> float:
        self._find_etas()
        if self._find_likelihoods:
            self._find_likelihoods()
            self._find_gradient()
            if not self._total[1]:
                return self._total[0]
        return self._with_every_case()

    def _with_every_case(self) -> float:
        """The slow way knows of inherited values, of systems without a closed form, and of failures."""
        work = self._work
        if not np.isfinite(work["terms"]).all():
            return -math.inf
        try:
            likelihood = ConditionalLikelihood(self._engine, self._engine.outer(self._x), gradients=True)
            found = likelihood(self._tasks, work["etas"][:, None])
        except Undefined as failure:
            self.failure = failure
            return -math.inf
        self.failure = next(iter(found.reasons.values()), self.failure)
        work["l"][:] = found.l[:, 0]
        work["slopes"][:] = np.concatenate([found.by_direction, found.by_eta], axis=2)[:, 0]
        self._find_gradient()
        return self._total[0]

    def details(self, random: np.random.Generator) -> Details:
        self()
        work, populations = self._work, None
        l, etas, of_etas = work["l"], work["etas"], work["terms"] + work["log_roots"]
        if self._populations > 1:
            limits = work["weights"].reshape(-1, self._populations).cumsum(axis=1)[:, :-1]
            populations = (random.random((len(limits), 1)) >= limits).sum(axis=1)
            chosen = self._subjects * self._populations + populations
            l, etas, of_etas = l[chosen], etas[chosen], of_etas[chosen]
        return Details(float((l - 2 * of_etas).sum()), l, _NOTHING_DERIVED, etas, populations)
