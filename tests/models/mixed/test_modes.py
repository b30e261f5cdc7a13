"""Whatever is reported rests on the best modes, against searches that share nothing with the kernels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers.population import decays, problem_of, with_doses
from helpers.textbook import codes
from helpers.workspace import nlmestep, record
from scipy.optimize import minimize, minimize_scalar

from nlmestep import CovStep, EstStep, InitStep, InputError, PostHocEta, TabStep, load_fit
from nlmestep.models.mixed.kinks import has_kinks

# From η = 0 a high observation draws the search to the hump at −0.58, though the curve reaches it near 1.8.
CUBIC = """$PRED
MU_1 = THETA(1)
E = MU_1 + ETA(1) - THETA(1)
IPRED = THETA(1) + E**3 - E
Y = IPRED + EPS(1)
$THETA 1
$OMEGA 1 FIX
$SIGMA 0.1 FIX
"""
DATA = pd.DataFrame({"ID": [11, 12, 13, 14], "DV": [1.1, 5.0, 0.9, 1.2]})
FOCE = "$EST METHOD=1 MAXEVAL=0\n"


def inner(eta, y, theta=1.0):
    return np.log(0.1) + (y - theta - eta**3 + eta) ** 2 / 0.1 + eta**2


def mode(y, theta=1.0, low=-4.0, high=4.0):
    grid = np.linspace(low, high, 801)
    near = grid[inner(grid, y, theta).argmin()]
    bounds, options = (near - 0.01, near + 0.01), {"xatol": 1e-11}
    return minimize_scalar(inner, bounds=bounds, args=(y, theta), options=options).x


def objective(etas, theta=1.0, laplace=False):
    etas, y = np.array(etas), DATA["DV"].to_numpy()
    curvature = (3 * etas**2 - 1) ** 2 - laplace * 6 * etas * (y - theta - etas**3 + etas)
    return (inner(etas, y, theta) + np.log(1 + curvature / 0.1)).sum()


BEST = [mode(y) for y in DATA["DV"]]
FROM_ZERO = [mode(y, low=-0.7, high=0.7) for y in DATA["DV"]]


def message(fit, code):
    [found] = [diagnostic.message for diagnostic in fit.diagnostics if diagnostic.code == code]
    return found


@pytest.mark.parametrize("method", ["foce", "laplace"])
def test_an_evaluation_uses_the_best_mode_and_names_the_subject_and_the_difference(method):
    fit = EstStep(problem_of(CUBIC + FOCE, DATA, method=method))
    best, poorer = (objective(etas, laplace=method == "laplace") for etas in (BEST, FROM_ZERO))
    assert fit.ofv == pytest.approx(best, abs=1e-5)
    assert f"subject 12 ({poorer - best:+.3f})" in message(fit, "several-modes")
    assert TabStep(fit)["ETA1"].to_numpy() == pytest.approx(BEST, abs=1e-6)


@pytest.mark.parametrize("record", ["$EST MAXEVAL=0", "$EST MAXEVAL=0 POSTHOC"])
def test_posthoc_etas_are_the_best_modes(record):
    fit = EstStep(problem_of(CUBIC + record, DATA))
    assert PostHocEta(fit)["ETA1"].to_numpy() == pytest.approx(BEST, abs=1e-6)
    assert ("several-modes" in codes(fit)) == ("POSTHOC" in record)


def test_a_higher_mode_that_would_raise_the_objective_is_named_but_not_used():
    y = 1.85
    near, far = mode(y, low=-0.7, high=0.7), mode(y)
    near_ofv, far_ofv = (inner(eta, y) + np.log(1 + (3 * eta**2 - 1) ** 2 / 0.1) for eta in (near, far))
    assert inner(far, y) < inner(near, y) - 0.1
    fit = EstStep(problem_of(CUBIC + FOCE, pd.DataFrame({"ID": [7], "DV": [y]})))
    assert fit.ofv == pytest.approx(near_ofv, abs=1e-5)
    assert f"subject 7 ({far_ofv - near_ofv:+.3f})" in message(fit, "several-modes")


def test_each_subpopulation_has_its_best_mode():
    mixture = "$MIX\nNSPOP=2\nP(1)=0.3\nP(2)=0.7\n"
    assert problem_of(mixture + CUBIC + FOCE, DATA).ofv == pytest.approx(objective(BEST), abs=1e-5)


def test_a_fit_goes_on_when_a_better_mode_turns_up():
    """The search follows the last subject's first mode until that is the poorer one."""
    others, last = np.linspace(0.4, 1.6, 200), 2.4
    data = pd.DataFrame({"ID": np.arange(1, 202), "DV": [*others, last]})
    body = CUBIC.replace("$THETA 1", "$THETA 1.9").replace("Y =", "IF (ID.LE.200) IPRED = THETA(1) + E\nY =")
    problem = problem_of(body + "$EST METHOD=1", data)
    fit = EstStep(problem)
    theta = fit.point.x[0]

    def plain(theta):
        eta = mode(last, theta)
        linear = (np.log(1.1) + (others - theta) ** 2 / 1.1).sum()
        return linear + inner(eta, last, theta) + np.log(1 + (3 * eta**2 - 1) ** 2 / 0.1)

    assert problem.model.findings(problem.start).individuals.etas[-1, 0] < 0
    assert PostHocEta(fit)["ETA1"].iloc[-1] > 1
    assert fit.converged
    assert fit.ofv == pytest.approx(plain(theta), abs=1e-5)
    above, below = plain(theta + 3e-3) - fit.ofv, plain(theta - 3e-3) - fit.ofv
    assert min(above, below) > 0
    assert CovStep(fit, matrix="R").se.iloc[0] == pytest.approx(3e-3 * np.sqrt(2 / (above + below)), rel=0.01)


