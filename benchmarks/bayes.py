"""The least effective sample size per CPU second on theophylline, against JAGS. It needs R with rjags.

nlmestep is charged for a whole `nlmestep run` in a fresh process: start-up, compiling, warm-up and its files.
JAGS is charged only for compiling, warm-up and sampling. ArviZ gives the bulk effective sizes of both.
"""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from nlmestep import load_fit
from nlmestep.bayes.convergence import statistics_of

ROOT = Path(__file__).parents[1]
CHAINS = 4


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def with_nlmestep(draws: int, folder: Path) -> tuple[pd.DataFrame, float]:
    text = (ROOT / "controlfiles" / "theo_bayes.ctl").read_text().replace("$COVARIANCE", "")
    text = re.sub(r"NITER=\d+", f"NITER={draws}", text).replace("../data", str(ROOT / "data"))
    control, results = folder / f"theo{draws}.ctl", folder / f"results{draws}"
    control.write_text(text)
    command = [
        sys.executable,
        "-m",
        "nlmestep",
        "run",
        control,
        "--out",
        results,
        "--threads",
        "1",
        "--quiet",
    ]
    before = children_seconds()
    subprocess.run(command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    seconds = children_seconds() - before
    return load_fit(results).posterior.draws, seconds


def with_jags(draws: int, folder: Path) -> tuple[pd.DataFrame, float]:
    output = folder / "jags.csv"
    command = ["Rscript", ROOT / "benchmarks" / "bayes.R", ROOT / "data" / "theo.csv", str(draws), output]
    seconds = float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)
    names = {f"theta[{i}]": f"THETA{i}" for i in (1, 2, 3)} | {"sigma": "SIGMA(1,1)"}
    names |= {f"omega[{i},{j}]": f"OMEGA({i},{j})" for i in (1, 2, 3) for j in range(1, i + 1)}
    return pd.read_csv(output)[list(names)].rename(columns=names), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, nargs="+", default=[4000, 10_000, 40_000])
    parser.add_argument("--jags-draws", type=int, default=100_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        runs = [("JAGS", *with_jags(arguments.jags_draws, Path(folder)))]
        runs += [("nlmestep", *with_nlmestep(draws, Path(folder))) for draws in arguments.draws]
    rows, reference = [], runs[0][1]
    for program, draws, seconds in runs:
        least = statistics_of(draws.to_numpy().reshape(CHAINS, -1, draws.shape[1]))[:, 0].min()
        distance = np.max(abs(draws.median() - reference.median()) / reference.std())
        rows.append((program, len(draws), seconds, least, least / seconds, distance))
    table = pd.DataFrame(rows, columns=["program", "draws", "CPU s", "least ESS", "ESS/s", "medians, in SDs"])
    print(table.assign(ratio=table["ESS/s"] / table["ESS/s"][0]).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
