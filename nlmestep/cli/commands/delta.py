"""`nlmestep delta`: standard errors and Wald intervals of expressions in the parameters."""

import re
from argparse import Namespace

from nlmestep.analyses.hypotheses.delta_method import delta_method
from nlmestep.analyses.shared.formulas import parse_formula
from nlmestep.base.errors import InputError
from nlmestep.cli.analysis import Analysis
from nlmestep.cli.job import Job
from nlmestep.cli.status import Status
from nlmestep.covariance.of_draws import covariance_of_draws
from nlmestep.report.text import frame_text
from nlmestep.steps.est import EstStep

_NAMED = re.compile(r"\s*(\w+)\s*=(?!~)(.*)", re.DOTALL)  # f=~x is the name of a loading


def execute(arguments: Namespace) -> Status:
    job = Job.read(arguments.file, arguments)
    named = dict(map(_named, arguments.expressions))
    if len(named) < len(arguments.expressions):
        raise InputError("two expressions have the same name", "Give each its own.")
    unfitted = EstStep(job.problem, maxeval=0)
    for expression in named.values():  # a slip of the pen should not cost a fit
        parse_formula(expression, unfitted)
    analysis = Analysis.of(job)
    covariance = covariance_of_draws(analysis.fit) if analysis.fit.posterior else analysis.covariance()
    found = delta_method(covariance, named, level=arguments.level)
    content = {
        "expressions": named,
        "level": found.level,
        "matrix": covariance.matrix,
        "derived": found.table.to_dict("index"),
    }
    title = f"Delta method ({covariance.matrix}), with {100 * found.level:g}% intervals"
    if analysis.fit.posterior:
        title = f"Posterior means and SDs from the draws, with central {100 * found.level:g}% intervals"
    return analysis.conclude(content, f"{title}\n{frame_text(found.table)}", found.diagnostics)


def _named(text: str) -> tuple[str, str]:
    match = _NAMED.fullmatch(text)
    return (match[1], match[2].strip()) if match else (text, text)
