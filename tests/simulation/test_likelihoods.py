"""Observations drawn from the likelihood that the code gives, against SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT
from scipy import stats
from scipy.special import expit

from nlmestep import EstStep, InitStep, InputError, simulate

LIKE = "$EST LIKELIHOOD\n"


def visits(dv, per_subject=4, **columns):
    dv = np.resize(dv, 200).astype(float)
    rows = np.arange(len(dv))
    given = {name: np.resize(values, len(dv)) for name, values in columns.items()}
    return pd.DataFrame({"ID": rows // per_subject + 1, "TIME": rows % per_subject, "DV": dv, **given})


def endpoints(problem, hazard=None):
    return problem.model.endpoints(problem.start, hazard)


def assert_frequencies(drawn, values, chances):
    counts = np.array([(drawn == value).sum() for value in values])
    expected = len(drawn) * np.asarray(chances)
    assert (abs(counts - expected) <= 4 * np.sqrt(expected) + 1).all()
    assert len(drawn) - counts.sum() <= stats.poisson(abs(len(drawn) - expected.sum()) + 1e-9).ppf(0.9999)


ORDERED = """$PRED
GE2 = 1/(1 + EXP(-THETA(1)))
GE3 = 1/(1 + EXP(-THETA(1) + 1))
IF (DV.LE.1) Y = 1 - GE2
IF (DV.EQ.2) Y = GE2 - GE3
IF (DV.GE.3) Y = GE3
$THETA 0.4
"""
POISSON = "$PRED Y = EXP(DV*LOG(THETA(1)) - THETA(1) - GAMLN(DV + 1))"
BINOMIAL = "GAMLN(13) - GAMLN(DV + 1) - GAMLN(13 - DV) + DV*LOG(THETA(1)) + (12 - DV)*LOG(1 - THETA(1))"
THREE = -np.diff([1, expit(0.4), expit(-0.6), 0])


@pytest.mark.parametrize(
    ("text", "seen", "kind", "values", "chances"),
    [
        (
            "$PRED Y = DV*THETA(1) + (1-DV)*(1-THETA(1))\n$THETA .3\n" + LIKE,
            [0],
            "categorical",
            [0, 1],
            [0.7, 0.3],
        ),
        # A chance of one half would also sum to 1 over 0 and 1.
        (
            "$PRED Y = 1-THETA(1)\nIF (DV.EQ.2) Y = THETA(1)\n$THETA .5\n" + LIKE,
            [1, 2, 2],
            "categorical",
            [1, 2],
            [0.5] * 2,
        ),
        (ORDERED + LIKE, [1, 2, 3], "categorical", [1, 2, 3], THREE),
        (ORDERED + LIKE, [1, 2, 2], "categorical", [1, 2, 3], THREE),
        (f"{POISSON}\n$THETA 2.5\n{LIKE}", [0, 1, 3], "count", range(12), stats.poisson(2.5).pmf(range(12))),
        (
            f"{POISSON}\n$THETA 900\n{LIKE}",
            [890, 930],
            "count",
            range(800, 1000),
            stats.poisson(900).pmf(range(800, 1000)),
        ),
        (
            f"{POISSON}/(1 - EXP(-THETA(1)))\n$THETA 1\n{LIKE}",
            [1, 2, 4],
            "count",
            range(1, 9),
            stats.poisson(1).pmf(range(1, 9)) / (1 - np.exp(-1)),
        ),
        (
            f"$PRED Y = -2*({BINOMIAL})\n$THETA .8\n$EST -2LL",
            [7, 9, 12],
            "count",
            range(13),
            stats.binom(12, 0.8).pmf(range(13)),
        ),
    ],
)
def test_categories_and_counts_have_their_distribution(problem_of, text, seen, kind, values, chances):
    problem = problem_of(text, visits(seen))
    assert set(endpoints(problem).kinds) == {kind}
    assert_frequencies(simulate(problem, 60, seed=1)["DV"], values, chances)


def test_a_subjects_observations_share_its_eta():
    found = simulate(
        InitStep(ROOT / "controlfiles/toenail.ctl", method="laplace"), 30, items="ID TIME TRT DV ETA1"
    )
    chance = expit(-1 - 0.1 * found["TRT"] - 0.1 * (1 + found["TRT"]) * found["TIME"] + found["ETA1"])
    groups = (found["DV"] - chance).groupby(pd.qcut(chance, 5), observed=True)
    assert (groups.mean().abs() < 4 * groups.sem()).all()


def test_endpoints_are_told_apart(problem_of):
    text = """$PRED
