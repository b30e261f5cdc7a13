"""What the further starts for the etas find, and what they cost.

python benchmarks/modes.py [SUBJECTS]
"""

import sys
from dataclasses import replace
from time import process_time
from unittest.mock import patch

import numpy as np
import pandas as pd

from nlmestep import CovStep, EstStep, InitStep
from nlmestep.control import parse_control
from nlmestep.models.mixed.mode_starts import DISTINCT, Searches
from nlmestep.models.mixed.objective import inner_objective

# The routine, each parameter's typical value and variance, and the central volume.
ONE = {"CL": (4, 0.1), "V": (70, 0.08), "KA": (1, 0.12)}
TWO = {"CL": (4, 0.1), "V2": (70, 0.08), "Q": (4.5, 0.2), "V3": (48, 0.1), "KA": (1, 0.12)}
MODELS = {
    "One compartment": ("ADVAN2", ONE, "V"),
    "Two compartments": ("ADVAN4", TWO, "V2"),
    "One, with a lag": ("ADVAN2", ONE | {"ALAG1": (0.3, 0.2)}, "V"),
}
RICH = [0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 24, 36, 48, 72]
# The times, a factor on the variances, and the correlation of the first two etas.
DESIGNS = [(RICH, 1, 0), (RICH, 3, 0), (RICH, 2, 0.7), ([0.5, 2, 8, 24, 72], 2, 0)]
RANDOM_STARTS = 30


def problem_of(model, design, subjects, seed):
    """On data simulated from the model itself."""
    (routine, parameters, volume), (times, factor, correlation) = MODELS[model], design
    first, second, *others = (factor * variance for _, variance in parameters.values())
    covariance = correlation * np.sqrt(first * second)
    omega = f"BLOCK(2) {first} {covariance} {second}" if correlation else f"{first} {second}"
    code = "".join(f"{name} = THETA({n})*EXP(ETA({n}))\n" for n, name in enumerate(parameters, 1))
    additive = "ALAG1" in parameters  # the prediction is 0 until the lag is over
    text = f"""$PROBLEM\n$INPUT ID TIME AMT DV\n$DATA unused.csv
$SUBROUTINES {routine} TRANS{routine[-1]}\n$PK\n{code}S2 = {volume}
$ERROR\nY = F*(1 + EPS(1)){" + EPS(2)" * additive}
$THETA {" ".join(f"(0, {value})" for value, _ in parameters.values())}
$OMEGA {omega}\n$OMEGA {" ".join(map(str, others))}\n$SIGMA 0.04{" 0.01" * additive}
$SIMULATION ({seed})\n$ESTIMATION METHOD=1 INTERACTION"""
    rows = pd.DataFrame({"TIME": [0, *times], "AMT": [1000] + [0] * len(times), "DV": 0.0})
    data = pd.DataFrame({"ID": np.arange(1, subjects + 1)}).merge(rows, how="cross")
    return InitStep(parse_control(text, "modes.ctl"), data=data, threads=1)


def misses(problem):
    """The subjects for which whole searches from ±2 SDs, and random ones besides, beat η = 0 and beat us."""
    searches = problem.start.state.searches
    engine, outer = searches.engine, searches.outer

    def least(starts):
        runs = (engine.search(outer, searches.tasks, start, patient=True) for start in starts)
        return np.min([inner_objective(modes) for modes in runs], axis=0) + DISTINCT

    axes = (outer.root_inverse * np.linalg.norm(outer.root, axis=1)).T
    along = least([*2 * axes, *-2 * axes])
    anywhere = np.minimum(
        along, least(2 * np.random.default_rng(1).standard_normal((RANDOM_STARTS, engine.n)))
    )
    found = [inner_objective(modes) for modes in (searches.from_zero, searches.highest)]
    return np.array([(rival < ours).sum() for rival in (along, anywhere) for ours in found])


def seconds(problem):
    """Of the first evaluation and the search, and of those with the covariance step. Nothing is compiled."""
    began = process_time()
    fit = EstStep(replace(problem, start=problem.model.evaluate(problem.start.x)))
    searched = process_time()
    CovStep(fit)
    return np.array([searched - began, process_time() - began])


def costs(model, studies=6):
    """The time with the further starts over that without: of the search, with CovStep, and with compiling."""
    with_starts, without = np.zeros((2, 3))
    for seed in range(1, studies + 1):
        began = process_time()
        problem = problem_of(model, DESIGNS[0], 120, seed)
        problem.model.differentiate(problem.start)
        compiling = process_time() - began
        times = seconds(problem)
        with_starts += [*times, times[1] + compiling]
        with patch.object(Searches, "highest", property(lambda searches: searches.from_zero)):
            times = seconds(problem)
        without += [*times, times[1] + compiling]
    return with_starts / without


if __name__ == "__main__":
    subjects = int(sys.argv[1]) if len(sys.argv) > 1 else 1200
    print("model: subjects; better from ±2 SD, missed; better from any start, missed; ratios of time")
    for model in MODELS:
        counts = sum(misses(problem_of(model, design, subjects, n)) for n, design in enumerate(DESIGNS, 1))
        print(f"{model}: {subjects * len(DESIGNS)};", *counts, ";", *costs(model).round(2))
