"""One control file on its way from the command line to its results folder."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from nlmestep import __version__
from nlmestep.base.errors import InputError, Location
from nlmestep.cli.interrupts import on_interrupt
from nlmestep.cli.pipeline import Plan, solve
from nlmestep.cli.progress import Watcher, passing_line
from nlmestep.cli.status import show
from nlmestep.control import read_control
from nlmestep.covariance.step import check_matrix
from nlmestep.report.run_files import copy_of_control, planned_names, run_files
from nlmestep.report.summary import summary_text
from nlmestep.steps.init import InitStep
from nlmestep.steps.results import Fit, Problem
from nlmestep.store.folder import ResultsFolder
from nlmestep.store.outcome import Outcome
from nlmestep.store.provenance import Overrides, data_files, identity, provenance
from nlmestep.store.starting_values import left_out, starting_values, with_etas_beside
from nlmestep.store.stored_fit import has_objective, read_record, restore


@dataclass(frozen=True)
class Job:
    problem: Problem
    folder: ResultsFolder
    inputs: dict[str, Any]  # their provenance
    arguments: Namespace

    @classmethod
    def read(cls, file: Path, arguments: Namespace) -> Job:
        """Read and compile a control file under the command line's options. Nothing is written."""
        with passing_line(f"Reading and compiling {file.name}", arguments.quiet):
            problem, overrides = _problem(file, arguments)
        path = arguments.out or Path(f"{file.stem}_results")
        inputs = (file, *problem.spec.included, *data_files(problem.spec))
        folder = ResultsFolder(path, file.stem, inputs, arguments.force)
        job = cls(problem, folder, provenance(problem.spec, overrides), arguments)
        # What would be refused after the fit is refused now.
        planned_names(problem.spec, folder)
        if job.plan.covariance and problem.spec.steps:
            check_matrix(problem, arguments.matrix)
        return job

    @property
    def plan(self) -> Plan:
        asked = bool(self.problem.spec.covariance or self.arguments.matrix)
        return Plan(self.problem, asked and not self.arguments.no_cov, self.arguments.matrix)

    @property
    def names(self) -> list[str]:
        return planned_names(self.problem.spec, self.folder)

    def say(self, text: str) -> None:
        if not self.arguments.quiet:
            show(text)

    def run(self) -> Outcome:
        """Solve the problem in this process, save the results and show their summary."""
        self.folder.check(self.names)
        watcher = Watcher(self.problem.model, self.folder, self.arguments.quiet)
        outcome = None
        try:
            with on_interrupt(lambda: self.save_interrupted(watcher.restart())):
                outcome = solve(self.plan, watcher)
                remark = self.save(outcome)
        except Exception as error:
            if outcome or not isinstance(error, InputError):  # the input was good, so the search is of use
                watcher.save()
            raise
        finally:
            if outcome:  # what cannot be written should at least be seen
                self.say(summary_text(outcome))
        self.say(f"\n{remark}")
        return outcome

    def save(self, outcome: Outcome) -> str:
        """Put the results in the folder, and tell where they are."""
        files = run_files(outcome, self.folder, self.inputs, self._options())
        unasked = self.arguments.command != "run"  # so the user may not expect the stored run to go
        fit_id, stale = identity(self.inputs, outcome.fit), self._corrects_stored(outcome.fit)
        previous = self.folder.replace_run(files, fit_id, keep=unasked, stale=stale)
        why = ", because another release had stored another objective for this model" * stale
        return f"Results are in {self.folder.path}{_moved(previous)}{why if previous else ''}"

    def _corrects_stored(self, fit: Fit | None) -> bool:
        """Whether another release stored another objective for these inputs, which no run can bring back.

        The estimates may well be the same, as they are after an evaluation alone.
        """
        with suppress(InputError):  # a record of a later format is replaced like any other
            record = read_record(self.folder.record)
            if fit and record and record["inputs"] == self.inputs and record["version"] != __version__:
                return not has_objective(fit, record["ofv"])
        return False

    def save_interrupted(self, restart: Iterable[str] | None) -> None:
        """Leave the best point so far as the run's .ext file."""
        if restart:
            name = f"{self.folder.stem}.ext"
            files = {name: restart, **copy_of_control(self.problem.spec, self.folder)}
            previous = self.folder.replace_run(files, None)
            advice = f"Go on from the best point with --init {self.folder.path / name}"
            show(advice + _moved(previous), sys.stderr)

    def fit(self) -> Fit:
        """The stored fit if its inputs are unchanged and its objective is reproduced, else a new one."""
        if not self.problem.spec.steps:
            remedy = "Add an $ESTIMATION record, or take the initial values as they are with --maxeval 0."
            if self.problem.spec.simulation and self.problem.spec.simulation.only:
                remedy = "Remove ONLYSIMULATION, or give the control file of the fit."
            raise InputError("nothing is estimated here", remedy, self.problem.spec.where)
        record = read_record(self.folder.record)
        if record and record["inputs"] == self.inputs:
            stored = f"the fit in {self.folder.path}"
            stored += f", which release {record['version']} made" * (record["version"] != __version__)
            try:
                fit = restore(self.problem, record)
                if has_objective(fit, record["ofv"]):
                    self.say(f"Using {stored}")
                    return fit
                reason = f"its objective was {record['ofv']:.10g} and is now {fit.ofv:.10g}"
            except InputError as error:
                reason = error.cause
            self.say(f"Not using {stored}: {reason}. The model is run again.")
        fresh = self.run().fit
        assert fresh is not None
        return fresh

    def _options(self) -> str:
        given = {
            name: getattr(self.arguments, name)
            for name in ("init", "method", "maxeval", "optimizer", "matrix")
        }
        words = [
            f"--{name} {getattr(value, 'name', value)}" for name, value in given.items() if value is not None
        ]
        return " ".join(words + ["--no-cov"] * self.arguments.no_cov)


def _problem(file: Path, arguments: Namespace) -> tuple[Problem, Overrides]:
    if file.is_dir():
        remedy = "Give the control file, and name its results folder with --out."
        raise InputError("this is a folder", remedy, Location(str(file)))
    began, spec, source = perf_counter(), read_control(file), arguments.init
    init = starting_values(source, spec) if source else None
    if source and arguments.maxeval == 0:
        spec = with_etas_beside(source, spec)
    overrides = Overrides(init, arguments.method, arguments.maxeval, arguments.optimizer)
    try:
        problem = InitStep(spec, threads=arguments.threads, **asdict(overrides))
    except InputError as error:
        if source and not error.where:  # the control file's own faults have a place
            raise InputError(f"with --init {source}, {error.cause}", error.remedy) from None
        raise
    missing = () if init is None else left_out(init, problem.model.parameters, source)
    diagnostics = problem.diagnostics + missing
    return replace(problem, diagnostics=diagnostics, seconds=perf_counter() - began), overrides


def _moved(previous: Path | None) -> str:
    return f"\nThe earlier run's were moved to {previous}" if previous else ""
