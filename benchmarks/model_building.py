"""The level of the score tests, the pruned covariate search against the full one, and the search's time.

The studies are simulated with NumPy alone: one oral dose, three etas and six covariates.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd

from nlmestep import EstStep, InitStep, covariate_search
from nlmestep.analyses.shared.score_test import ScoreTest, ScoreTests, off_boundaries, slope_at
from nlmestep.control import parse_control
from nlmestep.protocol.extensions import FIXED, RESIDUAL, CovariateRequest
from nlmestep.steps.minimise import minimise

CONTROL = """$PROBLEM One oral dose
$INPUT ID TIME AMT DV WT AGE CRCL ALB SEX RACE
$DATA none.csv
$SUBROUTINES ADVAN2 TRANS2
$PK
  CL = THETA(1)*EXP(ETA(1))
  V = THETA(2)*EXP(ETA(2))
  KA = THETA(3)*EXP(ETA(3))
  F1 = EXP(ETA(4))
  S2 = V
$ERROR Y = F*(1 + EPS(1))
$THETA (0, 3) (0, 40) (0, 1)
$OMEGA 0.1 0.1 0.1 (0 FIX)
$SIGMA 0.03
$ESTIMATION METHOD=COND INTERACTION
"""
TIMES = np.array([0.5, 1, 2, 4, 8, 24])
SEARCH = {"on": "CL,V,KA", "test": "WT,AGE,CRCL,ALB,SEX,RACE", "categorical": "SEX,RACE"}
LEVELS = (0.05, 0.01)
LEAST_AGREEMENT, MOST_FITS = 0.95, 20


def study(random, subjects, strength, samples=6):
    """At a strength of 1, weight acts on CL and V as allometry has it, and CRCL and SEX act on CL."""
    z = random.normal(size=(5, subjects))
    sex, race = random.integers(0, 2, subjects), random.choice(3, subjects, p=[0.5, 0.3, 0.2])
    weight, age = 70 * np.exp(0.2 * z[0] - 0.1 * sex), 50 + 12 * z[1].clip(-2.5, 2.5)
    renal, albumin = 90 * np.exp(0.1 * z[0] - 0.15 * z[1] + 0.2 * z[2]), 4 + 0.4 * z[3]
    etas = 0.3 * random.normal(size=(3, subjects))
    effect = 0.75 * np.log(weight / 70) + 0.5 * np.log(renal / 90) - 0.2 * sex
    cl, v = 4 * np.exp(strength * effect + etas[0]), 50 * (weight / 70) ** strength * np.exp(etas[1])
    k, ka = (cl / v)[:, None], 1.2 * np.exp(etas[2])[:, None]
    times = np.sort(random.permuted(np.tile(TIMES, (subjects, 1)), axis=1)[:, :samples])
    curve = 100 / v[:, None] * ka / (ka - k) * (np.exp(-k * times) - np.exp(-ka * times))
    observed = curve * (1 + 0.15 * random.normal(size=curve.shape))
    own = {"WT": weight, "AGE": age, "CRCL": renal, "ALB": albumin, "SEX": sex, "RACE": race}
    return pd.DataFrame(
        {
            "ID": np.repeat(np.arange(subjects) + 1, samples + 1),
            "TIME": np.pad(times, ((0, 0), (1, 0))).ravel(),
            "AMT": np.tile([100] + [0] * samples, subjects),
            "DV": np.pad(observed, ((0, 0), (1, 0))).ravel(),
            **{name: np.repeat(values, samples + 1) for name, values in own.items()},
        }
    )


def problem_of(data):
    return InitStep(parse_control(CONTROL, "study.ctl"), data=data, threads=1)


def level(studies, subjects, samples):
    """The share of tests that reject a true model.

    This does what `suggest` does, but on parts of one large data set, so that nothing is compiled twice.
    """
    problem = problem_of(study(np.random.default_rng(1), studies * subjects, 0.0, samples))
    request = CovariateRequest(("CL", "V", "KA"))
    candidates = problem.model.offer(problem.start, request).candidates
    larger, rows = problem.model.extended(problem.start, problem.spec.steps[0], candidates), []
    for units in np.arange(studies * subjects).reshape(studies, subjects):
        model, extended = problem.model.resample(units), larger.model.resample(units)
        found = minimise(model, problem.start.x)
        slope = slope_at(extended, larger.x + larger.kept @ (found.point.x - problem.start.x), found.point)
        tests = ScoreTests(
            replace(larger, model=extended), slope, off_boundaries(model, found.slope, larger.kept)
        )
        for candidate, added in zip(candidates, larger.added, strict=True):
            test = tests.test(added, candidate.side, careful=candidate.kind in (FIXED, RESIDUAL))
            if isinstance(test, ScoreTest):
                kind = {"fixed": "variance at 0", "residual": candidate.name}.get(
                    candidate.kind, candidate.kind
                )
                rows.append({"kind": kind, **{f"p < {alpha}": test.p < alpha for alpha in LEVELS}})
    groups = pd.DataFrame(rows).groupby("kind")
    table = groups.mean().assign(tests=groups.size())
    print(f"\n{studies} studies of {subjects} subjects with {samples} samples\n{table.round(3)}")
    limits = {alpha: 1.3 * alpha + 3 * np.sqrt(alpha / table["tests"]) for alpha in LEVELS}
    return all((table[f"p < {alpha}"] <= limit).all() for alpha, limit in limits.items())


def agreement(studies, subjects):
    """Effects of every strength, so that many are near the limits."""
    same, refits = 0, np.zeros(2)
    for seed in range(studies):
        random = np.random.default_rng([2, seed])
        fit = EstStep(problem_of(study(random, subjects, random.uniform(0.5, 1.5))))
        with tempfile.TemporaryDirectory() as folder:  # the full search takes over the pruned one's fits
            pair = [
                covariate_search(fit, **SEARCH, prune=p, journal=Path(folder, "j")) for p in (True, False)
            ]
        same += pair[0].forms == pair[1].forms
        refits += [found.steps["lr"].count() for found in pair]
        if pair[0].forms != pair[1].forms:
            print(f"study {seed}: pruned {pair[0].forms}, full {pair[1].forms}")
    print(f"\nThe same effects and forms in {same} of {studies} studies of {subjects} subjects")
    print("Likelihood ratios in each: {:.0f} pruned, {:.0f} full".format(*refits / studies))
    return same >= LEAST_AGREEMENT * studies


def speed(repeats=3):
    """In CPU time, after a first round that loads every module."""
    ratios = []
    for seed in range(repeats + 1):
        data, began = study(np.random.default_rng([3, seed]), 200, 1.0), process_time()
        fit = EstStep(problem_of(data))
        fitted = process_time()
        found = covariate_search(fit, **SEARCH)
        ratios.append((process_time() - fitted) / (fitted - began))
        print(f"fit {fitted - began:.2f} s, search {ratios[-1]:.1f} times that: {', '.join(found.selected)}")
    print(f"200 subjects, 6 covariates and 3 parameters: {np.median(ratios[1:]):.1f} times one fit")
    return np.median(ratios[1:]) <= MOST_FITS


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("level", "agreement", "speed"))
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--subjects", type=int, default=60)
    parser.add_argument("--samples", type=int, default=6, help="of each subject, for the level")
    options = parser.parse_args()
    parts = {
        "level": lambda: level(options.studies, options.subjects, options.samples),
        "agreement": lambda: agreement(options.studies, options.subjects),
        "speed": speed,
    }
    sys.exit(0 if parts[options.part]() else 1)
