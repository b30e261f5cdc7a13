"""`nlmestep compare`: runs side by side."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from nlmestep.analyses.compare.comparison import Comparison, Result, compare
from nlmestep.base.errors import InputError
from nlmestep.cli.job import Job
from nlmestep.cli.status import Status, show, status_of
from nlmestep.covariance.step import CovStep
from nlmestep.report.text import diagnostics_text, number, text_table
from nlmestep.steps.printing import objective, verdict_word
from nlmestep.store.stored_fit import find_record, load_fit

_FIGURES = {  # by column of the comparison, its title and how to show a value
    "converged": ("Search", verdict_word),
    "ofv": ("Objective", objective),
    "ofv_error": ("Integration error", lambda value: number(value, ".1g")),
    "delta_ofv": ("Change from the first", lambda value: number(value, "+.6g")),
    "p": ("p, if they are nested", lambda value: number(value, ".3g")),
    "scaled_difference": ("Scaled difference", lambda value: number(value, ".6g")),
    "p_scaled": ("p of the scaled difference", lambda value: number(value, ".3g")),
    "condition_number": ("Condition number", number),
}


def execute(arguments: Namespace) -> Status:
    files: list[Path] = arguments.files
    silent = Namespace(**vars(arguments) | {"quiet": True})
    jobs = {file: Job.read(file, silent) for file in files if not file.is_dir() and file.suffix != ".json"}
    stored = {file: find_record(file)[1] for file in files if file not in jobs}
    stored |= {file: _record(job) for file, job in jobs.items()}
    distinct = len({file.stem for file in files}) == len(files)
    if not arguments.quiet:
        runs = {
            file.stem if distinct else str(file): _run(stored[file], file, jobs.get(file)) for file in files
        }
        show(_text(compare(runs)))
    return max(status_of(record["converged"]) for record in stored.values())


def _run(record: dict[str, Any], file: Path, job: Job | None) -> Result:
    """The test between WLSMV fits needs more than their records hold."""
    if record["method"] != "wlsmv":
        return record
    try:
        fit = job.fit() if job else load_fit(file)
    except InputError:  # its inputs have changed since, and the comparison says what it lacks
        return record
    return CovStep(fit, matrix=record["covariance"]["matrix"]) if record["covariance"] else fit


def _record(job: Job) -> dict[str, Any]:
    job.fit()
    return find_record(job.folder.record)[1]


def _text(comparison: Comparison) -> str:
    figures, estimates = comparison.table, comparison.estimates
    titles = [_FIGURES[key][0] if key in _FIGURES else _title(key) for key in figures]
    columns = {"": [*titles, "", "Estimate (SE)", *estimates.index]}
    for run, row in figures.astype(object).iterrows():
        cells = [
            _FIGURES[key][1](value) if key in _FIGURES else number(value, ".7g") for key, value in row.items()
        ]
        columns[run] = [*cells, "", "", *map(_estimate, estimates[run], comparison.se[run])]
    return "\n\n".join(filter(None, [text_table(columns), diagnostics_text(comparison.diagnostics)]))


def _title(key: str) -> str:
    return (
        key.capitalize()
        if key in ("method", "observations", "parameters")
        else key.upper().replace("_SCALED", ", scaled")
    )


def _estimate(value: float, se: float) -> str:
    return f"{number(value)} ({error})" if (error := number(se, ".3g")) else number(value)
