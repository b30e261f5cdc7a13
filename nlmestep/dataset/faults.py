"""Errors that point at a record."""

from nlmestep.base.errors import InputError
from nlmestep.dataset.table import Dataset


def fault_at(data: Dataset, row: int, error: InputError, kind: type[InputError] = InputError) -> InputError:
    """The error, with the subject and the data line. It keeps its own place, if it has one."""
    subject = f"subject {data.subject_at(row)}, " if "ID" in data.columns else ""
    line = f", at {data.locate(row)}" if error.where else ""
    cause = f"{error.cause} ({subject}data row {row + 1}{line})"
    return kind(cause, error.remedy, error.where or data.locate(row))
