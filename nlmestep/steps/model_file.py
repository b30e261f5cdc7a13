"""What a fit hands on through MSFO, and how a problem with $MSFI starts from it."""

from dataclasses import replace
from typing import Any

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError
from nlmestep.control.spec import Estimation, GivenEtas, Spec
from nlmestep.protocol.parameters import Parameters
from nlmestep.steps.results import Fit


def content_of(fit: Fit) -> dict[str, Any]:
    individuals, etas = fit.findings.individuals, None
    if individuals and individuals.estimated:
        etas = {f"ETA({n})": column.tolist() for n, column in enumerate(individuals.etas.T, 1)}
        etas = {"ID": individuals.ids.tolist(), **etas}
    return {
        "records": fit.problem.spec.declarations,
        "estimates": fit.estimates.to_dict(),
        "method": fit.model.method,
        "response": fit.step.response,
        "etas": etas,
    }


def continued(spec: Spec) -> Spec:
    """The spec with the file's etas for FNLETA=2, and with the file's method if it has no step of its own."""
    if (file := spec.model_file) is None:
        return spec
    if (content := file.content) is None:
        remedy = "Run the control file that has it as its MSFO first, or correct the name."
        raise InputError(f"the model specification file {file.name} is missing", remedy, file.where)
    etas = GivenEtas(file.name, content["etas"], where=file.where)
    steps = tuple(
        replace(step, etas=etas) if step.etas_are_final and step.etas and not step.etas.columns else step
        for step in spec.steps
    )
    if not (steps or spec.simulation or file.problem):
        posthoc = content["etas"] is not None
        steps = (Estimation(content["method"], content["response"], maxeval=0, posthoc=posthoc),)
    return replace(spec, steps=steps)


def start_of(spec: Spec, parameters: Parameters) -> Floats:
    """The initial values, which under $MSFI are the earlier run's estimates."""
    if not (spec.model_file and spec.model_file.content):
        return parameters.start
    estimates, items = spec.model_file.content["estimates"], [parameters.items[i] for i in parameters.free]
    if missing := [item.name for item in items if item.name not in estimates]:
        cause = f"{spec.model_file.name} has no estimate of {', '.join(missing)}"
        raise InputError(cause, "Name the file of a run of this model.", spec.model_file.where)
    # The six digits of an .ext file can put a value just beyond its bound.
    return np.array([min(max(estimates[item.name], item.lower), item.upper) for item in items], dtype=float)


def truth_of(spec: Spec, parameters: Parameters, start: Floats) -> Floats:
    """What $SIMULATION draws from. Under $MSFI it is the earlier run's initial values, unless TRUE=FINAL."""
    is_initial = spec.model_file and spec.simulation and not spec.simulation.at_final
    return parameters.start if is_initial else start
