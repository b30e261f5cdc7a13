"""`nlmestep sir`: intervals from sampling importance resampling."""

from argparse import Namespace
from typing import Any

from nlmestep.analyses.sir.importance_resampling import SIR, require_likelihood, sir
from nlmestep.cli.resampling import read_job, sample
from nlmestep.cli.status import Status


def execute(arguments: Namespace) -> Status:
    job = read_job(arguments)
    for step in job.problem.spec.steps[-1:]:  # a refusal should not cost a fit
        require_likelihood(job.problem.model.for_step(step))
    return sample(job, sir, _details)


def _details(found: SIR) -> dict[str, Any]:
    return {"ess": found.ess, "rounds": found.rounds.to_dict("list"), "draws": found.draws.to_dict("list")}
