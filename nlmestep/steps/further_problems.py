"""What a control file asks for after its first problem: further subproblems, and problems with $MSFI."""

import math
from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter

from nlmestep.base.arrays import Floats
from nlmestep.control.spec import Spec
from nlmestep.models.from_spec import model_from_spec, next_subproblem
from nlmestep.protocol.model import Point
from nlmestep.steps.options import override
from nlmestep.steps.results import Fit, Problem


def subproblems_after(problem: Problem, truth: Floats) -> Iterator[Problem]:
    """Each on data simulated anew at `truth`, from the same initial values. Its `start` may have failed."""
    simulation, model, start = problem.spec.simulation, problem.model, problem.start
    for _ in range(1, simulation.subproblems if simulation and not simulation.only else 1):
        began = perf_counter()
        model = next_subproblem(model, truth)
        point = start if math.isnan(start.ofv) else model.evaluate(start.x)
        yield Problem(model, problem.spec, point, (), perf_counter() - began)


def following(spec: Spec, first: Problem, fit: Fit | None) -> Iterator[Problem]:
    """A further problem at the first one's estimates, and then its further subproblems."""
    began, simulation = perf_counter(), spec.simulation
    x = fit.point.x if fit else first.start.x
    truth = x if simulation and simulation.at_final else first.start.x
    # Without a step of its own, it takes Y and finds its etas as the first problem did.
    steps = override(spec).steps or ((replace(fit.step, maxeval=0),) if fit else ())
    model, doubts = model_from_spec(replace(spec, steps=steps), None, first.model.threads)
    if simulation and simulation.only:
        steps, start = (), Point(truth, math.nan)
    else:
        model = next_subproblem(model, truth) if simulation else model
        start = model.evaluate(x) if steps else Point(x, math.nan)
    spec = replace(spec, steps=steps if spec.steps or spec.covariance else ())
    problem = Problem(model, spec, start, doubts, perf_counter() - began)
    yield problem
    yield from subproblems_after(problem, truth)
