"""Simulation-based calibration of METHOD=BAYES on a mixed model (Talts et al. 2018).

Each study draws its parameters from the prior and its data from the model, with SciPy and NumPy alone. If the
sampler is right, the rank of the truth among the posterior's draws is uniform. A sampler that ignored the
data would pass that for the parameters, so the log-likelihood is ranked too (Modrák et al. 2023).
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from nlmestep import EstStep, InitStep
from nlmestep.control import parse_control

CONTROL = """$PROBLEM One compartment, with rich and sparse subjects and no MU referencing
$INPUT ID TIME AMT DV
$DATA none.csv
$SUBROUTINES ADVAN1 TRANS2
$PK
  CL = THETA(1)*EXP(ETA(1))
  V = EXP(THETA(2) + ETA(2))
  S1 = V
$ERROR Y = F*(1 + EPS(1))
$THETA (0.5, 2) 3
$OMEGA BLOCK(2) 0.1 0.01 0.1
$SIGMA 0.02
$PRIOR NWPRI
$THETAP (2 FIX) (3 FIX)
$THETAPV (0.36 FIX) (0.09 FIX)
$OMEGAP BLOCK(2) FIX 0.09 0.02 0.06
$OMEGAPD 8 FIX
$SIGMAP 0.02 FIX
$SIGMAPD 8 FIX
$ESTIMATION METHOD=NUTS
"""
TIMES = [[0.5, 1, 2, 4, 8, 12]] * 3 + [[1, 12], [2, 8], [1], [6], [12]]
IDS, TIME = np.repeat(range(len(TIMES)), list(map(len, TIMES))), np.concatenate(TIMES)
DOSE, KEPT, BINS = 100, 99, 10
FALSE_ALARM = 0.01  # for all the quantities together


def levels(thetas: np.ndarray, etas: np.ndarray) -> np.ndarray:
    clearance, volume = thetas[0] * np.exp(etas[IDS, 0]), np.exp(thetas[1] + etas[IDS, 1])
    return DOSE / volume * np.exp(-clearance / volume * TIME)


def quantities(x: np.ndarray, etas: np.ndarray, y: np.ndarray) -> np.ndarray:
    mean = levels(x, etas)
    return np.array([*x, etas[0, 0], etas[-1, 1], stats.norm.logpdf(y, mean, mean * np.sqrt(x[2])).sum()])


def study(number: int) -> tuple[pd.Series, bool]:
    """The ranks, from 0 to KEPT, and whether the fit converged."""
    random = np.random.default_rng(number)
    thetas = [stats.truncnorm(-2.5, np.inf, 2, 0.6).rvs(random_state=random), random.normal(3, 0.3)]
    omega = stats.invwishart(8, 8 * np.array([[0.09, 0.02], [0.02, 0.06]])).rvs(random_state=random)
    sigma = stats.invgamma(4, scale=4 * 0.02).rvs(random_state=random)
    x = np.array([*thetas, sigma, *omega[np.tril_indices(2)]])
    etas = random.multivariate_normal([0, 0], omega, len(TIMES))
    y = levels(x, etas) * (1 + np.sqrt(sigma) * random.standard_normal(len(TIME)))
    doses = pd.DataFrame({"ID": range(len(TIMES)), "TIME": 0.0, "AMT": DOSE, "DV": 0.0})
    rows = pd.concat([doses, pd.DataFrame({"ID": IDS, "TIME": TIME, "AMT": 0.0, "DV": y})])
    spec = parse_control(CONTROL, Path("calibration.ctl"))
    fit = EstStep(InitStep(spec, data=rows.sort_values(["ID", "TIME"]), threads=1), seed=number)
    draws, drawn_etas = fit.posterior.draws, np.concatenate(fit.posterior.arrays["etas"])
    kept = np.linspace(0, len(draws) - 1, KEPT).astype(int)  # far enough apart to be independent
    values = np.array([quantities(draws.to_numpy()[i], drawn_etas[i], y) for i in kept])
    names = [*draws.columns, "ETA1 of a rich subject", "ETA2 of a sparse one", "log-likelihood"]
    return pd.Series((values < quantities(x, etas, y)).sum(axis=0), names), fit.converged


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    ranks, converged = zip(*map(study, range(parser.parse_args().studies)), strict=True)
    ranks = pd.DataFrame(ranks)
    counts = ranks.apply(lambda own: np.bincount(own * BINS // (KEPT + 1), minlength=BINS)).T
    p = stats.chisquare(counts, axis=1).pvalue
    print(counts.assign(p=p.round(3), within_90=ranks.isin(range(5, 95)).mean().round(3)).to_string())
    is_uniform = p.min() > FALSE_ALARM / len(p)
    print(
        f"{sum(converged)} of {len(ranks)} fits converged. The ranks are {'not ' * (not is_uniform)}uniform."
    )
    return int(not is_uniform)


if __name__ == "__main__":
    sys.exit(main())
