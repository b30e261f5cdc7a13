"""`nlmestep nmfe`: a run as NONMEM's launcher makes it, for PsN, Pharmpy, bbr and the like."""

import re
import sys
from argparse import Namespace
from contextlib import chdir, suppress
from dataclasses import replace
from pathlib import Path

from nlmestep.base.errors import InputError, Location
from nlmestep.base.limits import MAX_CONTROL_BYTES
from nlmestep.base.text import read_text
from nlmestep.cli.arguments import build_parser
from nlmestep.cli.job import Job
from nlmestep.cli.status import Status, complain, show
from nlmestep.control import parse_control
from nlmestep.control.spec import Estimation, Spec
from nlmestep.report.listing import failed_start_text, refusal_text
from nlmestep.report.run_files import listing_name, own_names, planned_names
from nlmestep.steps.init import FailedStart
from nlmestep.store.disk import writing_to
from nlmestep.store.folder import ResultsFolder

# PsN shows its user the text of FMSG if it finds FDATA and no FREPORT, which is how NM-TRAN leaves a refusal.
_MESSAGES, _DATA = "FMSG", "FDATA"
_LAUNCHERS_OWN = re.compile(r"-[a-z].*|\[\w+\]=.*|", re.IGNORECASE | re.DOTALL)  # Pharmpy passes an empty one


def execute(arguments: Namespace) -> Status:
    """A search that does not converge is no failure of the launcher: the drivers read that in the listing."""
    theirs = dict(word.lower().partition("=")[::2] for word in arguments.options)
    folder = next((word.partition("=")[2] for word in arguments.options if word.startswith("-rundir=")), ".")
    # NONMEM takes one core unless it is told otherwise, and the drivers count on that when they run many.
    threads = theirs.get("[nodes]") or (None if theirs.get("-parafile", "off") != "off" else "1")
    ours = [word for word in arguments.options if not _LAUNCHERS_OWN.fullmatch(word)]
    words = ["run", "-", *(["--threads", threads] if threads else []), *ours, "--out", "."]
    options = build_parser().parse_args(words)
    if len(options.files) > 1:
        raise InputError(f"there is no option {options.files[1]}", "Remove it.")
    if not Path(folder).is_dir():
        raise InputError(f"-rundir={folder} is not a folder", "Create it, or remove the option.")
    with chdir(folder):
        return _run(arguments.file, arguments.listing, options)


def _run(control: Path, listing: Path, options: Namespace) -> Status:
    is_here = listing.resolve().parent == Path.cwd().resolve()
    folder = ResultsFolder(Path(), control.stem, (control,), listing=listing.name if is_here else None)
    text = read_text(control, MAX_CONTROL_BYTES)
    if len(set(own_names(folder))) < len(own_names(folder)) or (
        listing.exists() and not _is_listing(listing)
    ):
        remedy = f"Give the listing a name of its own, such as {control.stem}.lst."
        raise InputError("the listing would replace another kind of file", remedy, Location(str(listing)))
    try:
        # As in NONMEM, the files that the control file names are sought from the current folder.
        job = _job(control, parse_control(text, control.name), options)
        folder = replace(job.folder, listing=folder.listing)
        replace(job, folder=replace(folder, displaces=tuple(planned_names(job.problem.spec, folder)))).run()
        status = Status.DONE
    except Exception as error:
        status = complain(error, control)
        _leave_refusal(folder, text, error)
    if not is_here and Path(listing_name(folder)).is_file():
        with writing_to(listing.parent, "Give the listing a name in the current folder."):
            listing.write_bytes(Path(listing_name(folder)).read_bytes())
    return status


def _job(control: Path, spec: Spec, options: Namespace) -> Job:
    """Without ONLYSIMULATION or $ESTIMATION, NONMEM evaluates FO, and PsN expects that objective."""
    is_silent = spec.simulation.only if spec.simulation else spec.model_file or spec.ram
    if not (is_silent or spec.steps or spec.followers):
        with suppress(InputError):  # FO does not suit every model
            return Job.read(control, options, spec=replace(spec, steps=(Estimation(maxeval=0),)))
    return Job.read(control, options, spec=spec)


def _is_listing(path: Path) -> bool:
    """A slip in the arguments must not cost a control or data file. An empty file may be a driver's."""
    with suppress(OSError):
        content = path.read_bytes()
        return not content or any(mark in content for mark in (b"NM-TRAN", b"NONMEM", b"nlmestep"))
    return False


def _leave_refusal(folder: ResultsFolder, control: str, error: Exception) -> None:
    """The earlier results move aside, since a driver would take them for this run's."""
    message = str(error) if isinstance(error, InputError) else f"A fault in nlmestep: {error!r}"
    files = {
        listing_name(folder): [
            failed_start_text(control, error)
            if isinstance(error, FailedStart)
            else refusal_text(control, message)
        ],
        _MESSAGES: [f"nlmestep refused the run.\n{message}\n"],
        _DATA: ["nlmestep writes this file only so that PsN shows FMSG.\n"],
    }
    try:
        folder = replace(folder, origin=None, displaces=(*own_names(folder), _MESSAGES, _DATA))
        folder.replace_run(files, None, keep=True)
    except InputError as failure:
        show(str(failure), sys.stderr)
