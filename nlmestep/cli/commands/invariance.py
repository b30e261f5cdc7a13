"""`nlmestep invariance`: the configural, metric, scalar and strict models of a RAM model with groups."""

from argparse import Namespace

from nlmestep.analyses.compare.invariance import invariance
from nlmestep.cli.analysis import Analysis
from nlmestep.cli.job import Job
from nlmestep.cli.progress import progress_bar
from nlmestep.cli.status import Status, status_of
from nlmestep.report.text import frame_text


def execute(arguments: Namespace) -> Status:
    job = Job.stored(arguments.file, arguments)
    with progress_bar("Invariance", arguments.quiet) as advance:
        found = invariance(job.problem, progress=advance)
    models = {
        name: {
            **found.table.loc[name].to_dict(),
            "converged": fit.converged,
            "estimates": fit.estimates.to_dict(),
            "fit": fit.findings.statistics,
        }
        for name, fit in found.fits.items()
    }
    text = f"Each model against the one above\n{frame_text(found.table)}"
    status = Analysis.of(job).conclude({"models": models}, text, found.diagnostics)
    return max(status, *(status_of(fit.converged) for fit in found.fits.values()))
