"""`nlmestep bootstrap`: intervals from refits on resampled subjects or rows."""

from argparse import Namespace
from functools import partial
from typing import Any

from nlmestep.analyses.bootstrap.nonparametric import Bootstrap, bootstrap, strata_of
from nlmestep.cli.resampling import read_job, sample
from nlmestep.cli.status import Status


def execute(arguments: Namespace) -> Status:
    job = read_job(arguments)
    strata_of(job.problem.model, arguments.stratify)  # a refusal should not cost a fit

    def details(found: Bootstrap) -> dict[str, Any]:
        return {
            "stratify": arguments.stratify,
            "converged": len(found.replicates),
            "failed": len(found.failures),
            "failures": {str(number): cause for number, cause in found.failures.items()},
            "numbers": found.replicates.index.tolist(),
            "replicate_ofv": found.ofv.tolist(),
            "replicates": found.replicates.to_dict("list"),
        }

    return sample(job, partial(bootstrap, stratify=arguments.stratify), details)