@pytest.mark.parametrize("method", ["foce", "laplace"])
@pytest.mark.parametrize("term", ["ETA(1)**2", "2*ETA(1)*ETA(2)", "-2*ETA(1)*ETA(2)"])
def test_a_saddle_is_no_mode(term, method):
    """The slope is 0 at η = 0. With s = ηᵀη, the least of (y − s)²/σ² + s is at s = y − σ²/2."""
    body = f"$PRED\nY = THETA(1) + {term} + EPS(1)\n$THETA 0\n$OMEGA 1 1\n$SIGMA 0.1\n{FOCE}"
    fit = EstStep(problem_of(body, pd.DataFrame({"ID": [1], "DV": [0.1]}), method=method))
    assert (fit.findings.individuals.etas**2).sum() == pytest.approx(0.05, abs=1e-6)


def test_two_compartments_miss_no_mode_that_scipy_finds_from_two_sds():
    times, typical = np.array([0.5, 2, 8, 24, 72]), np.array([4, 70, 4.5, 48])
    sds, rng = np.sqrt([0.3, 0.24, 0.6, 0.3]), np.random.default_rng(1)

    def curve(z):
        cl, v1, q, v2 = typical * np.exp(sds * z)
        total = (cl + q) / v1 + q / v2
        fast, slow = (total + np.array([1, -1]) * np.sqrt(total**2 - 4 * cl / v1 * q / v2)) / 2
        share = (fast - q / v2) / (fast - slow)
        return 100 / v1 * (share * np.exp(-fast * times) + (1 - share) * np.exp(-slow * times))

    def value(z, y):
        f = curve(z)
        return (np.log(0.04 * f**2) + (y / f - 1) ** 2 / 0.04).sum() + z @ z

    fast_clearers = rng.standard_normal((15, 4)) + np.array([1.5, 0, 0, -1])
    ys = np.array([curve(z) * (1 + 0.2 * rng.standard_normal(5)) for z in fast_clearers])
    data = pd.DataFrame({"ID": np.repeat(np.arange(1, 16), 5), "TIME": np.tile(times, 15), "DV": ys.ravel()})
    code = "".join(
        f"{name} = THETA({n})*EXP(ETA({n}))\n" for n, name in enumerate(["CL", "V1", "Q", "V2"], 1)
    )
    body = f"""$SUBROUTINES ADVAN3 TRANS4\n$PK\n{code}S1 = V1\n$ERROR\nY = F*(1 + EPS(1))
$THETA 4 70 4.5 48\n$OMEGA 0.3 0.24 0.6 0.3\n$SIGMA 0.04\n$EST METHOD=1 INTER MAXEVAL=0"""
    fit = EstStep(problem_of(body, with_doses(data)))
    assert "several-modes" in codes(fit)
    starts, options = 2 * np.vstack([np.identity(4), -np.identity(4)]), {"bounds": [(-4, 4)] * 4}
    with np.errstate(all="ignore"):
        for etas, y in zip(fit.findings.individuals.etas, ys, strict=True):
            least = np.nanmin([minimize(value, start, args=(y,), **options).fun for start in starts])
            assert value(etas / sds, y) <= least + 1e-3


