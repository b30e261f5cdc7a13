import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nlmestep import CovStep, EstStep, InitStep, InputError, MixedModel, TabStep, simulate

LINEAR = """$PRED
Y = THETA(1) + ETA(1) + (THETA(2) + ETA(2))*TIME + EPS(1)
$THETA 5 1
$OMEGA BLOCK(2) 1 0.3 0.25
$SIGMA 0.5
"""


def design(subjects, times=(0.0, 1, 3), **items):
    ids = np.arange(1, subjects + 1).repeat(len(times))
    return pd.DataFrame({"ID": ids, "TIME": np.tile(times, subjects), "DV": 0.0, **items})


def test_moments_of_a_linear_model(problem_of):
    y = simulate(problem_of(LINEAR, design(200)), samples=200, seed=1)["DV"].to_numpy().reshape(-1, 3)
    Z = np.column_stack([np.ones(3), [0, 1, 3]])
    assert y.mean(axis=0) == pytest.approx([5, 6, 8], abs=0.04)
    assert np.cov(y.T) == pytest.approx(Z @ [[1, 0.3], [0.3, 0.25]] @ Z.T + 0.5 * np.identity(3), rel=0.04)


def test_the_seed_decides_and_the_count_of_replicates_and_threads_do_not(problem_of):
    one, two = (problem_of(LINEAR, design(700), threads=threads) for threads in (1, 2))
    long = simulate(one, samples=20, seed=7)
    assert " ".join(long.columns) == "replicate ID TIME DV MDV ETA1 ETA2"
    assert long["replicate"].tolist() == np.arange(1, 21).repeat(2100).tolist()
    assert long["DV"].is_unique
    pd.testing.assert_frame_equal(simulate(two, samples=18, seed=7), long[: 18 * 2100])
    assert not np.isin(simulate(one, seed=8)["DV"], long["DV"]).any()


def test_epsilons_are_not_linearised_and_doses_keep_their_dv(problem_of):
    text = """$SUBROUTINES ADVAN1
$PK K = THETA(1)*EXP(ETA(1))
$ERROR Y = F*EXP(EPS(1))
$THETA 0.2
$OMEGA 0.1
$SIGMA 1
"""
    data = design(500, AMT=np.tile([10, 0, 0], 500))
    found = simulate(problem_of(text, data), samples=5, items="TIME AMT DV F ETA1 PRED RES WRES")
    assert found["F"].to_numpy() == pytest.approx(10 * np.exp(-0.2 * np.exp(found["ETA1"]) * found["TIME"]))
    assert found["PRED"].to_numpy() == pytest.approx(10 * np.exp(-0.2 * found["TIME"]))
    seen = found[found["AMT"] == 0]
    assert stats.kstest(np.log(seen["DV"] / seen["F"]), "norm").pvalue > 0.01
    assert seen["RES"].equals(seen["DV"] - seen["PRED"])
    assert not found[["DV", "RES"]][found["AMT"] > 0].to_numpy().any()


def test_rows_of_one_l2_share_their_epsilons(problem_of):
    text = (
        "$PRED Y = ETA(1) + (1 - KIND)*EPS(1) + KIND*EPS(2)\n$OMEGA 0 FIX\n$SIGMA BLOCK(2) 1 1.2 4\n$THETA 1"
    )
    data = design(5000, times=(0, 0, 1, 1), KIND=np.tile([0, 1], 10000))
    y = simulate(problem_of(text, data.assign(L2=data["TIME"])), samples=4)["DV"].to_numpy().reshape(-1, 4)
    assert np.cov(y.T) == pytest.approx(np.kron(np.identity(2), [[1, 1.2], [1.2, 4]]), abs=0.12)


def test_subpopulations_are_drawn_by_their_shares(problem_of):
    text = """$PRED Y = 10*MIXNUM + ETA(1) + EPS(1)
$MIX
NSPOP = 3
P(1) = 0.2 + 0.3*SEX
P(2) = 0.1
P(3) = 1 - P(1) - P(2)
$THETA 1
$OMEGA 0.01
$SIGMA 0.01
"""
    data = design(100, SEX=np.repeat([0, 1], 150))
    found = simulate(problem_of(text, data), samples=200, items="ID SEX MIXNUM DV PRED")
    shares = pd.crosstab(found["SEX"], found["MIXNUM"], normalize="index").to_numpy()
    assert shares == pytest.approx(np.array([[0.2, 0.1, 0.7], [0.5, 0.1, 0.4]]), abs=0.015)
    assert (found.groupby(["replicate", "ID"])["MIXNUM"].nunique() == 1).all()
    assert found["PRED"].equals(10 * found["MIXNUM"]) and (found["DV"] - found["PRED"]).abs().max() < 1


