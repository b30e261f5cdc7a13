"""Prints the table on the exact likelihood in docs/performance.md.

    python benchmarks/exact.py [--repeats 3]

Needs Rscript with lme4. Every time is the least CPU time of `repeats` fresh processes on one thread. It
covers reading, compiling, estimation and the covariance step.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from time import process_time

import workloads
from speed import HERE, output_of
from tabulate import tabulate


def fit(file, method):
    from nlmestep import CovStep, EstStep, InitStep

    began = process_time()
    found = CovStep(EstStep(InitStep(file, method=method, threads=1)))
    assert found.fit.converged and found.se.notna().all()
    print(process_time() - began, found.fit.point.x[0])


def least(repeats, *command):
    """The seconds, and the first theta."""
    return min(tuple(map(float, output_of(*command).split())) for _ in range(repeats))


def row(work, slow, fast):
    assert abs(slow[1] / fast[1] - 1) < 0.03, "the two fits disagree"
    return [work, f"{slow[0] / fast[0]:.3g}", f"{slow[0]:.3g} s against {fast[0]:.3g} s"]


def main(repeats):
    def ours(file, method):
        return least(repeats, sys.executable, __file__, "--fit", file, method)

    with tempfile.TemporaryDirectory() as folder:
        oral = workloads.oral(Path(folder), "pred", 1000)
        rows = [row("Exact ÷ FOCEI, 1,000 subjects and 3 etas", ours(oral, "exact"), ours(oral, "focei"))]
    lme4 = least(repeats, "Rscript", HERE / "lme4.R", HERE.parent / "data" / "toenail.csv")
    toenail = ours(HERE.parent / "controlfiles" / "toenail.ctl", "exact")
    rows.append(row("lme4 with `nAGQ=25` ÷ exact, toenail", lme4, toenail))
    print(tabulate(rows, ["Work", "Ratio", "Detail"], "github", disable_numparse=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--fit", nargs=2, metavar=("FILE", "METHOD"), help="one measurement")
    arguments = parser.parse_args()
    fit(*arguments.fit) if arguments.fit else main(arguments.repeats)
