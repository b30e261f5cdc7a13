"""The files of one run, by name."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nlmestep.base.errors import InputError
from nlmestep.control.spec import Spec
from nlmestep.report.further_problems import table_files
from nlmestep.report.listing import listing_text
from nlmestep.report.nonmem_files import side_files
from nlmestep.report.table_files import file_name
from nlmestep.store.folder import ResultsFolder
from nlmestep.store.outcome import Outcome
from nlmestep.store.provenance import control_copy
from nlmestep.store.run_record import run_record, to_json

_SUFFIXES = (".json", ".lst", ".ext", ".restart.ext", ".cov", ".cor", ".coi", ".phi")


def planned_names(spec: Spec, folder: ResultsFolder) -> list[str]:
    """Every name that a run of this control file may write, known before it starts."""
    own = [folder.stem + suffix for suffix in _SUFFIXES]
    control = Path(spec.where.file).name
    if control.casefold() in map(str.casefold, own):
        raise InputError("the control file has the name of one of its results", "End it in .ctl.", spec.where)
    taken = {name.casefold() for name in (*own, control)}  # as Windows and macOS compare names
    tables = [table for problem in (spec, *spec.followers) for table in problem.tables if table.file]
    for table in tables:
        if file_name(table).casefold() in taken:
            cause = f"FILE={table.file} is the name of another file of this run"
            raise InputError(cause, "Give the table a name of its own.", table.where)
    return [*own, *copy_of_control(spec, folder), *map(file_name, tables)]


def copy_of_control(spec: Spec, folder: ResultsFolder) -> dict[str, Iterable[str]]:
    """Nothing if the control file is itself in the folder."""
    name = Path(spec.where.file).name
    return {} if folder.is_input(name) else {name: [control_copy(spec, folder.path)]}


def run_files(
    outcome: Outcome, folder: ResultsFolder, inputs: dict[str, Any], options: str
) -> dict[str, Iterable[str]]:
    """The text of each file, most of it made only as it is written."""
    files = copy_of_control(outcome.problem.spec, folder)
    files |= {folder.stem + suffix: text for suffix, text in side_files(outcome).items()}
    files |= table_files(outcome)
    files[f"{folder.stem}.lst"] = listing_text(outcome, options)
    files[folder.record.name] = [to_json(run_record(outcome) | {"inputs": inputs})]
    return files