Y = THETA(1) + ETA(1) + EPS(1)
IF (TYPE.GT.0) F_FLAG = 1
IF (TYPE.EQ.1) Y = DV*PHI(THETA(1)) + (1 - DV)*(1 - PHI(THETA(1)))
IF (TYPE.EQ.2) Y = EXP(DV*LOG(3) - 3 - GAMLN(DV + 1))
$THETA 0.5
$OMEGA 1
$SIGMA 3
$EST METHOD=1 LAPLACE
"""
    problem = problem_of(text, visits([0.3, 1, 4, 0, -1.2, 0, 2, 1], TYPE=[0, 1, 2, 1]))
    assert endpoints(problem).kinds[:4].tolist() == ["continuous", "categorical", "count", "categorical"]
    drawn = dict(list(simulate(problem, 100, items="TYPE DV").groupby("TYPE")["DV"]))
    assert stats.kstest(drawn[0], stats.norm(0.5, 2).cdf).pvalue > 1e-3
    assert_frequencies(drawn[1], [0, 1], stats.norm.cdf([-0.5, 0.5]))
    assert_frequencies(drawn[2], range(12), stats.poisson(3).pmf(range(12)))


MARKOV = """$PRED
{before}
P = THETA(1)
IF (PDV.EQ.1) P = THETA(2)
Y = DV*P + (1 - DV)*(1 - P)
{after}
$THETA 0.2 0.9
$EST LIKELIHOOD
"""


def chain():
    data = visits(np.random.default_rng(0).random(200) < 0.5, per_subject=10)
    return data.assign(PDV=data.groupby("ID")["DV"].shift(fill_value=0))


@pytest.mark.parametrize("in_data", [False, True])
def test_a_markov_model_reads_the_simulated_previous_dv(problem_of, in_data):
    code = (
        {"before": "", "after": ""}
        if in_data
        else {"before": "IF (NEWIND.NE.2) PDV = 0", "after": "PDV = DV"}
    )
    data = chain() if in_data else chain().drop(columns="PDV")
    found = simulate(problem_of(MARKOV.format(**code), data), 60, items="ID DV PDV")
    previous = found.groupby(["replicate", "ID"])["DV"].shift(fill_value=0)
    assert_frequencies(found["DV"][previous == 0], [0, 1], [0.8, 0.2])
    assert_frequencies(found["DV"][previous == 1], [0, 1], [0.1, 0.9])
    assert found["PDV"].equals(previous if in_data else found["DV"])


def test_a_first_observation_that_is_conditioned_on_is_kept(problem_of):
    data = chain()
    problem = problem_of(MARKOV.format(before="", after="IF (NEWIND.NE.2) Y = 1"), data)
    found = simulate(problem)
    assert found["DV"][::10].equals(data["DV"][::10]) and not found["DV"].equals(data["DV"])


def test_categories_with_one_likelihood_are_named(problem_of):
    problem = problem_of(ORDERED + LIKE, visits([1, 2, 3, 4]))
    with pytest.warns(UserWarning, match="DV=4 as 3"):
        assert simulate(problem, 5)["DV"].max() == 3
    assert endpoints(problem).observed.max() == 3


PK_READS_DV = """$SUBROUTINES ADVAN1
$PK
K = 1
P = THETA(1) + 0.1*PDV
PDV = DV
$ERROR Y = DV*P + (1 - DV)*(1 - P)
$THETA 0.3
$EST LIKELIHOOD
"""
THRESHOLDS = ORDERED.replace("+ 1))", "+ 1 + ETA(1)))") + "$OMEGA 0.12\n$EST METHOD=1 LAPLACE LIKELIHOOD"


@pytest.mark.parametrize(
    ("text", "data", "cause"),
    [
        ("$PRED Y = THETA(1)**DV*EXP(-THETA(1))\n$THETA 0.9\n" + LIKE, visits([0, 1, 2]), "sum to 1.102"),
        (MARKOV.format(before="", after=""), chain().eval("PDV = 1 - PDV"), "PDV follows the previous DV"),
        (PK_READS_DV, visits([0, 1, 1], AMT=0), "PK or .DES reads DV"),
        (THRESHOLDS, visits([1, 2, 3]), "negative or do not sum to 1"),
        (
            "$PRED Y = 0.8 - 0.6*DV + 0*THETA(1)\n$THETA 1\n" + LIKE,
            visits([0] * 7 + [1]),
            "records end at DV=1",
        ),
    ],
)
def test_what_cannot_be_told_is_refused(problem_of, text, data, cause):
    with pytest.raises(InputError, match=cause):
        simulate(problem_of(text, data), 100)


M3 = """$PRED
IPRED = THETA(1)*EXP(ETA(1) - TIME)
SD = THETA(2)
IF ({test}) THEN
  F_FLAG = 1
  Y = {tail}
