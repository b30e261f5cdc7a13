"""The covariate search, against models that are written by hand and against its own final control file."""

import numpy as np
import pytest
from helpers.growth_study import PLAIN, fitted, lines, written
from helpers.workspace import ROOT, nlmestep, record

from nlmestep import EstStep, InitStep, InputError, MixedModel, covariate_search
from nlmestep.analyses.covariates import refits

EVERYTHING = {"forward": 1, "backward": 1, "prune": False}
SLOPE = "\n  B = THETA(2) + ETA(2)\n  Y = A + B*TIME + EPS(1)"
POWER = "(WT/71.7)**THETA(3)"
NEW_THETA = "$THETA 0.1"


def afresh(found, folder):
    (folder / "final.ctl").write_text(found.control)
    return InitStep(folder / "final.ctl", threads=1).ofv


def codes(found):
    return {doubt.code for doubt in found.diagnostics}


def test_weight_is_found_on_clearance_and_volume_of_phenobarbital(tmp_path, capsys):
    source = ROOT / "controlfiles" / "pheno_base.ctl"
    assert nlmestep("covariates", source, "--on", "CL,V", "--test", "WGT,APGR", "--out", tmp_path) == 0
    found, final = record(tmp_path / "pheno_base.covariates.json"), tmp_path / "pheno_base.covariates.ctl"
    assert sorted(found["selected"]) == ["CL~WGT", "V~WGT"]
    assert {step["decision"] for step in found["steps"]} == {"added", "not added", "pruned", "kept"}
    problem = InitStep(final)
    assert (problem.ofv, EstStep(problem).ofv) == pytest.approx([found["ofv"]] * 2, abs=1e-4)
    assert all(comment in final.read_text() for comment in ("; CL (L/h)", "; IIV_V", "; PROPORTIONAL"))
    log = (tmp_path / "pheno_base.covariates.log").read_text()
    assert "too narrow" in log and "Step 4, backward" in log and "Step 4, backward" in capsys.readouterr().out


# Each base model, what the final control file must hold, and the model as a person would write it.
PLACES = {
    "typical value": (
        "TVA = THETA(1) ; kept\nA = TVA*EXP(ETA(1))",
        "TVA = THETA(1)*A_WT ; kept",
        f"A = THETA(1)*{POWER}*EXP(ETA(1))",
    ),
    "shared typical value": (
        "TVA = THETA(1)\nA = TVA*EXP(ETA(1))\nC = 0.1*TVA\nTIME2 = C",
        "A = TVA*EXP(ETA(1))*A_WT",
        f"A = THETA(1)*{POWER}*EXP(ETA(1))",
    ),
    "mu": (
        "MU_1 = LOG(THETA(1))\nA = EXP(MU_1 + ETA(1))",
        "MU_1 = LOG(THETA(1)) + A_WT",
        f"A = THETA(1)*{POWER}*EXP(ETA(1))",
    ),
    "branches and a limit": (
        "A = THETA(1)*EXP(ETA(1))\nIF (SEX==1) A = 1.01*THETA(1)* &  ; more\n  EXP(ETA(1))\n"
        "IF (RACE.EQ.2) A = A*1.02\nIF (A.GT.100) A = 100",
        "  EXP(ETA(1))*A_WT\nIF (RACE.EQ.2) A = A*1.02\nIF (A.GT.100) A = 100\n",
        f"A = THETA(1)*{POWER}*EXP(ETA(1))*(1 + 0.01*SEX)\nIF (RACE.EQ.2) A = A*1.02",
    ),
    "once a subject, and a sum": (
        "IF (NEWIND.NE.2) THEN\n  TVA = THETA(1) + SEX\nENDIF\nA = TVA*EXP(ETA(1))",
        "TVA = (THETA(1) + SEX)*A_WT",
        f"A = (THETA(1) + SEX)*{POWER}*EXP(ETA(1))",
    ),
    "logit": (
        "L = THETA(1) - 10 + ETA(1)\nA = 20*EXP(L)/(1 + EXP(L))",
        "L = THETA(1) - 10 + ETA(1) + A_WT",
        "A = 20/(1 + EXP(10 - THETA(1) - ETA(1) - THETA(3)*LOG(WT/71.7)))",
    ),
    "logit on one line": (
        "A = 20/(1 + EXP(10 - THETA(1) - eta( 1 )))",
        "(eta( 1 ) + A_WT)",
        "A = 20/(1 + EXP(10 - THETA(1) - ETA(1) - THETA(3)*LOG(WT/71.7)))",
    ),
}