POISSON = """$PRED
RATE_ = THETA(1)*EXP(ETA(1))
IF (ICALL.EQ.4) THEN
  T = 0
  N = 0
  DO WHILE (T.LT.1)
    CALL RANDOM(2, R)
    T = T - LOG(1 - R)/RATE_
    IF (T.LT.1) N = N + 1
  ENDDO
  DV = N
ENDIF
Y = -2*(DV*LOG(RATE_) - RATE_ - GAMLN(DV + 1))
$THETA (0, 12)
$OMEGA 0.1
"""


def test_counts_from_call_random_in_a_loop(problem_of):
    problem = problem_of(POISSON + "$SIM (1) (2 UNIFORM) ONLYSIM NOPRED", design(300))
    found = simulate(problem, samples=20, items="DV RATE_")
    pearson = (found["DV"] - found["RATE_"]) / np.sqrt(found["RATE_"])
    assert (found["DV"] % 1 == 0).all() and abs(pearson.mean()) < 0.03 and abs(pearson.std() - 1) < 0.03
    # More numbers had to be drawn for the first replicate, which must not change it.
    assert simulate(problem, items="DV")["DV"].equals(found["DV"][:900])


def test_sources_without_a_record_are_uniform_with_a_warning(problem_of):
    problem = problem_of(POISSON + "$EST METHOD=1 LAPLACE -2LL MAXEVAL=0", design(300))
    with pytest.warns(UserWarning, match="taken to be uniform"):
        assert simulate(problem, samples=10)["DV"].mean() == pytest.approx(12 * np.exp(0.05), rel=0.03)


def test_each_source_has_its_distribution_and_a_simulated_value_lasts(problem_of):
    text = """$PRED
IF (ICALL.EQ.4.AND.NEWIND.NE.2) THEN
  CALL RANDOM(2, R)
  U = R
  CALL RANDOM(3, R)
  Z = R
  W = 70*EXP(ETA(1))
ENDIF
$THETA 1
$OMEGA 0.1
$SIM (1) (1 UNIFORM) (1 NORMAL) ONLYSIM NOPRED
"""
    found = simulate(problem_of(text, design(2000)), items="ID U Z W ETA1")
    assert (found.groupby("ID").nunique() == 1).all(axis=None)
    assert found["W"].to_numpy() == pytest.approx(70 * np.exp(found["ETA1"]))
    each = found[::3]
    assert stats.kstest(each["U"], "uniform").pvalue > 0.01 and stats.kstest(each["Z"], "norm").pvalue > 0.01
    assert np.abs(each[["U", "Z", "ETA1"]].corr() - np.identity(3)).max(axis=None) < 0.08


TRUNCATED = """$PRED
IF (ICALL.EQ.4) THEN
  DO WHILE (ABS(ETA(1)).GT.2)
    CALL SIMETA(ETA)
  ENDDO
  DO WHILE (EPS(1).LT.0)
    CALL SIMEPS(EPS)
  ENDDO
ENDIF
Y = THETA(1) + ETA(1) + EPS(1)
$THETA 5
$OMEGA 4
$SIGMA 9
"""


