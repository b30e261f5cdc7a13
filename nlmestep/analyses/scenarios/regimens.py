"""Regimens written as text, and the design that they make with times and covariates."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError
from nlmestep.dataset.spec import DOSE_ITEMS

Regimens = str | Iterable[str] | Mapping[str, str]
Times = str | ArrayLike

_DOSE_WORDS = ("TIME", "CMT", "DURATION", *DOSE_ITEMS)
_SETTING = re.compile(r"([A-Z]\w*)=([-+.\dE]+)(?:\*([A-Z]\w*))?")
_FORM = 'Write one as "AMT=100 II=12 ADDL=13", or as "load: AMT=20*WT + TIME=12 AMT=5*WT II=12 ADDL=9".'
_MOST_TIMES = 100_000
_LEAST_STEPS, _STEPS_A_DOSE, _MOST_STEPS = 96, 12, 480  # between the default times


@dataclass(frozen=True)
class Value:
    number: float
    per: str | None = None  # a covariate that multiplies it

    def of(self, covariates: pd.DataFrame) -> Floats:
        return self.number * (covariates[self.per].to_numpy(float) if self.per else np.ones(len(covariates)))


@dataclass(frozen=True)
class Regimen:
    name: str
    doses: tuple[Mapping[str, Value], ...]  # a dose record's items
    covariates: Mapping[str, Value]

    @property
    def scaled_by(self) -> set[str]:
        return {v.per for part in (*self.doses, self.covariates) for v in part.values() if v.per}

    @property
    def n_doses(self) -> float:
        return sum(1 + _number(dose, "ADDL") for dose in self.doses)

    @property
    def end(self) -> float | None:
        """Of its last dosing interval, if it has intervals."""
        ends = (_number(d, "TIME") + (1 + _number(d, "ADDL")) * _number(d, "II") for d in self.doses)
        return max(ends) if any(_number(dose, "II") for dose in self.doses) else None


def read_regimens(regimens: Regimens) -> list[Regimen]:
    if isinstance(regimens, Mapping):
        named = [(str(name), text) for name, text in regimens.items()]
    else:
        texts = (
            list(regimens) if isinstance(regimens, Iterable) and not isinstance(regimens, str) else [regimens]
        )
        named = [str(text).rpartition(":")[::2] for text in texts]
    read = [_regimen(name.strip() or str(text).strip(), str(text)) for name, text in named]
    if len({regimen.name for regimen in read}) < max(len(read), 1):
        raise InputError("each regimen needs a name of its own", _FORM)
    return read


def read_times(times: Times) -> Floats:
    """Numbers, or text such as `0:24:0.5,36,48`, where a range is first:last:step."""
    try:
        parts = (
            [_range(*map(float, part.split(":"))) for part in times.split(",")]
            if isinstance(times, str)
            else [times]
        )
        found = np.unique(np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts]))
    except (TypeError, ValueError):
        found = np.array([])
    if not (len(found) and np.isfinite(found).all()):
        remedy = f"Give up to {_MOST_TIMES:,} numbers, or ranges first:last:step, as in 0:24:0.5,36,48."
        raise InputError(f"the times are {times!r}", remedy)
    return found


def default_times(regimens: Sequence[Regimen], fitted_span: float) -> Floats:
    """To the end of the last dosing interval, or else for as long after the last dose as the data go on."""
    lasts = (max((_number(dose, "TIME") for dose in r.doses), default=0.0) for r in regimens)
    end = max(r.end or last + fitted_span for r, last in zip(regimens, lasts, strict=True))
    steps = np.clip(_STEPS_A_DOSE * max(r.n_doses for r in regimens), _LEAST_STEPS, _MOST_STEPS)
    return np.linspace(0, end, int(steps) + 1)


def records_of(
    regimen: Regimen, subjects: pd.DataFrame, times: Floats, usual: Mapping[str, float]
) -> pd.DataFrame:
    """For each row of `subjects`, its doses and then its observations, in the order of time.

    `usual` has the items that a dose record takes if the regimen leaves them out.
    """
    subjects = subjects.assign(**{name: value.of(subjects) for name, value in regimen.covariates.items()})
    parts = []
    for dose in regimen.doses:
        items = {name: value.of(subjects) for name, value in dose.items()}
        if "DURATION" in items:
            items["RATE"] = items["AMT"] / items.pop("DURATION")
        parts.append(subjects.assign(**{"TIME": 0.0, "EVID": 1, **usual, **items}))
    observed = subjects.loc[subjects.index.repeat(len(times))].assign(TIME=np.tile(times, len(subjects)))
    records = pd.concat([*parts, observed], ignore_index=True)
    return records.sort_values(["ID", "TIME"], kind="stable", ignore_index=True)


def _regimen(name: str, text: str) -> Regimen:
    doses, covariates = [], dict[str, Value]()
    compact = re.sub(r"\s*([=*])\s*", r"\1", text.upper())
    for part in re.split(r"\+(?=\s*[A-Z])", compact):
        settings = [_setting(word, text) for word in part.replace(",", " ").split()]
        if len(dict(settings)) < max(len(settings), 1):
            raise InputError(f"the regimen {text!r} is empty or gives an item twice", _FORM)
        covariates |= {item: value for item, value in settings if item not in _DOSE_WORDS}
        if dose := {item: value for item, value in settings if item in _DOSE_WORDS}:
            _check_dose(dose, text)
            doses.append(dose)
    return Regimen(name, tuple(doses), covariates)


def _setting(word: str, text: str) -> tuple[str, Value]:
    found = _SETTING.fullmatch(word)
    try:
        if found and math.isfinite(number := float(found[2])):
            return found[1], Value(number, found[3])
    except ValueError:
        pass
    raise InputError(f"{word} in the regimen {text!r} is not an item with a number", _FORM)


def _check_dose(dose: Mapping[str, Value], text: str) -> None:
    if "AMT" not in dose:
        cause = "has a dose without an AMT"
    elif _number(dose, "II") and not ("ADDL" in dose or _number(dose, "SS")):
        cause = "has an II, but neither ADDL for more doses nor SS=1 for steady state"
    elif "DURATION" in dose and ("RATE" in dose or _number(dose, "DURATION") <= 0):
        cause = "needs either a RATE or a positive DURATION"
    elif any(dose[item].per for item in ("TIME", "CMT", "SS", "II", "ADDL") if item in dose):
        cause = "can scale only AMT, RATE and DURATION by a covariate"
    else:
        return
    raise InputError(f"the regimen {text!r} {cause}", _FORM)


def _number(dose: Mapping[str, Value], item: str) -> float:
    return dose[item].number if item in dose else 0.0


def _range(first: float, last: float | None = None, step: float = 1.0) -> Floats:
    if last is None:
        return np.array([first])
    if not (step > 0 and 0 <= (last - first) / step <= _MOST_TIMES):
        raise ValueError(step)
    count = math.floor((last - first) / step + 1e-9)  # so that 0:0.3:0.1 reaches 0.3
    return np.round(first + step * np.arange(count + 1), 12)
