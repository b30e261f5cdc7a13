"""Fits generated structural equation models here and in lavaan, and counts the figures that differ.

    python benchmarks/sem_agreement.py [--models 200] [--first 0] [--keep FOLDER]

The models mix estimators, groups, covariates, clusters, missing values, constraints and shorthand, on skewed
data that they do not quite fit. Needs Rscript with lavaan and jsonlite; all its fits share one process.
`--keep` stores lavaan's figures in a folder, and uses those that are there.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tabulate import tabulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.generated_sem import differences, generated, lavaan_figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.models)
    cases = {seed: generated(seed) for seed in seeds}
    with tempfile.TemporaryDirectory() as scratch:
        theirs = lavaan_figures(cases, arguments.keep or Path(scratch))
    counts: dict[str, Counter[str]] = {}
    for seed, case in cases.items():
        count = counts.setdefault(case.method, Counter())
        count["Models"] += 1
        if "error" in theirs[seed]:
            count["lavaan fails"] += 1
            print(seed, case.title, "lavaan:", theirs[seed]["error"])
            continue
        verdict, compared, found = differences(case, theirs[seed])
        count[verdict] += 1
        count["Figures"] += compared
        if verdict != "Agree":
            print(seed, case.title, verdict, f"{len(found)} differ:", *found[:4], sep="\n    ")
    headers = ["Models", "Agree", "Differ", "Lower here", "Higher here", "lavaan fails", "Figures"]
    rows = [[method, *(count[name] for name in headers)] for method, count in counts.items()]
    print(tabulate(rows, ["Method", *headers]))
    return int(any(count["Differ"] or count["Higher here"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
