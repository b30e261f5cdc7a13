"""Prints the tables of docs/performance.md: each speed target beside what this machine measures.

    python benchmarks/speed.py [--repeats 3] [--only WORD ...] [--cases PATH/check-cases]

Needs Rscript with nlme. Every time is the least of `repeats` fresh processes. The groups threads, listings
and startup take wall time and need an idle machine; the others take CPU time.
"""

import argparse
import hashlib
import json
import os
import re
import shlex
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from time import perf_counter

import numpy as np
import workloads
from tabulate import tabulate

HERE = Path(__file__).parent
ONE_CORE = os.environ | dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
ONE_CORE.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode


def output_of(*command, check=True):
    words = [str(word) for word in command]
    return subprocess.run(words, env=ONE_CORE, check=check, stdout=subprocess.PIPE, text=True).stdout


def at_least(work, measured, target, detail):
    return [work, f"≥ {target:g}", f"{measured:.3g}", "yes" if measured >= target else "**no**", detail]


def at_most(work, measured, target, detail):
    return [work, f"≤ {target:g}", f"{measured:.3g}", "yes" if measured <= target else "**no**", detail]


def ratio(slow, fast, key="seconds", unit="s"):
    return slow[key] / fast[key], f"{slow[key]:.3g} {unit} against {fast[key]:.3g} {unit}"


def ratio_at_most(work, target, slow, fast, *what):
    measured, detail = ratio(slow, fast, *what)
    return at_most(work, measured, target, detail)


def gain_of_two_threads(data):
    """The time of one task that shares nothing, and what a second thread gains on a run of such pairs."""

    def timed(mapper):
        began = perf_counter()
        for _ in range(pairs):
            list(mapper(hashlib.sha256, (data, data)))
        return perf_counter() - began

    pairs = 2 * 10**9 // len(data)
    with ThreadPoolExecutor(2) as pool:
        one, two = timed(map), timed(pool.map)
    return one / pairs / 2, one / two


