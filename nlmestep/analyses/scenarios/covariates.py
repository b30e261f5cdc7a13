"""What regimens take from the fitted data: the subjects' covariates, and the usual compartments."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from nlmestep.analyses.scenarios.regimens import Regimen
from nlmestep.base.errors import Diagnostic, InputError
from nlmestep.compiler.program import Program
from nlmestep.dataset.items import dose_rows, synonyms
from nlmestep.dataset.levels import level_of
from nlmestep.dataset.spec import DOSE_ITEMS
from nlmestep.simulation.design import needed_items
from nlmestep.simulation.likelihoods import Likelihoods

_NOT_COVARIATES = ("ID", "L1", "L2", "TIME", "DV", "MDV", "EVID", "CMT", "PCMT", *DOSE_ITEMS)


class Covariates:
    def __init__(self, program: Program, likelihoods: Likelihoods) -> None:
        self._program, data = program, program.data
        items = (*_NOT_COVARIATES, *(way.item for way in likelihoods.censorings))
        others = {name for item in items if item in data.columns for name in synonyms(data, item)}
        needed = needed_items(program)
        self.known = [name for name in data.columns if name not in others]
        self.needed = [name for name in self.known if name in needed]
        self._is_dose = dose_rows(data) & bool(program.system)
        self._is_observed = data.columns["MDV"] == 0

    def fitted(self, names: Collection[str]) -> pd.DataFrame:
        """A row for each subject, as at its first observation."""
        data, rows = self._program.data, self._program.first_observations
        for name in names:
            data.require(name, np.isin(np.arange(data.n_rows), rows))
        return pd.DataFrame({name: data.columns[name][rows] for name in names}, index=range(len(rows)))

    def checked(self, given: Mapping[str, float | str] | None) -> dict[str, float]:
        """Values that the user has set. CMT is the compartment to observe."""
        if not isinstance(given or {}, Mapping) or not all(
            isinstance(value, Real) or str(name).upper() in self._program.data.levels
            for name, value in (given or {}).items()
        ):
            raise InputError(f"the covariates are {given!r}", 'Give numbers by name, as in {"WT": 70}.')
        values = {
            str(name).upper(): self._number(str(name).upper(), value) for name, value in (given or {}).items()
        }
        self.require_known(values.keys() - ({"CMT"} if self._program.system else set()))
        return values

    def _number(self, name: str, value: float | str) -> float:
        if not isinstance(value, str):
            return float(value)
        levels = self._program.data.levels[name]
        if (number := levels.get(value, levels.get(level_of(value)))) is None:
            raise InputError(f"{name} is never {value!r}", f"Give one of {', '.join(levels)}.")
        return number

    def require_known(self, names: Collection[str]) -> None:
        for name in sorted(set(names) - {*self.known}):
            remedy = f"They are {', '.join(self.known)}." if self.known else "The data have none."
            raise InputError(f"there is no covariate {name}", remedy)

    def lacking(self, regimens: Sequence[Regimen], given: Collection[str]) -> list[str]:
        """The covariates that some regimen needs, and that nothing sets for it."""
        self.require_known({name for r in regimens for name in (*r.covariates, *r.scaled_by)})
        wanted = {name for r in regimens for name in {*self.needed} - r.covariates.keys() | r.scaled_by}
        return [name for name in self.known if name in wanted - {*given}]

    def doubts_about_taking(self, names: Sequence[str]) -> list[Diagnostic]:
        """Refuses to take from the fitted subjects what belongs to the regimen or to the endpoint."""
        program, data = self._program, self._program.data
        amounts = data.columns["AMT"][self._is_dose] if self._is_dose.any() else None
        for name in names:
            if amounts is not None and np.array_equal(data.columns[name][self._is_dose], amounts):
                cause = f"{name} is the dose in the fitted data, so it must follow the regimen"
                raise InputError(cause, f'Give it in each regimen, as in "AMT=100 {name}=100".')
            if name == "DVID" and np.ptp(data.columns[name][self._is_observed]):
                raise InputError("the model has several endpoints", "Choose one by setting DVID.")
        changing = ", ".join(name for name in names if program.column(name).by_subject is None)
        message = (
            f"These change within the fitted subjects, and are held at each one's first value: {changing}."
        )
        return [Diagnostic("covariate-held", f"{message} Set them, or give a design.")] if changing else []

    def doubts_about_setting(self, regimens: Sequence[Regimen], given: Collection[str]) -> list[Diagnostic]:
        used = {*self.needed, "CMT", "DVID", *(name for regimen in regimens for name in regimen.scaled_by)}
        used |= {other for name in self.needed for other in synonyms(self._program.data, name)}
        unread = ", ".join(
            sorted({*given, *(name for regimen in regimens for name in regimen.covariates)} - used)
        )
        message = f"The code does not read {unread}, so the values that were set change nothing."
        return [Diagnostic("covariate-unread", message)] if unread else []

    def usual_dose(self, regimens: Sequence[Regimen]) -> dict[str, float]:
        """CMT and a modelled RATE, where all the fitted doses agree on them."""
        doses = [dose for regimen in regimens for dose in regimen.doses]
        if not self._program.system and doses:
            cause = "this model has no $PK, so it takes no doses"
            raise InputError(cause, "Write a regimen as its covariates, as in DOSE=100.")
        compartments, rates = (self._values(item, self._is_dose) for item in ("CMT", "RATE"))
        if len(compartments) > 1 and not all("CMT" in dose for dose in doses):
            cause = f"the fitted data dose the compartments {_listed(compartments)}"
            raise InputError(cause, "Give each dose its CMT.")
        if (
            len(rates) > 1
            and min(rates) < 0
            and not all({"RATE", "DURATION"} & dose.keys() for dose in doses)
        ):
            raise InputError("some fitted doses have a modelled rate or duration", "Give each dose its RATE.")
        usual = {"CMT": compartments[0]} if compartments else {}
        return usual | ({"RATE": rates[0]} if len(rates) == 1 and rates[0] < 0 else {})

    def observed_compartment(self, given: Mapping[str, float]) -> dict[str, float]:
        """That of the fitted observations, among those with any DVID that is set."""
        data, rows = self._program.data, self._is_observed
        if "DVID" in given:
            rows = rows & (data.columns["DVID"] == given["DVID"])
        if "CMT" in given or not (seen := self._values("CMT", rows)):
            return {}
        if len(seen) > 1:
            raise InputError(
                f"the fitted data observe the compartments {_listed(seen)}", "Choose one by setting CMT."
            )
        return {"CMT": seen[0]}

    def _values(self, item: str, rows: np.ndarray) -> list[float]:
        columns = self._program.data.columns
        return np.unique(columns[item][rows]).tolist() if item in columns else []


def _listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