@pytest.mark.parametrize(
    ("code", "smooth"),
    [
        ("IPRED = A\nIF (A.GT.0) IPRED = LOG(A)", True),
        ("IPRED = MAX(A, 1E-6) + ABS(A)\nIF (TIME.GT.2) IPRED = 2*A", True),
        ("IPRED = A\nIF (TIME.GT.A) IPRED = TIME", False),
        ("SINCE = TIME - A\nIF (SINCE.LT.0) SINCE = 0\nIPRED = SINCE", False),
        ("IPRED = MAX(TIME - A, 0)", False),
        ("IPRED = MIN(A, 5)", False),
    ],
)
def test_searches_are_cut_short_only_where_the_likelihood_has_no_kink(code, smooth):
    body = f"$PRED\nA = THETA(1)*EXP(ETA(1))\n{code}\nY = IPRED + EPS(1)\n$THETA 3\n$OMEGA 1\n$SIGMA 1\n"
    assert has_kinks(problem_of(body + FOCE, decays()).model.compiled) != smooth


def test_fo_with_interaction_changes_posthoc_and_not_the_objective():
    body = "$PRED\nY = THETA(1)*EXP(ETA(1))*(1 + EPS(1))\n$THETA 2\n$OMEGA 0.3\n$SIGMA 0.1\n"
    body += "$EST MAXEVAL=0 POSTHOC"
    plain, interacting = (EstStep(problem_of(body + word, DATA)) for word in ("", " INTER"))
    y = DATA["DV"].to_numpy()
    assert interacting.ofv == plain.ofv == pytest.approx((np.log(1.6) + (y - 2) ** 2 / 1.6).sum())

    def value(eta, y):
        return 2 * eta + (y / (2 * np.exp(eta)) - 1) ** 2 / 0.1 + eta**2 / 0.3

    modes = [minimize_scalar(value, args=(each,)).x for each in y]
    assert PostHocEta(interacting)["ETA1"].to_numpy() == pytest.approx(modes, abs=1e-6)


def test_shrinkage_under_a_mixture_counts_the_subpopulations_that_use_the_eta():
    data = decays(30)
    data.loc[data["ID"] > 18, "DV"] *= 20
    body = """$MIX\nNSPOP=2\nP(1)=0.6\nP(2)=0.4\n$PRED
A = THETA(1)*EXP(ETA(1))
IF (MIXNUM.EQ.2) A = 20*THETA(1)*EXP(ETA(2))
Y = A*EXP(-THETA(2)*EXP(ETA(3))*TIME)*(1 + EPS(1))
$THETA 10 0.3\n$OMEGA 0.09 0.09 0.09\n$SIGMA 0.02\n$EST METHOD=1 INTER MAXEVAL=0"""
    found = EstStep(problem_of(body, data)).findings.individuals
    samples = found.etas[:18, 0], found.etas[18:, 1], found.etas[:, 2]
    assert found.eta_shrinkage == pytest.approx([100 * (1 - etas.std(ddof=1) / 0.3) for etas in samples])
    first, second = found.by_subpopulation
    assert (first.eta_counts.tolist(), second.eta_counts.tolist()) == ([18, 0, 18], [0, 12, 12])
    assert second.eta_shrinkage[2] == pytest.approx(100 * (1 - found.etas[18:, 2].std(ddof=1) / 0.3))


