"""Studies of categories, counts and events, drawn by NumPy alone, and their true models."""

import numpy as np
import pandas as pd

_VISITS = np.arange(6.0)
_END = "$ESTIMATION METHOD=1 LAPLACE LIKELIHOOD MAXEVAL=0\n"

ORDERED = f"""\
$PROBLEM Three grades that rise with time
$DATA study.csv
$PRED
  X = THETA(1) + THETA(2)*TIME + ETA(1)
  P1 = 1/(1 + EXP(-X))
  P2 = 1/(1 + EXP(1.5 - X))
  Y = 1 - P1
  IF (DV.EQ.1) Y = P1 - P2
  IF (DV.EQ.2) Y = P2
$THETA -1 0.5
$OMEGA 1
{_END}"""
COUNTS = f"""\
$PROBLEM Counts that fall with time
$DATA study.csv
$PRED
  MEAN = THETA(1)*EXP(ETA(1) - 0.2*TIME)
  Y = EXP(DV*LOG(MEAN) - MEAN - GAMLN(DV + 1))
$THETA 6
$OMEGA 0.5
{_END}"""
# H is the cumulative hazard since the record before.
EVENTS = f"""\
$PROBLEM A Weibull hazard that the dose lowers
$DATA study.csv
$PRED
  IF (NEWIND.NE.2) BEFORE = 0
  RISK = EXP(THETA(3)*DOSE + ETA(1))
  TOTAL = RISK*(THETA(1)*TIME)**THETA(2)
  HAZ = RISK*THETA(1)*THETA(2)*(THETA(1)*TIME + 1E-12)**(THETA(2) - 1)
  Y = EXP(BEFORE - TOTAL)
  IF (DV.EQ.1) Y = Y*HAZ
  BEFORE = TOTAL
$THETA 0.1 1.5 -0.7
$OMEGA 0.3
{_END}"""


def _visits(values):
    subjects = np.repeat(np.arange(1, len(values) + 1), len(_VISITS))
    return pd.DataFrame({"ID": subjects, "TIME": np.tile(_VISITS, len(values)), "DV": values.ravel()})


def grades(subjects=200, seed=0):
    generator = np.random.default_rng(seed)
    latent = (
        -1 + 0.5 * _VISITS + generator.normal(size=(subjects, 1)) + generator.logistic(size=(subjects, 6))
    )
    return _visits(np.digitize(latent, [0, 1.5]))


def counts(subjects=200, seed=0):
    generator = np.random.default_rng(seed)
    return _visits(
        generator.poisson(6 * np.exp(generator.normal(0, 0.5**0.5, (subjects, 1)) - 0.2 * _VISITS))
    )


def events(subjects=300, seed=0, repeated=False):
    """Follow-up ends at 20, or before that for the subjects who leave."""
    generator, rows = np.random.default_rng(seed), []
    for subject in range(1, subjects + 1):
        dose, end = subject % 2, min(generator.uniform(2, 60), 20)
        risk = np.exp(-0.7 * dose + generator.normal(0, 0.3**0.5))
        times = 10 * (np.cumsum(generator.exponential(size=60 if repeated else 1)) / risk) ** (1 / 1.5)
        rows += [(subject, time, dose, 1) for time in times[times < end]]
        rows += [(subject, end, dose, 0)] * bool(repeated or times[0] >= end)
    return pd.DataFrame(rows, columns=["ID", "TIME", "DOSE", "DV"])
