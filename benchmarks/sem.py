"""Times a fit with its standard errors against lavaan and semopy, from data already in memory.

    python benchmarks/sem.py [--semopy PYTHON] [--repeats 3] [--rounds 6] [--only MODEL] [--against PROGRAM]

Needs Rscript with lavaan, and a Python with semopy. In each round a program runs once unmeasured and then
`repeats` times, and the least CPU time counts. Rounds take turns, so that a slow minute of the machine
does not fall on one program. Set OPENBLAS_NUM_THREADS=1 to compare single cores.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

from nlmestep import RAM, CovStep, EstStep, InitStep

DEMOCRACY = """
ind60 =~ x1 + x2 + x3
dem60 =~ y1 + y2 + y3 + y4
dem65 =~ y5 + y6 + y7 + y8
dem60 ~ ind60
dem65 ~ ind60 + dem60
y1 ~~ y5
y2 ~~ y4 + y6
y3 ~~ y7
y4 ~~ y8
y6 ~~ y8
"""

# Each takes the model's file, the data's file, the matrix and the repeats. It prints its least time
# and the standard error of the loading of x2, to show that the same thing was computed.
LAVAAN = """
suppressMessages(library(lavaan))
given <- commandArgs(TRUE)
syntax <- paste(readLines(given[1]), collapse = "\\n")
data <- read.csv(given[2])
run <- function() {
  if (given[3] == "WLSMV") sem(syntax, data, ordered = TRUE, estimator = "WLSMV")
  else if (given[3] == "RSR") sem(syntax, data, se = "robust.huber.white", information = "observed")
  else sem(syntax, data)
}
table <- parTable(run())
seconds <- replicate(as.integer(given[4]), sum(system.time(run())[1:2]))
cat(min(seconds), table$se[table$op == "=~" & table$rhs == "x2"])
"""
SEMOPY = """
import pathlib, sys, time, pandas, semopy
syntax, data = pathlib.Path(sys.argv[1]).read_text(), pandas.read_csv(sys.argv[2])
def run():
    began = time.process_time()
    model = semopy.Model(syntax)
    model.fit(data)
    table = model.inspect(information="expected")
    return time.process_time() - began, table
table = run()[1].query("lval == 'x2' and op == '~'")
print(min(run()[0] for _ in range(int(sys.argv[4]))), table["Std. Err"].iloc[0])
"""


def ten_factors() -> tuple[str, pd.DataFrame]:
    """60 indicators of 10 correlated factors in 5,000 rows."""
    random = np.random.default_rng(60)
    factors = random.multivariate_normal(np.zeros(10), 0.3 + 0.7 * np.eye(10), size=5000)
    scores = np.repeat(factors, 6, axis=1) * random.uniform(0.6, 1.2, 60) + random.normal(size=(5000, 60))
    names = [f"x{number}" for number in range(1, 61)]
    syntax = "".join(f"f{k} =~ {' + '.join(names[6 * k : 6 * k + 6])}\n" for k in range(10))
    return syntax, pd.DataFrame(scores, columns=names)


def thirty_items() -> tuple[str, pd.DataFrame]:
    """30 ratings from 1 to 5, of 5 of those factors."""
    syntax, scores = ten_factors()
    ratings = scores.iloc[:, :30].apply(lambda column: 1 + np.searchsorted([-1.6, -0.5, 0.4, 1.4], column))
    return "".join(syntax.splitlines(keepends=True)[:5]), ratings


def ours(syntax: str, data: pd.DataFrame, matrix: str, repeats: int) -> tuple[float, float]:
    seconds = []
    for _ in range(repeats + 1):
        began = time.process_time()
        ordinal = matrix == "WLSMV"
        fit = EstStep(InitStep(RAM(syntax, data, ordered=ordinal)))
        errors = CovStep(fit, matrix=None if ordinal else matrix).se
        seconds.append(time.process_time() - began)
    return min(seconds[1:]), errors[errors.index.str.endswith("=~x2")].iloc[0]


def theirs(program: str, code: str, syntax: str, data: pd.DataFrame, *options: object) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        script, model, rows = (Path(folder, name) for name in ("script", "model.txt", "data.csv"))
        script.write_text(code)
        model.write_text(syntax)
        data.to_csv(rows, index=False)
        seconds, error = subprocess.check_output([program, script, model, rows, *map(str, options)]).split()
    return float(seconds), float(error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--semopy", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--only", choices=["democracy", "10 factors", "30 items"], metavar="MODEL")
    parser.add_argument("--against", choices=["lavaan", "semopy"], metavar="PROGRAM")
    arguments = parser.parse_args()
    democracy = pd.read_csv(Path(__file__).parents[1] / "data" / "democracy.csv")
    lavaan, semopy = ("Rscript", LAVAAN), (arguments.semopy, SEMOPY)
    rivals = [("EXPECTED", "lavaan", lavaan), ("EXPECTED", "semopy", semopy), ("RSR", "lavaan", lavaan)]
    rows = []
    models = {"democracy": (DEMOCRACY, democracy), "10 factors": ten_factors(), "30 items": thirty_items()}
    for title, (syntax, data) in models.items():
        for matrix, rival, program in [("WLSMV", "lavaan", lavaan)] if title == "30 items" else rivals:
            if arguments.only not in (None, title) or arguments.against not in (None, rival):
                continue
            work = (syntax, data, matrix, arguments.repeats)
            rounds = [(ours(*work), theirs(*program, *work)) for _ in range(arguments.rounds)]
            (own, own_error), (other, error) = map(min, zip(*rounds, strict=True))
            rows.append([title, matrix, rival, own, other, other / own, own_error, error])
    headers = ["Model", "Errors", "Against", "Our s", "Their s", "Ratio", "Our SE", "Their SE"]
    print(tabulate(rows, headers, floatfmt=["", "", "", ".3f", ".3f", ".1f", ".5f", ".5f"]))


if __name__ == "__main__":
    main()