@pytest.fixture
def control(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("d.csv", index=False)

    def write(records, model=CUBIC):
        Path("m.ctl").write_text(f"$PROBLEM\n$INPUT ID DV\n$DATA d.csv IGNORE=@\n{model}{records}\n")
        return "m.ctl"

    return write


def phi_table(number, column, values, ids=DATA["ID"]):
    rows = [
        f" {n} {label} {value:.5E} 0\n" for n, (label, value) in enumerate(zip(ids, values, strict=True), 1)
    ]
    return f"TABLE NO. {number}: FOCE\n SUBJECT_NO ID {column} OBJ\n{''.join(reversed(rows))}"


@pytest.mark.parametrize(("column", "mu"), [("ETA(1)", 0), ("PHI(1)", 1)])
def test_the_phi_file_beside_an_ext_file_reproduces_its_run(control, column, mu):
    Path("x.ext").write_text("TABLE NO. 2: FOCE\n ITERATION THETA1 OBJ\n -1000000000 1.0 0\n")
    tables = [(1, BEST), (2, FROM_ZERO), (3, BEST)]
    Path("x.phi").write_text("".join(phi_table(n, column, np.add(etas, mu)) for n, etas in tables))
    file = control("$EST METHOD=1", CUBIC.replace("$THETA 1", "$THETA 7"))
    assert nlmestep("run", file, "--init", "x.ext", "--maxeval", 0) == 0
    Path("x.phi").write_text("no table")
    fit = load_fit("m_results")
    assert fit.ofv == pytest.approx(objective(FROM_ZERO), abs=1e-5)
    assert codes(fit) == ["etas-given", "several-modes"]
    assert f"subject 12 ({objective(BEST) - fit.ofv:+.3f})" in message(fit, "several-modes")
    assert nlmestep("run", file, "--init", "x.ext", "--maxeval", 0) == 0
    again = record("m_results/m.json")
    assert again["ofv"] == pytest.approx(objective(BEST), abs=1e-5)
    assert "etas-unused" in json.dumps(again["diagnostics"])


@pytest.mark.parametrize(
    ("given", "etas"),
    [
        ("$ETAS 0.25", [0.25] * 4),
        ("$PHIS 0.25", [-0.75] * 4),
        ("$ETAS FILE=in.phi FORMAT=s1PE15.8", [0.1, 0.2, 0.3, 0.4]),
        ("$PHIS FILE=in.phi TBLN=2", [0, 1, 0, 2]),
    ],
)
def test_given_etas_are_final_under_fnleta_2(control, given, etas):
    first = phi_table(1, "ETA(1)", [0.1, 0.2, 0.3, 0.4])
    Path("in.phi").write_text(first + phi_table(2, "PHI(1)", [2, 3], [12, 14]))
    assert nlmestep("run", control(f"$EST METHOD=1 FNLETA=2\n{given}\n$COV")) == 0
    fit = load_fit("m_results")
    assert fit.converged is None
    assert fit.ofv == pytest.approx(objective(etas))
    assert TabStep(fit)["ETA1"].to_numpy() == pytest.approx(etas)
    assert ("etas-unused" in codes(fit)) == ("TBLN" in given)
    with pytest.raises(InputError, match="no gradient"):
        CovStep(fit)


# Only a start within about 0.1 of η = 3 finds the narrow mode there.
NEEDLE = "$PRED\nY = THETA(1) + 4*EXP(-400*(ETA(1) - 3)**2) + EPS(1)\n$THETA 1\n$OMEGA 1\n$SIGMA 0.1\n"


def test_given_etas_are_further_starts(control):
    without, given = (EstStep(InitStep(control(FOCE + text, NEEDLE))) for text in ("", "$ETAS 2.98"))
    assert PostHocEta(without)["ETA1"].to_numpy() == pytest.approx([0, 0, 0, 0], abs=1e-6)
    assert PostHocEta(given)["ETA1"].to_numpy() == pytest.approx([0, 3, 0, 0], abs=0.02)


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ("$ETAS FILE=absent.phi", "absent.phi was not found"),
        ("$ETAS 1 2", "has 2 etas, and the model has 1"),
        ("$ETAS FILE=in.phi TBLN=4", "no table 4"),
        ("$ETAS FILE=in.phi", "ETA.1. is NAN"),
        ("$ETAS", "either values or a FILE"),
        ("$ETAS 1E200", "fails at the given etas"),
    ],
)
def test_final_etas_that_do_not_fit_are_refused(control, records, cause):
    Path("in.phi").write_text(phi_table(1, "ETA(1)", [0, np.nan, 0, 0]))
    with pytest.raises(InputError, match=cause):
        InitStep(control(f"$EST METHOD=1 FNLETA=2\n{records}"))


def test_a_stored_fit_keeps_a_mode_that_only_its_search_reached(control):
    """The narrow mode is at η = THETA2, which the search moves from 2 to where no start finds it."""
    model = NEEDLE.replace("- 3)", "- THETA(2))").replace("$THETA 1", "$THETA 1 FIX 2.01")
    model = model.replace("$THETA", "IF (ID.NE.12) Y = THETA(2) - 1.5 + EPS(1)\n$THETA")
    assert nlmestep("run", control("$EST METHOD=1", model.replace("400", "100"))) == 0
    stored, fit = record("m_results/m.json"), load_fit("m_results")
    assert fit.model.evaluate(fit.point.x).ofv > stored["ofv"] + 100
    assert fit.ofv == pytest.approx(stored["ofv"], abs=1e-4)
