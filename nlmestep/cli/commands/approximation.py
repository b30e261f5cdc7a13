"""`nlmestep approximation`: how far a fit is from that of the exact likelihood."""

from argparse import Namespace
from dataclasses import replace

from nlmestep.analyses.approximation.against_exact import check_approximation, require_approximation
from nlmestep.cli.analysis import Analysis
from nlmestep.cli.job import Job
from nlmestep.cli.progress import Watcher
from nlmestep.cli.status import Status, status_of


def execute(arguments: Namespace) -> Status:
    job = Job.stored(arguments.file, arguments)
    for step in job.problem.spec.steps[-1:]:  # refused before any time is spent on a fit
        require_approximation(job.problem.model.for_step(step))
    analysis = Analysis.of(job)
    covariance, watcher = analysis.covariance(), Watcher(analysis.fit.model, None, arguments.quiet)
    with watcher.searching():
        found = check_approximation(covariance, progress=watcher.iteration)
    content = {
        "method": found.fit.model.method,
        "ofv": found.fit.ofv,
        "exact_ofv": found.exact_ofv,
        "ofv_error": found.ofv_error,
        "difference": found.difference,
        "exact_optimum": found.exact.ofv,
        "exact_estimates": found.table["exact"].to_dict(),
        "shifts": found.table["shift"].to_dict(),
        "subjects": found.subjects.to_dict("list"),
    }
    status = analysis.conclude(content, repr(replace(found, diagnostics=())), found.diagnostics)
    return max(status, status_of(found.exact.converged))
