"""What a control file asks for after its first problem: further subproblems, and later problems."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import PureWindowsPath
from time import perf_counter

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.compiler.program import Program
from nlmestep.control.spec import Estimation, Spec
from nlmestep.models.from_spec import model_from_spec, model_of, next_subproblem
from nlmestep.models.shared.code_model import CodeModel
from nlmestep.protocol.model import Model, Point
from nlmestep.steps.model_file import content_of, continued, start_of, truth_of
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


def following(
    spec: Spec, earlier: Mapping[int, tuple[Problem, Fit | None]], threads: int
) -> Iterator[Problem]:
    """A later problem, and then its further subproblems. `earlier` has the last part of each one that ran."""
    began, simulation = perf_counter(), spec.simulation
    spec, step = _with_earlier_estimates(spec, earlier)
    spec = override(continued(spec))
    # Without a step of its own, it takes Y and finds its etas as the problem that wrote its $MSFI did.
    steps = spec.steps or (
        (replace(step, maxeval=0, saved_as=None, ext_file=None, chain=None),) if step else ()
    )
    doubts: tuple[Diagnostic, ...]
    if spec.has_simulated_data:
        model, doubts = _on_data_of(_ran(spec.number - 1, spec, earlier)[0], replace(spec, steps=steps)), ()
    else:
        model, doubts = model_from_spec(replace(spec, steps=steps), None, threads)
    x = start_of(spec, model.parameters)
    truth = truth_of(spec, model.parameters, x)
    if simulation and simulation.only:
        steps, start = (), Point(truth, math.nan)
    else:
        model = next_subproblem(model, truth) if simulation else model
        start = model.evaluate(x) if steps else Point(x, math.nan)
    spec = replace(spec, steps=steps if spec.steps or spec.covariance else ())
    problem = Problem(model, spec, start, (*doubts, *model.diagnostics), perf_counter() - began)
    yield problem
    yield from subproblems_after(problem, truth)


def _ran(
    number: int, spec: Spec, earlier: Mapping[int, tuple[Problem, Fit | None]]
) -> tuple[Problem, Fit | None]:
    if number not in earlier:
        cause = f"problem {spec.number} goes on from problem {number}, which did not run to its end"
        raise InputError(cause, "Correct that one.", spec.where)
    return earlier[number]


def _with_earlier_estimates(
    spec: Spec, earlier: Mapping[int, tuple[Problem, Fit | None]]
) -> tuple[Spec, Estimation | None]:
    """The spec with the content of a $MSFI that an earlier problem writes, and the step that writes it."""
    if not ((file := spec.model_file) and file.problem):
        return spec, None
    _, last = _ran(file.problem, spec, earlier)
    if last is None:
        raise InputError(
            f"problem {file.problem} estimated nothing", "Remove its ONLYSIMULATION.", file.where
        )
    fit: Fit | None = last
    while (
        fit
        and PureWindowsPath(fit.step.saved_as or "").name.lower() != PureWindowsPath(file.name).name.lower()
    ):
        fit = fit.previous
    fit = fit or last  # --method leaves only the last step
    return replace(spec, model_file=replace(file, content=content_of(fit))), fit.step


def _on_data_of(before: Problem, spec: Spec) -> Model:
    """The spec's model on the last data set that a problem simulated, or took over from one that did."""
    model, simulation = before.model, before.spec.simulation
    for _ in range(simulation.subproblems if simulation and simulation.only else 0):
        model = next_subproblem(model, before.start.x)
    assert isinstance(model, CodeModel)
    return model_of(Program(spec, model.compiled.program.all_data), model.threads)
