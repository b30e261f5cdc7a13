"""Studies of one intravenous dose, drawn by NumPy alone, and the true model at the true values."""

import numpy as np
import pandas as pd

from nlmestep import EstStep, InitStep

TIMES = np.array([0.5, 1, 2, 4, 8, 12])
CONTROL = """\
$PROBLEM One dose
$DATA study.csv
$PRED
  K = THETA(1)*EXP(ETA(1))
  V = THETA(2)*EXP(ETA(2))
  C = DOSE/V*EXP(-K*TIME)
  Y = C + C*EPS(1)
$THETA (0, 0.2) ; K
       (0, 10) ; V
$OMEGA 0.09 0.04
$SIGMA 0.01
$ESTIMATION METHOD=1 INTERACTION MAXEVAL=0
"""
# Values under 2 are known only to be so.
CENSORED = CONTROL.replace("INTERACTION", "INTERACTION LAPLACE").replace("$SIGMA 0.01", "$SIGMA 0.01 FIX")
CENSORED = CENSORED.replace(
    "  Y = C + C*EPS(1)\n",
    "  F_FLAG = 0\n  Y = C + C*EPS(1)\n  IF (BLQ.EQ.1) THEN\n"
    "    F_FLAG = 1\n    MDVRES = 1\n    Y = PHI((2 - C)/(0.1*C)) + 1E-30\n  ENDIF\n",
)


def study(subjects=200, seed=0, doses=(100,)):
    """WT is tied to the first eta, and AGE to nothing."""
    generator = np.random.default_rng(seed)
    eta = generator.standard_normal((subjects, 2)) * [0.3, 0.2]
    dose = np.resize(doses, subjects)
    level = (dose / (10 * np.exp(eta[:, 1])))[:, None] * np.exp(-0.2 * np.exp(eta[:, :1]) * TIMES)
    columns = {
        "ID": np.arange(1, subjects + 1),
        "DOSE": dose,
        "WT": (70 + 40 * eta[:, 0]).round(1),
        "AGE": generator.integers(20, 80, subjects),
    }
    frame = pd.DataFrame({name: np.repeat(values, len(TIMES)) for name, values in columns.items()})
    observed = level * (1 + 0.1 * generator.standard_normal(level.shape))
    return frame.assign(TIME=np.tile(TIMES, subjects), DV=observed.ravel())


def censored(frame):
    return frame.assign(BLQ=(frame["DV"] < 2).astype(int), DV=frame["DV"].clip(lower=2))


def two_endpoints(frame):
    """The later times become a second endpoint, a thousand times as large, with the control file for it."""
    is_second = frame["TIME"] > 2
    frame = frame.assign(DVID=1 + is_second, DV=frame["DV"] * np.where(is_second, 1000, 1))
    return frame, CONTROL.replace("  Y =", "  IF (DVID.EQ.2) C = 1000*C\n  Y =")


def written(folder, frame, control=CONTROL):
    frame.to_csv(folder / "study.csv", index=False)
    (folder / "study.ctl").write_text(control, encoding="utf-8")
    return folder / "study.ctl"


def evaluated(folder, frame, control=CONTROL):
    return EstStep(InitStep(written(folder, frame, control), threads=1))
