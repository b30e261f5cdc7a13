"""`nlmestep run`: estimate, covariance step and tables."""

from argparse import Namespace
from contextlib import nullcontext

from nlmestep.base.errors import InputError
from nlmestep.cli.job import Job
from nlmestep.cli.status import Status, complain, status_of
from nlmestep.jobs.blocks import spread_over
from nlmestep.protocol.abilities import RandomEffects


def execute(arguments: Namespace) -> Status:
    if len(arguments.files) == 1:
        [file] = arguments.files
        try:
            with spread_over(arguments.scheduler) if arguments.scheduler else nullcontext():
                job = Job.read(file, arguments)
                # A model without subjects or chains to spread goes to one worker whole, as in a batch.
                has_chains = any(step.is_sampled for step in job.problem.spec.steps)
                if not arguments.scheduler or has_chains or isinstance(job.problem.model, RandomEffects):
                    return status_of(job.run().converged)
        except InputError as error:
            return complain(error, file)
    from nlmestep.cli.batch import run_batch

    return run_batch(arguments)
