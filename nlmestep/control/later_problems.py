"""What a later $PROBLEM takes over from those before it: the model, the parameters and the data."""

import re
from dataclasses import replace
from pathlib import PureWindowsPath

from nlmestep.control.priors import PRIOR_RECORDS
from nlmestep.control.records import Records
from nlmestep.dataset.spec import DataSpec

PARAMETER_RECORDS = ("THETA", "OMEGA", "SIGMA", "THETAI", "THETAR", *PRIOR_RECORDS)
_MODEL_RECORDS = ("SUBROUTINES", "MODEL", "PRED", "PK", "ERROR", "DES", "MIX", "RAM")
_WITH_THE_MODEL = ("ABBREVIATED", "TOL", "PRIOR", "INFN")
_MSFO = re.compile(r"""\bMSFO?(?:UTPUT)?\s*[=\s]\s*["']?([^\s,"']+)""", re.IGNORECASE)


def saved_names(records: Records) -> list[str]:
    """The files that a problem's MSFO options name, in lower case. The problem need not be one that runs."""
    text = " ".join(line.text for record in records.named("ESTIMATION") for line in record.lines)
    return [PureWindowsPath(name).name.lower() for name in _MSFO.findall(text)]


def with_inherited(own: Records, before: Records) -> Records:
    """A problem's records, completed from those of the problem before unless it has a model of its own.

    NM-TRAN reads code only in the first problem. Without $MSFI, initial values that are not given again stay.
    """
    if own.named(*_MODEL_RECORDS):
        return Records([*own.items, *before.named("SIZES")])
    names = (*_MODEL_RECORDS, *_WITH_THE_MODEL, "SIZES", *(() if own.named("MSFI") else PARAMETER_RECORDS))
    return Records([*own.items, *before.named(*(name for name in names if not own.named(name)))])


def with_parameters_of(own: Records, source: Records) -> Records:
    """A problem with $MSFI has the parameters of its source, whose $PRIOR says which are the model's own."""
    names = (name for name in (*PARAMETER_RECORDS, "PRIOR") if not own.named(name))
    return Records([*own.items, *source.named(*names)])


def read_on(data: DataSpec, before: DataSpec | None) -> DataSpec:
    """Unless told to rewind a file that was read in part, NM-TRAN reads on from where it stopped."""
    if before and before.path == data.path and before.records and not data.rewind:
        return replace(data, passed=(*before.passed, before.records))
    return data