ELSE
  F_FLAG = 0
  Y = IPRED + SD*EPS(1)
ENDIF
$THETA (0, 4) (0, 0.3)
$OMEGA 0.1
$SIGMA {sigma} FIX
$EST METHOD=1 LAPLACE INTERACTION
"""
LEVELS = visits([4.1, 1.4, 0.7, 0.5], BLQ=[0, 0, 0, 1], LOQ=[0, 0, 0, 0.5], ASSAY=[0.5] * 4 + [0.6] * 4)


@pytest.mark.parametrize(
    ("test", "tail", "limits"),
    [
        ("BLQ.EQ.1", "PHI((0.5 - IPRED)/SD)", 0.5),
        ("BLQ.EQ.1", "1 - PHI((IPRED - ASSAY)/SD) + 1E-6", LEVELS["ASSAY"]),
        ("BLQ.EQ.1", "PHI((DV - IPRED)/SD)", 0.5),
        ("BLQ.EQ.1", "PHI((LOQ - IPRED)/SD)", 0.5),
        ("DV.LE.0.55", "PHI((0.55 - IPRED)/SD)", 0.55),
    ],
)
def test_censored_rows_get_the_ordinary_y_and_a_flag(problem_of, test, tail, limits):
    problem = problem_of(M3.format(test=test, tail=tail, sigma=1), LEVELS)
    kinds = endpoints(problem)
    assert set(kinds.kinds) == {"censored"} and (kinds.lloq == limits).all()
    assert (kinds.is_censored == LEVELS["BLQ"]).all()
    found = simulate(problem, 20, items="TIME DV BLQ IPRED PRED")
    assert stats.kstest(found["DV"] - found["IPRED"], stats.norm(0, 0.3).cdf).pvalue > 1e-3
    np.testing.assert_allclose(found["PRED"], 4 * np.exp(-found["TIME"]))
    assert "DV" in test or (found["BLQ"] == (found["DV"] < np.tile(kinds.lloq, 20))).all()


def test_an_upper_limit(problem_of):
    text = M3.format(test="BLQ.EQ.1", tail="1 - PHI((4 - IPRED)/SD)", sigma=1)
    problem = problem_of(text, LEVELS.assign(BLQ=np.resize([1, 0, 0, 0], 200)))
    found = simulate(problem, items="DV BLQ")
    assert (endpoints(problem).uloq == 4).all() and (found["BLQ"] == (found["DV"] > 4)).all()


def test_a_tail_of_another_distribution_is_refused(problem_of):
    problem = problem_of(M3.format(test="BLQ.EQ.1", tail="PHI((0.5 - IPRED)/(SD + IPRED))", sigma=1), LEVELS)
    assert "unknown" in endpoints(problem).kinds
    with pytest.raises(InputError, match="not the tail of the ordinary Y"):
        simulate(problem)


def test_a_block_that_sets_the_flag_has_the_last_word(problem_of):
    text = M3.format(test="BLQ.EQ.1", tail="PHI((0.5 - IPRED)/SD)", sigma=1)
    problem = problem_of(text.replace("SD = ", "IF (ICALL.EQ.4) BLQ = 0\nSD = "), LEVELS)
    found = simulate(problem, items="DV BLQ")
    assert (found["DV"] < 0.5).any() and not found["BLQ"].any()


def test_a_design_needs_no_flag():
    design = pd.DataFrame({"ID": 1, "TIME": [0, 2, 48], "AMT": [100, 0, 0]})
    found = simulate(InitStep(ROOT / "controlfiles/censored.ctl"), 50, data=design, items="TIME BLQ")
    assert found.groupby("TIME")["BLQ"].mean().round().tolist() == [0, 0, 1]


def test_censored_data_can_be_simulated_and_fitted(problem_of):
    text = M3.format(test="BLQ.EQ.1", tail="PHI((DV - IPRED)/SD)", sigma=1) + "$SIMULATION (5)"
    fit = EstStep(problem_of(text, LEVELS))
    np.testing.assert_allclose(fit.estimates[["THETA1", "THETA2"]], [4, 0.3], rtol=0.15)
