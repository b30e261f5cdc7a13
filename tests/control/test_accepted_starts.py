"""Initial values and priors that NONMEM takes, though they look faulty."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nlmestep import EstStep, InputError, simulate

TIMES = np.array([0.0, 1, 2, 3])
_NOISE = np.random.default_rng(1).normal(size=(30, 6))
Y = 5 + _NOISE[:, :1] + (1 + 0.5 * _NOISE[:, 1:2]) * TIMES + 0.3 * _NOISE[:, 2:]
DATA = pd.DataFrame({"ID": np.arange(30).repeat(4), "TIME": np.tile(TIMES, 30), "DV": Y.ravel()})
LINE = "$PRED\nY = THETA(1) + ETA(1) + (THETA(2) + ETA(2))*TIME + EPS(1)\n{}\n$SIGMA 0.1\n$EST METHOD=1\n"


def line(omega):
    return LINE.format(f"$THETA 5 1\n$OMEGA BLOCK(2) {omega}")


@pytest.mark.parametrize("omega", ["0.1 0.1 0.1", "SD 0.1 0.01 0.1", "CORR 0.2 -1 0.3", "CHOLESKY 1 1 0"])
def test_a_search_from_a_singular_block_ends_where_another_does(problem_of, fit_of, omega):
    problem = problem_of(line(omega), DATA)
    assert [note.code for note in problem.diagnostics] == ["diagonal-shifted"]
    assert EstStep(problem).ofv == pytest.approx(fit_of(line("1 0.1 1"), DATA).ofv, abs=1e-3)


def test_a_fixed_singular_block_gives_the_density_as_typed(problem_of):
    covariance = 0.4 * np.outer(1 + TIMES, 1 + TIMES) + 0.1 * np.identity(4)
    expected = -2 * stats.multivariate_normal(5 + TIMES, covariance).logpdf(Y).sum() - Y.size * np.log(
        2 * np.pi
    )
    assert problem_of(line("0.4 0.4 0.4 FIX"), DATA).ofv == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "prior",
    [
        "$PRIOR NWPRI NTHETA=2 NETA=2 NTHP=1 NETP=1\n$THETA 4.5 FIX 7 FIX\n$OMEGA 2 FIX 0.8 FIX",
        "$PRIOR NWPRI\n$THETAP 4.5 FIX\n$THETAPV 2 FIX\n$OMEGAP 0.8 FIX\n$OMEGAPD 7 FIX",
    ],
)
def test_code_reads_a_priors_thetas_as_constants(problem_of, prior):
    def shifted(by):
        text = LINE.format(f"$THETA 5 1\n$OMEGA 1 0.3\n{prior}").replace("EPS(1)", f"EPS(1) + {by}")
        return problem_of(text, DATA)

    read, typed = shifted("THETA(3)/THETA(4)"), shifted("4.5/7")
    assert read.ofv == pytest.approx(typed.ofv, rel=1e-12)
    assert EstStep(read).estimates.to_dict() == pytest.approx(EstStep(typed).estimates.to_dict(), rel=1e-6)
    assert simulate(read, items="PRED")["PRED"][0] == pytest.approx(5 + 4.5 / 7)
    with pytest.raises(InputError, match=r"THETA\(5\) does not exist"):
        shifted("THETA(5)")
