"""How often a fit from rough initial values reaches the objective of the control file's own.

python benchmarks/rough_starts.py STARTS FILE.ctl...

Each theta is multiplied by its own factor between 1/5 and 5, within its bounds. Times are CPU seconds.
"""

import sys
from collections import Counter
from time import process_time

import numpy as np

from nlmestep import EstStep, InitStep, InputError

REACHED = 0.1  # in −2 log L


def rough(parameters, seed):
    rng, values = np.random.default_rng(seed), {}
    for item in parameters.items:
        if item.name.startswith("THETA") and not item.fixed:
            tries = item.initial * 5 ** rng.uniform(-1, 1, 50)
            values[item.name] = next((v for v in tries if item.lower < v < item.upper), item.initial)
    return values


def whole_fit(file, init=None, **options):
    began = process_time()
    return EstStep(InitStep(file, init=init, threads=1), **options), process_time() - began


if __name__ == "__main__":
    counts, costs = Counter(), []
    for file in sys.argv[2:]:
        own, first = whole_fit(file, starts=1)
        once, checked = whole_fit(file, starts=1)[1], whole_fit(file)[1]  # neither compiles again
        costs.append(1 + max(checked - once, 0) / first)
        for seed in range(100, 100 + int(sys.argv[1])):
            try:
                fit = whole_fit(file, rough(own.model.parameters, seed))[0]
            except InputError:
                counts["refused at the start"] += 1
                continue
            is_told = not fit.converged or any(doubt.code == "rough-start" for doubt in fit.diagnostics)
            ending = "reached" if fit.ofv < own.ofv + REACHED else "missed, and told" if is_told else "missed"
            counts[ending] += 1
            if ending != "reached":
                print(f"{file}, seed {seed}: {ending}, by {fit.ofv - own.ofv:.1f}", flush=True)
    print(dict(counts))
    print(f"Cost from a file's own values: median {np.median(costs):.2f}, most {max(costs):.1f}.")
