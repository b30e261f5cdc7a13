"""`nlmestep vpc`: a visual predictive check."""

from argparse import Namespace

from nlmestep.analyses.vpc.design import check_options
from nlmestep.analyses.vpc.predictive_check import vpc
from nlmestep.cli.analysis import Analysis
from nlmestep.cli.job import Job
from nlmestep.cli.progress import progress_bar
from nlmestep.cli.status import Status
from nlmestep.report.plots import predictive
from nlmestep.report.plots.canvas import house_style, image_bytes
from nlmestep.report.text import frame_text
from nlmestep.steps.est import EstStep
from nlmestep.steps.printing import paragraph
from nlmestep.store.vpc_record import vpc_record

_OPTIONS = ("samples", "seed", "level", "x", "bins", "stratify", "predcorr", "lloq")


def execute(arguments: Namespace) -> Status:
    job = Job.read(arguments.file, arguments)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    image = f"{job.folder.stem}.vpc.png"
    job.folder.check([image])
    if job.problem.spec.steps:  # a slip of the pen should not cost a fit
        unfitted = EstStep(job.problem, maxeval=0)
        check_options(unfitted, arguments.x, arguments.bins, arguments.stratify, arguments.lloq)
    analysis = Analysis.of(job)
    with progress_bar("Simulation", arguments.quiet) as advance:
        check = vpc(analysis.fit, progress=advance, **options)
    with house_style():
        job.folder.add({image: image_bytes(predictive.vpc(check, log=arguments.log), "png")}, analysis.fit_id)
    table = check.table.assign(outside=check.table["outside"].map({True: "*", False: ""}))
    text = f"{frame_text(table)}\n\n{paragraph(check.summary)}\nThe picture is {job.folder.path / image}"
    return analysis.conclude(vpc_record(check) | {"log": arguments.log}, text, check.diagnostics)
