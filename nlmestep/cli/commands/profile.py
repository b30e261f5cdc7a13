"""`nlmestep profile`: profile-likelihood intervals."""

from argparse import Namespace

from nlmestep.analyses.profile.profile_likelihood import profile
from nlmestep.cli.analysis import Analysis
from nlmestep.cli.job import Job
from nlmestep.cli.progress import progress_bar
from nlmestep.cli.status import Status
from nlmestep.store.analysis_record import interval_record


def execute(arguments: Namespace) -> Status:
    job = Job.read(arguments.file, arguments)
    model = job.problem.model
    for name in arguments.names:  # a slip of the pen should not cost a fit
        if not (job.problem.spec.ram and name in model.derived(job.problem.start)):
            model.parameters.index(name)
    analysis = Analysis.of(job)
    covariance = analysis.covariance()
    # If that step has left a saddle point, the profile must leave it too, so that its record says so.
    given = covariance if covariance.fit is analysis.fit else analysis.fit
    with progress_bar("Profile", arguments.quiet) as advance:
        options = {name: getattr(arguments, name) for name in ("names", "level", "jobs", "scheduler")}
        found = profile(given, progress=advance, **options)
    content = interval_record(found.intervals, found.level) | {
        "ofv": found.fit.ofv,
        "estimates": found.table["estimate"].to_dict(),
        "cutoff": found.cutoff,
        "curves": {name: curve.to_dict("list") for name, curve in found.curves.items()},
    }
    return analysis.conclude(content, analysis.intervals_text(covariance, content), found.diagnostics)
