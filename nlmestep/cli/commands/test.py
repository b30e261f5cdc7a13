"""`nlmestep test`: Wald, likelihood-ratio and score tests."""

from argparse import Namespace

from nlmestep.analyses.hypotheses.hypothesis_test import hypothesis_test
from nlmestep.analyses.shared.formulas import parse_equations
from nlmestep.cli.analysis import Analysis
from nlmestep.cli.job import Job
from nlmestep.cli.status import Status
from nlmestep.report.text import frame_text
from nlmestep.steps.est import EstStep


def execute(arguments: Namespace) -> Status:
    job = Job.read(arguments.file, arguments)
    unfitted = EstStep(job.problem, maxeval=0)
    for hypothesis in arguments.hypotheses:  # a slip of the pen should not cost a fit
        parse_equations(hypothesis, unfitted)
    analysis = Analysis.of(job)
    test = hypothesis_test(analysis.covariance(), arguments.hypotheses)
    content = {
        "hypotheses": test.hypotheses,
        **test.table.to_dict("index"),
        "matrix": test.matrix,
        "restricted_ofv": test.restricted_ofv,
        "restricted_estimates": None if test.restricted is None else test.restricted.to_dict(),
    }
    titles = {"wald": f"Wald ({test.matrix})", "lr": "Likelihood ratio", "lm": "Score"}
    statistic = "F" if "residual_df" in test.table else "chi-squared"
    table = test.table.rename(index=titles, columns={"statistic": statistic}).rename_axis("Test")
    text = f"Hypothesis: {' and '.join(test.hypotheses)}\n{frame_text(table)}"
    return analysis.conclude(content, text, test.diagnostics)