@pytest.mark.parametrize(("code", "expected", "by_hand"), PLACES.values(), ids=PLACES)
def test_an_effect_goes_where_a_person_would_put_it(tmp_path, code, expected, by_hand):
    assert lines().WT.median() == pytest.approx(71.7)
    found = covariate_search(fitted(tmp_path, code=code + SLOPE), "A", "WT", forms="power")
    assert expected in found.control
    assert afresh(found, tmp_path) == pytest.approx(found.steps.ofv[0], abs=1e-5)
    own = InitStep(written(tmp_path, code=by_hand + SLOPE, rest=NEW_THETA), init=found.fit.estimates)
    assert own.ofv == pytest.approx(found.fit.ofv, abs=1e-5)
    assert codes(found) == {"after-selection"}


def test_categories_missing_values_and_changes_within_subjects(tmp_path):
    data = lines().astype({"CRCL": object})
    data.loc[data.ID <= 3, "WT"], data.loc[data.ID == 9, "RACE"], data.loc[[17, 30], "CRCL"] = -99, 7, "."
    code = "MU_1 = LOG(THETA(1))\nA = EXP(MU_1 + ETA(1))" + SLOPE
    fit = fitted(tmp_path, data, code=code)
    found = covariate_search(fit, "A", "WT,RACE,CRCL", categorical="RACE", forms="linear", **EVERYTHING)
    assert codes(found) == {"after-selection", "covariate-missing", "category-rare"}
    assert found.steps.groupby("name").df.max().to_dict() == {"A~CRCL": 1, "A~RACE": 2, "A~WT": 1}
    assert "EXP(MU_1 + ETA(1))*A_CRCL\n" in found.control  # NONMEM's MU must be constant in a subject
    assert afresh(found, tmp_path) == pytest.approx(found.fit.ofv, abs=1e-5)
    theta = {label: found.fit.estimates[name] for name, label in found.fit.model.parameters.labels.items()}
    known = data[data.CRCL != "."].astype(float).groupby("ID").CRCL
    centres = {"WT": data.WT[data.WT > 0].median(), "CRCL": known.unique().map(np.median).median()}
    factor = np.exp(data.RACE.map({1: 0, 2: theta["A_RACE_2"], 3: theta["A_RACE_3"], 7: 0}))
    for name, centre in centres.items():
        values = data[name].map(lambda value, centre=centre: centre if value in (-99, ".") else value)
        factor *= 1 + theta[f"A_{name}"] * (values - centre)
    by_hand = written(tmp_path, data.assign(WT=factor), code="A = THETA(1)*WT*EXP(ETA(1))" + SLOPE)
    start = found.fit.estimates[list(fit.model.parameters.free_names)]
    assert InitStep(by_hand, init=start).ofv == pytest.approx(found.fit.ofv, abs=1e-5)


MIXTURE = "$MIX\nNSPOP = 2\nP(1) = 0.7\nP(2) = 0.3"
FEATURES = {
    "exact": {"method": "METHOD=EXACT"},
    "prior": {"rest": "$PRIOR NWPRI\n$THETAP 9 FIX\n$THETAPV 0.1 FIX"},
    "prior in the old style": {"rest": "$PRIOR NWPRI NTHETA=2 NETA=2 NTHP=1\n$THETA 9 FIX\n$OMEGA 0.1 FIX"},
    "mixture": {
        "code": PLAIN.replace("\n", "\n  IF (MIXNUM.EQ.2) A = 1.1*THETA(1) + ETA(1)\n", 1),
        "rest": MIXTURE,
    },
    "occasions": {
        "code": "K = ETA(3)\nIF (VISIT.EQ.2) K = ETA(4)\nA = THETA(1)*EXP(ETA(1) + K)" + SLOPE,
        "omega": "$OMEGA 0.1 0.1\n$OMEGA BLOCK(1) 0.01\n$OMEGA BLOCK(1) SAME",
    },
}


@pytest.mark.parametrize("parts", FEATURES.values(), ids=FEATURES)
def test_the_final_file_has_the_objective_of_the_search(tmp_path, parts):
    found = covariate_search(fitted(tmp_path, **parts), "A,B", "WT,SEX")
    assert found.selected == ("A~WT",) and codes(found) == {"after-selection"}
    searched = found.steps.ofv[found.steps.decision == "added"].iloc[0]
    assert (afresh(found, tmp_path), found.fit.ofv) == pytest.approx([searched] * 2, abs=5e-3)


