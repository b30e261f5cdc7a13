"""Score tests against lavaan, closed forms and refits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers.growth_study import PLAIN, fitted, lines
from helpers.workspace import ROOT, nlmestep, record
from scipy import stats

from nlmestep import RAM, EstStep, InitStep, InputError, LeastSquares, Likelihood, MixedModel, suggest
from nlmestep.control import parse_control

FACTORS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
SCORES = pd.read_csv(ROOT / "data" / "holzinger.csv")


def ordinal_scores():
    shifts = {"x3": -1.5, "x6": -1.5, "x1": 1.5, "x2": 1.5, "x8": 1.5, "x9": 1.5}
    names = [f"x{n}" for n in range(1, 10)]
    return pd.DataFrame({x: np.digitize(SCORES[x], np.add([2.5, 4, 5.5], shifts.get(x, 0))) for x in names})


# The statistics are those of modindices and lavTestScore in lavaan 0.6-14.
@pytest.mark.parametrize(
    ("options", "method", "name", "statistic", "count"),
    [
        ({}, "ml", "visual=~x9", 36.41103, 54),
        ({}, "mlr", "x7~~x8", 34.14509, 54),
        ({}, "ls", "visual=~x9", 30.29664, 54),
        ({"group": "school", "equal": ["loadings", "intercepts"]}, "ml", "visual=~x9.g2", 19.54821, 129),
        ({"group": "school", "equal": ["loadings", "intercepts"]}, "ml", "x3~1.g2", 19.19250, 129),
        ({"ordered": [f"x{n}" for n in range(1, 10)]}, "wlsmv", "visual=~x9", 29.36470, 54),
    ],
)
def test_modification_indices_are_lavaans(options, method, name, statistic, count):
    data = ordinal_scores() if "ordered" in options else SCORES
    table = suggest(EstStep(InitStep(RAM(FACTORS, data, **options), method=method))).table
    assert table.statistic[name] == pytest.approx(statistic, rel=1e-4)
    assert len(table) == count
    tested = table.statistic if method == "ml" else table.robust
    assert table.p[name] == pytest.approx(stats.chi2.sf(tested[name], 1))
    assert table.p_adjusted.iloc[0] == pytest.approx(count * table.p.iloc[0])


def test_the_text_of_a_ram_candidate_frees_one_parameter_and_gains_about_the_score():
    fit = EstStep(InitStep(RAM(FACTORS, SCORES, group="school")))
    best = suggest(fit).table.iloc[0]
    larger = EstStep(InitStep(RAM(f"{FACTORS}\n{best.text}", SCORES, group="school")))
    assert len(larger.point.x) == len(fit.point.x) + 1
    assert fit.ofv - larger.ofv == pytest.approx(best.statistic, rel=0.25)


def test_a_loading_in_one_group_needs_partial_where_loadings_are_equal():
    options = {"group": "school", "equal": ["loadings"]}
    fit = EstStep(InitStep(RAM(FACTORS, SCORES, **options)))
    assert suggest(fit).table.text["visual=~x9.g2"] == "visual =~ c(0,NA)*x9, and PARTIAL=(visual=~x9)"
    larger = RAM(f"{FACTORS}\nvisual =~ c(0,NA)*x9", SCORES, partial=["visual=~x9"], **options)
    assert len(larger.parameters.free) == len(fit.point.x) + 1


def test_a_fixed_slope_of_least_squares_gains_what_the_regression_does():
    x, y = SCORES.x1.to_numpy(), SCORES.x2.to_numpy()
    model = LeastSquares(lambda p: y - p["a"] - p["b"] * x, {"a": 1, "b": 0.1}, fixed=["b"])
    row, (slope, intercept) = suggest(EstStep(InitStep(model))).table.loc["b"], np.polyfit(x, y, 1)
    before, after = np.var(y - 0.1 * x) * len(y), ((y - intercept - slope * x) ** 2).sum()
    assert row.statistic == pytest.approx((before - after) / (before / (len(y) - 1)), rel=1e-6)
    assert row.change == pytest.approx(slope - 0.1, rel=1e-6)


def test_a_total_alone_is_tested_by_its_observed_information_and_a_bound_halves_p():
    y = SCORES.x1.to_numpy() - 4.85

    def row(sign):
        def total(p):
            return ((sign * y - p["mean"]) ** 2).sum() + (p["other"] - 1) ** 2

        model = Likelihood(total, {"mean": 0, "other": 0}, bounds={"mean": (0, None)}, fixed=["mean"])
        return suggest(EstStep(InitStep(model))).table.loc["mean"]

    z = y.mean() * len(y) ** 0.5
    assert (row(1).statistic, row(1).p) == pytest.approx((z**2, stats.norm.sf(z)), rel=1e-3)
    assert (row(-1).statistic, row(-1).p) == (0, 1)


def subject_objectives(data, values, effect):
    """The closed form. After the five fitted parameters come a covariance, a third variance and an effect."""
    level, rate, sigma, first, second, covariance, third, slope = values
    time, y = np.arange(4.0), data.DV.to_numpy().reshape(-1, 4)
    z = np.column_stack([time**0, time, time**2])
    omega = np.array([[first, covariance, 0], [covariance, second, 0], [0, 0, third]])
    v, r = z @ omega @ z.T + sigma * np.eye(4), y - level - rate * time - slope * effect.reshape(-1, 4)
    return np.linalg.slogdet(v)[1] + (r @ np.linalg.inv(v) * r).sum(axis=1)


@pytest.mark.parametrize("method", ["METHOD=0", "METHOD=COND INTER", "METHOD=COND LAPLACE", "METHOD=EXACT"])
def test_mixed_scores_are_those_of_the_closed_form(tmp_path, method):
    data = lines()
    data["DV"] += np.repeat(np.random.default_rng(5).normal(0, 0.2, 60), 4) * data.TIME**2
    code = PLAIN.replace("+ EPS", "+ ETA(3)*TIME**2 + EPS")
    fit = fitted(tmp_path, data, code=code, omega="$OMEGA 0.1 0.1 (0 FIX)", method=method)
    table = suggest(fit, on="A,B", test="WT,CRCL").table
    at = np.append(fit.point.x, [0, 0, 0])
    for name, place, effect in [
        ("OMEGA(2,1)", 5, 0 * data.WT),
        ("OMEGA(3,3)", 6, 0 * data.WT),
        ("A~WT", 7, data.WT - data.WT.median()),
        ("B~CRCL", 7, (data.CRCL - data.groupby("ID").CRCL.median().median()) * data.TIME),
    ]:
        steps = 1e-6 * np.eye(8)[[0, 1, 2, 3, 4, place]]
        ups, downs = (
            [subject_objectives(data, at + s, effect.to_numpy()) for s in d] for d in (steps, -steps)
        )
        *fitted_scores, own = (np.array(ups) - downs) / 2e-6
        hat = np.transpose(fitted_scores) @ np.linalg.pinv(np.transpose(fitted_scores))
        rest = own - hat @ own
        statistic = rest.sum() ** 2 / ((rest / (1 - np.diag(hat))) ** 2).sum()
        if name == "OMEGA(3,3)":  # the observed information may weaken it
            assert 0.3 * statistic < table.statistic[name] < 1.02 * statistic
            assert table.p[name] == pytest.approx(stats.chi2.sf(table.statistic[name], 1) / 2)
        else:
            assert table.statistic[name] == pytest.approx(statistic, rel=0.02, abs=0.01), name
            assert table.change[name] == pytest.approx(-2 * rest.sum() / (rest @ rest), rel=0.02), name


@pytest.mark.parametrize(
    ("name", "code", "omega"),
    [
        ("skewed ETA(1)", PLAIN.replace("ETA(1)\n", "(EXP(1E-4*ETA(1)) - 1)/1E-4\n"), None),
        ("power error", PLAIN.replace("EPS(1)", "EPS(1)*(A + B*TIME)**1E-4"), None),
        ("proportional error", PLAIN + " + (A + B*TIME)*EPS(2)", "$OMEGA 0.1 0.1\n$SIGMA 0.3 (1E-4 FIX)"),
    ],
)
def test_a_candidate_has_the_slope_of_the_model_that_it_stands_for(tmp_path, name, code, omega):
    from nlmestep.protocol.extensions import CovariateRequest

    fit = fitted(tmp_path)
    candidates = fit.model.offer(fit.point, CovariateRequest()).candidates
    larger = fit.model.extended(fit.point, fit.step, candidates)
    direction = larger.added[[each.name for each in candidates].index(name)][:, 0]
    by_hand = fitted(
        tmp_path, code=code, method="METHOD=COND INTER MAXEVAL=0", **{"omega": omega} if omega else {}
    )
    there = InitStep(by_hand.problem.spec, init=fit.estimates[list(fit.model.parameters.free_names)]).ofv
    moved = larger.model.evaluate(larger.x + 1e-4 * direction).ofv
    assert moved - fit.ofv == pytest.approx(there - fit.ofv, rel=2e-3)
    assert abs(there - fit.ofv) > 1e-5


def test_a_missing_additive_error_is_found(tmp_path):
    data = lines()
    data["DV"] += 8 * data.TIME - 0.1 * (data.WT - 70)
    fit = fitted(tmp_path, data, code=PLAIN.replace("EPS(1)", "(A + B*TIME)*EPS(1)"))
    table = suggest(fit).table
    assert table.p["additive error"] < 0.01 and table.change["power error"] < 0


def test_occasions_share_their_candidates(tmp_path):
    code = PLAIN.replace(
        "  A =",
        "  K = ETA(3)\n  L = ETA(4)\n  IF (VISIT.EQ.2) K = ETA(5)\n  IF (VISIT.EQ.2) L = ETA(6)\n  A = K +",
    )
    omega = "$OMEGA 0.1 0.1\n$OMEGA BLOCK(2) FIX 0.1 0 0.01\n$OMEGA BLOCK(2) SAME"
    found = suggest(fitted(tmp_path, code=code.replace("B =", "B = L +"), omega=omega), test="WT")
    names = {name for name in (*found.table.index, *found.left_out) if "error" not in name}
    assert names == {
        *("A~WT", "B~WT", "OMEGA(2,1)", "OMEGA(4,3)", "OMEGA(3,3)", "OMEGA(4,4)"),
        *(f"skewed ETA({n})" for n in (1, 2, 3, 4)),
    }


def test_a_tight_prior_gives_the_tests_of_a_fixed_parameter(tmp_path):
    """The prior holds the level far from the data's, so the subjects' own gradients do not sum to 0."""
    prior = "$PRIOR NWPRI\n$THETAP 9.5 FIX\n$THETAPV 1E-7 FIX"
    with_prior = suggest(fitted(tmp_path, rest=prior), test="WT,SEX").table
    held = suggest(fitted(tmp_path, code=PLAIN.replace("THETA(1)", "9.5")), test="WT,SEX").table
    names = ["A~WT", "A~SEX", "OMEGA(2,1)"]
    assert with_prior.statistic[names].tolist() == pytest.approx(held.statistic[names].tolist(), rel=0.01)


def test_a_variance_estimated_at_zero_is_held_there(tmp_path):
    data = lines()
    data["DV"] = 10 + 0.1 * data.WT + data.TIME + np.tile([0.5, -0.5, -0.5, 0.5], 60) * np.sin(data.ID)
    data["DV"] += 0.01 * np.cos(data.ID) * data.TIME
    free, fixed = (fitted(tmp_path, data, omega=f"$OMEGA 0.1 {second}") for second in ("0.1", "(0 FIX)"))
    assert free.estimates["OMEGA(2,2)"] < 1e-6
    one, other = (suggest(fit, on="A", test="SEX").table.statistic["A~SEX"] for fit in (free, fixed))
    assert one == pytest.approx(other, rel=0.01)


def test_a_candidate_that_changes_the_objective_is_left_out_by_name(tmp_path):
    code = PLAIN.replace("+ EPS", "+ 1E7*ETA(3)*TIME**2 + EPS")
    found = suggest(fitted(tmp_path, code=code, omega="$OMEGA 0.1 0.1 (0 FIX)"), on="A", test="WT")
    assert "at its null value" in found.left_out["OMEGA(3,3)"]
    assert found.table.index[0] == "A~WT"


def test_a_fit_that_cannot_be_reproduced_is_refused(tmp_path):
    fit = fitted(tmp_path)
    with pytest.raises(InputError, match="does not give the fit's objective"):
        suggest(replace(fit, point=replace(fit.point, ofv=fit.ofv + 1)))


def test_a_python_function_is_tested_by_its_etas(tmp_path):
    def line(theta, eta, eps, row):
        a = theta["a"] + eta[0]
        return {"Y": a + (theta["b"] + eta[1]) * row["TIME"] + eps[0], "A": a}

    model = MixedModel(line, lines(), theta={"a": 10, "b": 1}, omega=[0.1, 0.1], sigma=[0.3])
    traced, plain = (
        suggest(fit, test="WT").table.statistic for fit in (EstStep(InitStep(model)), fitted(tmp_path))
    )
    assert traced[["A~WT", "ETA2~WT", "proportional error"]].tolist() == pytest.approx(
        plain[["A~WT", "B~WT", "proportional error"]].tolist(), rel=1e-3, abs=1e-4
    )


def test_the_command_puts_weight_first_for_phenobarbital(tmp_path, capsys):
    assert nlmestep("suggest", ROOT / "controlfiles" / "pheno_base.ctl", "--out", tmp_path) == 0
    found = record(tmp_path / "pheno_base.suggest.json")
    assert list(found["candidates"])[:3] == ["V~WGT", "CL~WGT", "OMEGA(2,1)"]
    assert {"statistic", "df", "p", "change"} <= found["candidates"]["CL~WGT"].keys()
    shown = capsys.readouterr().out
    assert f"{found['tried']} candidates were tried" in shown and "TVV = TVV*(WGT/1.3)**THETA(3)" in shown


def test_a_wrong_name_is_refused_before_any_fit(tmp_path, capsys):
    assert nlmestep("suggest", ROOT / "controlfiles" / "pheno_base.ctl", "--out", tmp_path, "--on", "KA") == 2
    assert "Those with an eta are CL, V" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_synonym_of_the_observation_is_no_covariate_where_rows_are_skipped():
    rng = np.random.default_rng(1)
    ids = np.repeat(np.arange(1, 31), 4)
    values = 10 + rng.standard_normal(30)[ids - 1] + rng.standard_normal(120)
    data = pd.DataFrame({"ID": ids, "DV": values, "MDV": np.tile([0, 0, 0, 101], 30), "WT": 60 + ids})
    text = (
        "$PROBLEM\n$INPUT ID CONC=DV MDV WT\n$DATA rows.csv\n"
        "$PRED\nA = THETA(1)*EXP(ETA(1))\nY = A + EPS(1)\n"
        "$THETA 10\n$OMEGA 0.01\n$SIGMA 1\n$ESTIMATION METHOD=COND"
    )
    table = suggest(EstStep(InitStep(parse_control(text, "model.ctl"), data=data))).table
    assert list(table.index[table["kind"] == "covariate"]) == ["A~WT"]