def test_simeta_and_simeps_truncate(problem_of):
    found = simulate(problem_of(TRUNCATED + "$SIM (4 NEW) ONLYSIM", design(2000)))
    assert (found.groupby("ID")["ETA1"].nunique() == 1).all()
    assert stats.kstest(found["ETA1"][::3], stats.truncnorm(-1, 1, scale=2).cdf).pvalue > 0.01
    assert stats.kstest(found["DV"] - 5 - found["ETA1"], stats.halfnorm(scale=3).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TRUNCATED + "$SIM (4) ONLYSIM", "without NEW"),
        (POISSON + "$SIM (1) ONLYSIM NOPRED", "no random source 2"),
        (POISSON.replace("(2, R)", "(2, U)") + "$SIM (1) (2) ONLYSIM NOPRED", "this form of CALL RANDOM"),
        (LINEAR + "$SIM (1 UNIFORM) ONLYSIM", "cannot be UNIFORM"),
        (LINEAR.replace("Y =", "IF (ICALL.EQ.4) TIME = 2\nY =") + "$SIM (1) ONLYSIM", "data item TIME"),
        (LINEAR.replace("Y =", "IF (ICALL.EQ.4) CALL PASS(1)\nY =") + "$SIM (1) ONLYSIM", "CALL PASS"),
        (LINEAR.replace("Y =", "IF (ICALL.EQ.4) B = 2\nY = B +") + "$SIM (1)\n$EST", "only under ICALL=4"),
        (LINEAR.replace("Y =", "IF (ETA(1).GT.1) EXIT 1 3\nY =") + "$SIM (1) ONLYSIM", "replicate 1.*EXIT"),
        ("$PRED Y = (DV - THETA(1))**2\n$THETA 1\n$EST -2LL", "Y is a likelihood"),
        (
            LINEAR.replace("$THETA", "IF (TIME.EQ.3) F_FLAG = 1\n$THETA") + "$EST METHOD=1 LAPLACE",
            "Y is a likelihood.*data row 3",
        ),
    ],
)
def test_refusals(problem_of, text, cause):
    with pytest.raises(InputError, match=cause):
        simulate(problem_of(text, design(30)))


@pytest.mark.parametrize("options", [{"samples": 0}, {"samples": 1.5}, {"seed": -1}, {"data": [1]}])
def test_bad_arguments(problem_of, options):
    with pytest.raises(InputError):
        simulate(problem_of(LINEAR, design(2)), **options)


def test_items_that_need_a_fit_are_left_out(problem_of):
    with pytest.warns(UserWarning, match="CWRES, NPDE"):
        found = simulate(problem_of(LINEAR, design(2)), items="DV CWRES NPDE")
    assert list(found.columns) == ["replicate", "DV"]


def test_new_records_need_no_dv(problem_of):
    problem = problem_of(LINEAR, design(2, NOTE=3.0))
    found = simulate(problem, data=pd.DataFrame({"time": [10, 20], "id": 7}), items="ID PRED")
    assert found.to_numpy().tolist() == [[1, 7, 15], [1, 7, 25]]
    with pytest.raises(InputError, match="no item TIME"):
        simulate(problem, data=pd.DataFrame({"ID": [1]}))


def test_a_model_built_in_python_takes_new_rows_under_its_own_names():
    def mean(theta, eta, eps, row):
        return theta["base"] + np.where(row["arm"] == "high", 10, 0) + eta[0] + eps[0]

    data = pd.DataFrame({"who": ["a", "a", "b"], "arm": ["low", "low", "high"], "y": [1.0, 2, 12]})
    model = MixedModel(mean, data, theta={"base": 1}, omega=[1], sigma=[1], subject="who", observed="y")
    new = pd.DataFrame({"arm": ["high", "low"], "who": ["x", "z"]})
    assert simulate(InitStep(model), data=new, items="PRED")["PRED"].tolist() == [11, 1]
    with pytest.raises(InputError, match="'middle'"):
        simulate(InitStep(model), data=new.assign(arm="middle"))


def test_least_squares_is_simulated_with_its_residual_variance(fit_of):
    data = design(4).assign(DV=[1.0, 2, 6] * 4)
    found = simulate(fit_of("$PRED Y = THETA(1)\n$THETA 1\n$EST METHOD=LS", data), samples=1000)["DV"]
    assert (found.mean(), found.std()) == pytest.approx((3, data["DV"].std()), rel=0.03)


def test_simulated_data_items_reach_the_estimation(problem_of):
    text = """$PRED
IF (ICALL.EQ.4) THEN
  CALL RANDOM(2, R)
  X = R
  REP = IREP
ENDIF
Y = THETA(1)*X + ETA(1) + EPS(1)
IF (ICALL.EQ.4.AND.X.GT.0.9) MDV = 1
$THETA 5
$OMEGA 1
$SIGMA 0.1
$SIM (1) (2 UNIFORM)
$EST METHOD=1
$TABLE X REP
"""
    fit = EstStep(problem_of(text, design(100, X=0.0, MDV=0)))
    table = TabStep(fit)
    assert table["MDV"].equals(1.0 * (table["X"] > 0.9)) and (table["REP"] == 1).all()
    assert fit.model.n_observations == (table["X"] <= 0.9).sum() < 300
    assert fit.estimates["THETA1"] == pytest.approx(5, abs=0.3)