def test_backward_elimination_removes_what_only_the_forward_level_admits(tmp_path):
    fit = fitted(tmp_path)
    found = covariate_search(fit, "A,B", "WT,SEX,RACE", forward=0.6)
    added, removed = (found.steps[found.steps.decision == word] for word in ("added", "removed"))
    assert found.selected == ("A~WT",) and len(removed) == len(added) - 1 > 0
    assert covariate_search(fit, "A,B", "WT,SEX,RACE", prune=False).forms == found.forms


def test_an_interrupted_search_goes_on_without_repeating_a_fit(tmp_path, monkeypatch):
    fit, calls, minimise = fitted(tmp_path), [], refits.minimise

    def counted(*arguments, **options):
        calls.append(len(calls))
        if len(calls) == limit:
            raise KeyboardInterrupt
        return minimise(*arguments, **options)

    def search(journal):
        return covariate_search(fit, "A,B", "WT,SEX", prune=False, journal=journal)

    monkeypatch.setattr(refits, "minimise", counted)
    limit = None
    whole, total, limit = search(None), len(calls), len(calls) + 5
    with pytest.raises(KeyboardInterrupt):
        search(tmp_path / "journal")
    assert search(tmp_path / "journal").log == whole.log
    assert len(calls) == 2 * total + 1
    fit = fitted(tmp_path, lines().assign(WT=lines().WT.to_numpy()[::-1]))  # the base model cannot tell
    assert search(tmp_path / "journal").selected == ()


def test_other_processes_take_the_same_path(tmp_path):
    fit = fitted(tmp_path)
    assert covariate_search(fit, "A", "WT", jobs=2).log == covariate_search(fit, "A", "WT").log


def test_a_python_function_gets_a_fit_and_no_control_file(tmp_path):
    def line(theta, eta, eps, row):
        return theta["a"] + eta[0] + (theta["b"] + eta[1]) * row["TIME"] + eps[0]

    model = MixedModel(line, lines(), theta={"a": 10, "b": 1}, omega=[0.1, 0.1], sigma=[0.3])
    found = covariate_search(EstStep(InitStep(model)), ["ETA1", "ETA2"], ["WT", "SEX"])
    assert found.selected == ("ETA1~WT",) and found.control is None
    assert found.fit.ofv == pytest.approx(covariate_search(fitted(tmp_path), "A", "WT").fit.ofv, abs=1e-4)


@pytest.mark.parametrize(
    ("code", "column", "options", "message"),
    [
        (PLAIN, None, {"on": "CL"}, "no parameter CL"),
        (PLAIN, None, {"test": "AGE"}, "no item AGE"),
        (PLAIN, None, {"forms": "cubic"}, "no form called cubic"),
        (PLAIN, None, {"categorical": "WT"}, "categories"),
        (PLAIN, [70] * 4, {}, "does not vary"),
        (PLAIN, [70, 80, 90, "NA"], {}, "`NA`, which is not a number"),
        (PLAIN, [0, 1, 1, "."], {}, "also one of its values"),
        (PLAIN, [-1, 0, 1, 2], {"forms": "power"}, "not always positive"),
        ("WT = 2*WT\n" + PLAIN, None, {}, "changes the data item WT"),
        ("A = THETA(1)*EXP(ETA(1))\nIF (SEX.EQ.1) A = A + 1" + SLOPE, None, {}, "would distort"),
        ("L = THETA(1) + ETA(1)\nA = EXP(L)" + SLOPE, None, {"on": "A,L"}, "the same as one on A"),
    ],
)
def test_refusals(tmp_path, code, column, options, message):
    data = lines().assign(WT=np.repeat(np.array(column, dtype=object), 60)) if column else None
    fit = fitted(tmp_path, data, code=code, method="METHOD=0 MAXEVAL=0")
    with pytest.raises(InputError, match=message):
        covariate_search(fit, **{"on": "A", "test": "WT"} | options)


def test_code_that_reads_its_prior_is_refused(tmp_path):
    fit = fitted(tmp_path, code=PLAIN + " + 0.01*THETA(3)", **FEATURES["prior in the old style"])
    with pytest.raises(InputError, match="reads the prior's values"):
        covariate_search(fit, "A", "WT")


def test_code_on_the_line_of_its_record_and_a_long_line(tmp_path):
    path = written(tmp_path, code="A = THETA(1)*EXP(ETA(1))" + " * 1.0" * 20 + " ; long" + SLOPE)
    path.write_text(path.read_text().replace("$PRED\n", "$PRED "))
    found = covariate_search(EstStep(InitStep(path), method="fo"), "A", "WT")
    assert "$PRED\n  A_WT =" in found.control and "1.0 &\n    *A_WT ; long\n" in found.control
    assert found.control.endswith("Run this with --method fo.\n") and codes(found) == {"after-selection"}
