"""Pharmpy itself starts the launcher as it would NONMEM's, and comes to the right answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import nlmestep

pytestmark = pytest.mark.filterwarnings("ignore:::pharmpy")
modeling, tools = pytest.importorskip("pharmpy.modeling"), pytest.importorskip("pharmpy.tools")

# Y is log V, and the data are balanced, so the estimates have closed forms. Only WT has an effect.
MODEL = """$PROBLEM Levels
$INPUT ID TIME AMT DV WT AGE
$DATA rows.csv IGNORE=@
$SUBROUTINES ADVAN1 TRANS2
$PK
CL = THETA(1)
V = THETA(2)*EXP(ETA(1))
S1 = V
$ERROR
Y = -LOG(F) + EPS(1)
$THETA 1E-12 FIX ; POP_CL
$THETA (0, 5) ; POP_V
$OMEGA 0.1
$SIGMA 0.01
$ESTIMATION METHOD=1 INTERACTION
"""
RANDOM = np.random.default_rng(5)
WT, AGE = RANDOM.integers(50, 100, 20), RANDOM.integers(20, 70, 20)
DV = (0.5 + 0.02 * WT + RANDOM.normal(0, 0.1, 20))[:, None] + RANDOM.normal(0, 0.07, (20, 3))
SERIAL = {"dispatcher": "local_serial", "broadcaster": "null"}


def closed_form(dv, *covariates):
    """The objective of a random intercept at its minimum."""
    design, means = np.column_stack([np.ones(len(dv)), *covariates]), dv.mean(axis=1)
    between = np.mean((means - design @ np.linalg.lstsq(design, means)[0]) ** 2)
    return len(dv) * (np.log(3 * between) + 2 * np.log(dv.var(axis=1, ddof=1).mean()) + 3)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home := tmp_path_factory.mktemp("driven"))
        assert nlmestep("launcher", "nm") == 0
        patch.setattr("pharmpy.tools.external.nonmem.conf.default_nonmem_path", home / "nm")
        patch.setattr("pharmpy.tools.reporting.create_report", lambda *_, **__: None)  # it starts Jupyter
        subjects, times = np.indices((20, 4)).reshape(2, -1)
        rows = {
            "ID": subjects + 1,
            "TIME": times,
            "AMT": 1 * (times == 0),
            "DV": np.c_[np.zeros(20), DV].ravel(),
        }
        pd.DataFrame(rows | {"WT": WT[subjects], "AGE": AGE[subjects]}).to_csv("rows.csv", index=False)
        Path("levels.mod").write_text(MODEL)
        model = modeling.read_model("levels.mod")
        yield model, tools.fit(model)


def test_a_fit(fitted):
    model, results = fitted
    assert results.ofv == pytest.approx(closed_form(DV), abs=1e-5)
    assert results.parameter_estimates["POP_V"] == pytest.approx(np.exp(DV.mean()), rel=1e-5)
    rule = (
        "minimization_successful and sigdigs >= 3 and not final_zero_gradient and not estimate_near_boundary"
    )
    assert tools.is_strictness_fulfilled(model, results, rule)


def test_a_bootstrap(fitted):
    results = tools.run_bootstrap(*fitted, samples=2, seed=1, **SERIAL)
    samples = [DV[np.array(ids) - 1] for ids in results.included_individuals]
    np.testing.assert_allclose(
        results.parameter_estimates["POP_V"], [np.exp(dv.mean()) for dv in samples], rtol=1e-5
    )
    np.testing.assert_allclose(
        results.ofvs["bootstrap_bootdata_ofv"], list(map(closed_form, samples)), atol=1e-5
    )


def test_a_search_for_covariates(fitted):
    results = tools.run_covsearch(*fitted, "COVARIATE?(V, [WT, AGE], EXP)", algorithm="scm-forward", **SERIAL)
    assert [name for name in results.final_model.parameters.names if "POP_V" in name] == ["POP_V", "POP_VWT"]
    assert results.final_results.ofv == pytest.approx(closed_form(DV, WT), abs=1e-4)