class Bench:
    """Each method in GROUPS yields rows of the table."""

    GROUPS = ("nlme", "ode", "scaling", "threads", "listings", "compiling", "startup", "bootstrap", "kernels")

    def __init__(self, folder, repeats, cases):
        self.folder, self.repeats, self.cases = folder, repeats, cases
        self.oral = cache(self._oral)

    def best(self, work, file, threads=1):
        command = (sys.executable, HERE / "measure.py", work, file, threads)
        return min((json.loads(output_of(*command)) for _ in range(self.repeats)), key=lambda r: r["seconds"])

    def _oral(self, form, subjects, samples=8):
        return self.best("fit", workloads.oral(self.folder, form, subjects, samples))

    def nlme(self):
        ours, data = self.oral("pred", 1000), self.folder / "pred_1000x8.csv"
        runs = (output_of("Rscript", HERE / "nlme.R", data).split() for _ in range(self.repeats))
        seconds, *thetas = min([float(word) for word in run] for run in runs)
        np.testing.assert_allclose(ours["thetas"], thetas, rtol=0.03)  # both fitted the same model
        measured, detail = ratio({"seconds": seconds}, ours)
        yield at_least("R's nlme ÷ `$PRED`, 1,000 subjects × 8 samples", measured, 15, detail)
        yield ratio_at_most("ADVAN2 ÷ `$PRED`", 1.5, self.oral("advan2", 1000), ours)

    def ode(self):
        closed = self.oral("advan2", 1000)
        yield ratio_at_most("The same model in `$DES` ÷ ADVAN2", 10, self.oral("ode", 1000), closed)
        yield ratio_at_most("The same, kept on the ODE solver", 10, self.oral("solver", 1000), closed)

    def scaling(self):
        for work, large, small in [
            ("10,000 ÷ 1,000 subjects", (10_000,), (1000,)),
            ("100,000 ÷ 10,000 subjects", (100_000,), (10_000,)),
            ("80 ÷ 8 samples each", (1000, 80), (1000,)),
            ("800 ÷ 80 samples each", (1000, 800), (1000, 80)),
        ]:
            pair = self.oral("pred", *large), self.oral("pred", *small)
            yield ratio_at_most(f"{work}, time", 12, *pair)
            yield ratio_at_most(f"{work}, memory", 12, *pair, "gigabytes", "GB")
        yield at_most("Peak memory at 100,000 subjects, GB", self.oral("pred", 100_000)["gigabytes"], 2, "")

    def threads(self):
        for form, title in [("pred", "`$PRED`"), ("solver", "ODE solver")]:
            file = workloads.oral(self.folder, form, 10_000)
            one, two = (self.best("threads", file, threads) for threads in (1, 2))
            assert one["bits"] == two["bits"], "the number of threads changed a result"
            measured, detail = ratio(one, two)
            yield at_least(
                f"One thread ÷ two, 10,000 subjects, {title}", measured, 1.6, f"{detail}, same bits"
            )
        burst, gain = gain_of_two_threads(bytes(5 * 10**6))
        yield [
            f"The machine's own gain, in bursts of {1000 * burst:.0f} ms",
            "",
            f"{gain:.3g}",
            "",
            "SHA-256",
        ]

    def listings(self):
        if not self.cases:
            return
        one_thread = "import sys, nlmestep.cli as c; sys.argv += ['--threads', '1']; sys.exit(c.main())"
        program = shlex.join([sys.executable, "-c", one_thread])
        text = output_of(self.cases, "--only", ":fit", "--program", program, check=False)
        found = re.findall(r"(\S+):fit\S* +([\d.]+) s in process, ([\d.]+) s in NONMEM", text)
        ratios = {case: float(theirs) / float(ours) for case, ours, theirs in found}
        mean, least = statistics.geometric_mean(ratios.values()), min(ratios, key=ratios.get)
        detail = f"{len(ratios)} runs; NONMEM ran on other machines"
        yield at_least("NONMEM's listing ÷ ours, geometric mean", mean, 30, detail)
        yield at_least("The least of those ratios", ratios[least], 3, least)

    def compiling(self):
        for work, write, target in [
            ("two compartments, 5 etas", workloads.two_compartments, 0.5),
            ("15 ODEs, 15 etas", workloads.saturable_chain, 5),
        ]:
            yield at_most(
                f"Compiling {work}, s", self.best("compile", write(self.folder))["seconds"], target, ""
            )

    def startup(self):
        def timed(*arguments):
            began = perf_counter()
            output_of(sys.executable, *arguments)
            return perf_counter() - began

        run = ("-m", "nlmestep", "run", HERE.parent / "controlfiles/theo_fo.ctl", "--quiet", "--out")
        pairs = [
            (timed(*run, self.folder / f"theo{i}"), timed("-c", "import numpy, pandas, scipy.optimize"))
            for i in range(3 * self.repeats)
        ]
        ours, imports = ({"seconds": min(times)} for times in zip(*pairs, strict=True))
        yield ratio_at_most("A whole theophylline run ÷ importing NumPy, pandas, SciPy", 1.3, ours, imports)

    def bootstrap(self):
        run = self.best("bootstrap", workloads.oral(self.folder, "pred", 200))
        yield ratio_at_most(
            "200 bootstrap replicates ÷ one fit, 200 subjects", 100, {"seconds": run["bootstrap"]}, run
        )

    def kernels(self):
        run = self.oral("pred", 10_000)
        share = 100 * run["kernels"] / run["seconds"]
        yield at_least("Share in the kernels at 10,000 subjects, %", share, 60, "")

    def profile(self):
        """Rows of the second table: where the time goes."""
        for title, *work in [
            ("`$PRED`, 1,000 subjects", "pred", 1000),
            ("`$PRED`, 10,000", "pred", 10_000),
            ("`$PRED`, 100,000", "pred", 100_000),
            ("ODE solver, 1,000", "solver", 1000),
        ]:
            run = self.oral(*work)
            rest = run["seconds"] - run["kernels"] - run["compiling"]
            parts = (run["kernels"], run["compiling"], rest, *run["stages"])
            yield [title, f"{run['seconds']:.2f}", *(f"{part / run['seconds']:.0%}" for part in parts)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=Bench.GROUPS, default=Bench.GROUPS)
    parser.add_argument("--cases", type=Path, help="the program that runs the reference cases")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.repeats, arguments.cases)
        rows = [row for group in arguments.only for row in getattr(bench, group)()]
        shares = list(bench.profile()) if "kernels" in arguments.only else []
    print(tabulate(rows, ["Work", "Target", "Measured", "Met", "Detail"], "github", disable_numparse=True))
    if shares:
        headers = ["Fit", "Seconds", "Kernels", "Compiling", "The rest", "InitStep", "EstStep", "CovStep"]
        print("", tabulate(shares, headers, "github", disable_numparse=True), sep="\n")


if __name__ == "__main__":
    main()