ORAL = """$SUBROUTINES ADVAN2 TRANS2
$PK
CL = THETA(1)*EXP(ETA(1))
V = THETA(2)*EXP(ETA(2))
KA = THETA(3)
S2 = V
$ERROR Y = F*(1 + EPS(1))
$THETA (0, 3) (0, 30) (0, 1.2)
$OMEGA BLOCK(2) 0.09 0.03 0.06
$SIGMA 0.01
"""


@pytest.mark.parametrize(
    ("text", "items"),
    [
        (ORAL + "$SIM (2024)\n$EST METHOD=1 INTER", {"AMT": np.tile([100, 0, 0, 0, 0, 0], 400)}),
        (POISSON + "$SIM (2024) (5 UNIFORM)\n$EST METHOD=1 LAPLACE -2LL", {}),
    ],
    ids=["oral", "counts"],
)
def test_estimation_recovers_the_simulated_parameters(problem_of, text, items):
    problem = problem_of(text, design(400, times=(0, 0.5, 2, 6, 12, 24), **items))
    fit = EstStep(problem)
    errors = CovStep(fit).se
    z = (fit.point.x - problem.start.x) / errors
    assert fit.converged and z.abs().max() < 3 and (errors / problem.start.x).max() < 0.2


def test_only_the_rows_that_a_simulation_block_sets_may_be_likelihoods(problem_of):
    text = """$PRED
Y = THETA(1) + ETA(1) + EPS(1)
IF (TIME.GT.0) THEN
  F_FLAG = 1
  Y = 0.5
ENDIF
IF (ICALL.EQ.4.AND.TIME.EQ.1) Y = 7
IF (ICALL.EQ.4.AND.TIME.EQ.2) DV = 8
$THETA -50
$OMEGA 1
$SIGMA 1
$SIM (1) ONLYSIM
"""
    found = simulate(problem_of(text, design(1, times=(0, 1, 2))))["DV"]
    assert found[0] < -40 and found[1:].tolist() == [7, 8]
    with pytest.raises(InputError, match=r"Y is a likelihood.*data row 4"):
        simulate(problem_of(text, design(1, times=(0, 1, 2, 3))))


def test_a_y_that_depends_on_the_old_dv_is_doubted(problem_of):
    text = LINEAR.replace("Y =", "IF (TIME.EQ.0) BASE = DV\nY = BASE +")
    with pytest.warns(UserWarning, match="depends on DV"):
        simulate(problem_of(text, design(2)))
    assert not simulate(problem_of(LINEAR.replace("$THETA", "IRES = DV - Y\n$THETA"), design(2))).attrs[
        "diagnostics"
    ]


@pytest.mark.parametrize("mdv", [0, 1])
@pytest.mark.parametrize(
    "variances", ["", "$OMEGA 0 FIX\n", "$SIGMA 0 FIX\n", "$OMEGA 0 FIX\n$SIGMA 0 FIX\n"]
)
def test_a_simulation_needs_neither_randomness_nor_observations(problem_of, variances, mdv):
    text = f"$PRED Y = THETA(1)*TIME\n$THETA 2 3 4 5\n{variances}$SIM (1) ONLYSIM"
    found = simulate(problem_of(text, design(1, MDV=mdv)), items="Y DV PRED")
    assert found["Y"].tolist() == found["PRED"].tolist() == [0, 2, 6]
    assert found["DV"].equals(found["Y"] * (1 - mdv))


def test_a_missing_covariate_in_a_new_design_is_refused(problem_of):
    body = LINEAR.replace("$THETA", "IF (SEX.EQ.1) Y = Y + 3\n$THETA")
    with pytest.raises(InputError, match="SEX of subject 1"):
        simulate(problem_of(body, design(2, SEX=1.0)), data=design(1, SEX=np.nan))


def test_error_for_observations_alone_leaves_no_stale_prediction(problem_of):
    text = "$SUBROUTINES ADVAN1\n$PK\nK = THETA(1)\n$ERROR (ONLY OBSERVATIONS)\nIPRED = LOG(F)\n"
    text += "Y = IPRED + EPS(1)\n$THETA 1\n$SIGMA 1"
    data = pd.DataFrame({"ID": 1, "TIME": [0, 1, 2], "AMT": [1, 0, 0], "EVID": [1, 0, 2], "DV": 0})
    table = simulate(problem_of(text, data), items=["IPRED", "PRED"])
    assert table["IPRED"].tolist() == pytest.approx([0, -1, -2])
    assert table["PRED"].tolist() == pytest.approx([1, -1, np.exp(-2)])
