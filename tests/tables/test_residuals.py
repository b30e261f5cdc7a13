"""The residual family against NONMEM's figures, and against its definitions written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from helpers.workspace import ROOT
from scipy import linalg, stats

from nlmestep import EstStep, InitStep, PostHocEta, TabStep, simulate
from nlmestep.tables.whitening import whiten

OMEGA, SIGMA = np.array([[0.09, 0.03], [0.03, 0.16]]), np.array([[0.04, 0.01], [0.01, 0.25]])
PARAMETERS = "$THETA 10 0.3\n$OMEGA BLOCK(2) 0.09 0.03 0.16\n$SIGMA BLOCK(2) 0.04 0.01 0.25\n"
DECAY = (
    "$PRED\nIPRED = THETA(1)*EXP(ETA(1))*EXP(-THETA(2)*EXP(ETA(2))*TIME)\n"
    "Y = IPRED*(1 + EPS(1)) + EPS(2)\n" + PARAMETERS
)


def decay_data(sizes=(3, 1, 5, 3, 4)):
    rng = np.random.default_rng(3)
    ids = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    time = np.concatenate([np.linspace(0.5, 6, size) for size in sizes])
    dv = 10 * np.exp(-0.3 * time + rng.normal(0, 0.3, len(sizes))[ids - 1] + rng.normal(0, 0.2, len(ids)))
    return pd.DataFrame({"ID": ids, "TIME": time, "DV": dv})


def decay(time, eta):
    """f, G, H and ∂H/∂η."""
    rate = 0.3 * np.exp(eta[1])
    f = 10 * np.exp(eta[0] - rate * time)
    G = np.column_stack([f, -f * rate * time])
    return f, G, np.column_stack([f, np.ones(len(f))]), np.stack([G, 0 * G], axis=1)


def defined(rows, eta, interaction, root=linalg.sqrtm):
    time, y = rows["TIME"].to_numpy(), rows["DV"].to_numpy()
    groups = rows["L2"].to_numpy() if "L2" in rows else np.arange(len(rows))
    together = groups[:, None] == groups
    (f0, G0, H0, B0), (f, G, H, B) = decay(time, [0, 0]), decay(time, eta)

    def R(H):
        return H @ SIGMA @ H.T * together

    def D(B):
        return np.einsum("ab,jap,pq,kbq->jk", SIGMA, B, OMEGA, B) * together * interaction

    def weigh(C, prediction):
        return np.linalg.solve(root(C), y - prediction)

    own, linear = R(H if interaction else H0), f - G @ eta
    return {
        "PRED": f0,
        "RES": y - f0,
        "WRES": weigh(G0 @ OMEGA @ G0.T + R(H0) + D(B0), f0),
        "NWRES": weigh(G0 @ OMEGA @ G0.T + R(H0), f0),
        "NIWRES": weigh(R(H0), f0),
        "CPRED": linear,
        "CRES": y - linear,
        "CWRES": weigh(G @ OMEGA @ G.T + own, linear),
        "CWRESI": weigh(G @ OMEGA @ G.T + (R(H - B @ eta) + D(B) if interaction else own), linear),
        "CIPREDI": f,
        "CIRES": y - f,
        "CIWRES": weigh(own, f),
        "IPRED": f,
        "G11": G[:, 0],
        "G21": G[:, 1],
        "H11": f,
    }


def assert_as_defined(fit, data, interaction, **options):
    etas = PostHocEta(fit).set_index("ID")
    parts = [defined(rows, etas.loc[i].to_numpy(), interaction, **options) for i, rows in data.groupby("ID")]
    expected = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    pd.testing.assert_frame_equal(
        TabStep(fit, expected.columns), expected, rtol=1e-9, check_column_type=False
    )


@pytest.mark.parametrize("interaction", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_family_is_as_defined(fit_of, interaction, grouped):
    data = decay_data()
    data = data.assign(L2=data.groupby("ID").cumcount() // 2) if grouped else data
    fit = fit_of(DECAY + f"$EST METHOD=1 {'INTER' * interaction} MAXEVAL=0", data)
    assert_as_defined(fit, data, interaction)


def test_wreschol_takes_the_cholesky_root(fit_of):
    fit = fit_of(DECAY + "$EST METHOD=1 INTER MAXEVAL=0\n$TABLE ID WRESCHOL", decay_data())
    assert_as_defined(fit, decay_data(), True, root=np.linalg.cholesky)


def test_fo_linearises_at_zero_even_with_posthoc(fit_of):
    table = TabStep(
        fit_of(DECAY + "$EST POSTHOC MAXEVAL=0", decay_data()), "PRED WRES CWRES H11 CIPREDI IPRED"
    )
    assert table["CWRES"].equals(table["WRES"]) and table["H11"].equals(table["PRED"])
    assert table["CIPREDI"].equals(table["IPRED"]) and (table["IPRED"] != table["PRED"]).all()


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("fo", {"PRED": 4.5105, "RES": -1.6705, "WRES": -0.14113, "G11": 2.9495, "G31": -0.066694}),
        ("focei", {"PRED": 3.0330, "WRES": -1.1234, "CIPREDI": 3.3795, "CWRES": -1.0866, "G11": 2.8424}),
    ],
)
def test_theophylline_has_nonmems_second_row(method, expected):
    fit = EstStep(InitStep(ROOT / "controlfiles" / f"theo_{method}.ctl"))
    assert TabStep(fit, expected).iloc[1].to_dict() == pytest.approx(expected, rel=2e-3)


def test_the_symmetric_root_survives_variances_far_apart():
    scales, correlation = np.array([1e6, 1.0, 1e-9]), np.full((3, 3), 0.5) + 0.5 * np.identity(3)
    z = np.array([0.3, -1.2, 0.8])
    found = whiten(
        (correlation * np.outer(scales, scales))[None], (z * scales)[None, :, None], cholesky=False
    )
    # In the limit, each row is taken given those of larger variance.
    assert found.ravel() == pytest.approx(np.linalg.solve(np.linalg.cholesky(correlation), z), rel=1e-4)


def test_one_singular_covariance_spoils_no_other():
    stack = np.array([np.identity(2), np.ones((2, 2)), 4 * np.identity(2)])
    found = whiten(stack, np.ones((3, 2, 1)), cholesky=False)[:, 0, 0]
    assert found == pytest.approx([1, np.nan, 0.5], nan_ok=True)


def test_monte_carlo_items_of_a_linear_model_are_the_exact_ones(fit_of):
    text = "$PRED Y = THETA(1) + ETA(1) - (THETA(2) + ETA(2))*TIME + EPS(1)*TIME + EPS(2)\n" + PARAMETERS
    data = decay_data()
    data["DV"] = 10 - 0.3 * data["TIME"] + np.random.default_rng(1).normal(0, 0.5, len(data))
    fit = fit_of(text + "$EST METHOD=1 MAXEVAL=0\n$TABLE ID ESAMPLE=40000", data)
    table = TabStep(fit, "PRED RES WRES EPRED ERES EWRES ECWRES NPDE NPD")
    time = data["TIME"]
    variance = 0.09 - 0.06 * time + 0.16 * time**2 + 0.04 * time**2 + 0.02 * time + 0.25
    table["STANDARD"] = table["RES"] / np.sqrt(variance)
    exact = {
        "EPRED": "PRED",
        "ERES": "RES",
        "EWRES": "WRES",
        "ECWRES": "WRES",
        "NPDE": "WRES",
        "NPD": "STANDARD",
    }
    for sampled, name in exact.items():
        assert table[sampled].to_numpy() == pytest.approx(table[name], abs=0.04), sampled


CENSORED = """$PRED
IPRED = THETA(1) + ETA(1) - THETA(2)*TIME
F_FLAG = 0
Y = IPRED + 0.5*EPS(1)
IF (BLQ.EQ.1) DV_LOQ = 0
IF (BLQ.EQ.1.AND.NPDE_MODE.EQ.0) THEN
  F_FLAG = 1
  Y = PHI(-IPRED/0.5)
  MDVRES = 1
ENDIF
$THETA 2 0.5
$OMEGA 1
$SIGMA 1 FIX
$EST METHOD=1 LAPLACE INTER MAXEVAL=0
"""


def censored_data(subjects):
    rng, time = np.random.default_rng(8), np.tile([0.0, 1, 2, 4], subjects)
    y = 2 - 0.5 * time + rng.normal(size=subjects).repeat(4) + rng.normal(0, 0.5, len(time))
    return pd.DataFrame(
        {"ID": np.arange(subjects).repeat(4), "TIME": time, "DV": y.clip(0), "BLQ": 1 * (y < 0)}
    )


def assert_standard_normal(values):
    assert abs(values.mean()) < 0.07 and abs(values.std() - 1) < 0.05
    assert stats.kstest(values, "norm").pvalue > 0.01


def test_npde_of_the_true_model_are_standard_normal(fit_of):
    fit = fit_of(DECAY + "$EST METHOD=1 INTER MAXEVAL=0", decay_data([4] * 500))
    data = simulate(fit, seed=5, items="ID TIME DV").drop(columns="replicate")
    assert_standard_normal(TabStep(fit_of(DECAY + "$EST METHOD=1 INTER MAXEVAL=0", data), "NPDE")["NPDE"])


def test_npde_stay_standard_normal_under_censoring(fit_of):
    data = censored_data(500)
    assert data["BLQ"].mean() > 0.15
    assert_standard_normal(TabStep(fit_of(CENSORED, data), "NPDE")["NPDE"])


def test_mdvres_leaves_out_only_its_row(fit_of):
    data = censored_data(12)
    table = TabStep(fit_of(CENSORED, data), "PRED RES WRES")
    kept = data[data["BLQ"] == 0]
    expected = [
        np.linalg.solve(linalg.sqrtm(1 + 0.25 * np.identity(len(rows))), rows["DV"] - 2 + 0.5 * rows["TIME"])
        for _, rows in kept.groupby("ID")
    ]
    assert table["WRES"][kept.index].to_numpy() == pytest.approx(np.concatenate(expected))
    left = table.drop(kept.index)
    assert not left[["RES", "WRES"]].to_numpy().any()
    assert left["PRED"].to_numpy() == pytest.approx(stats.norm.cdf(data["TIME"][left.index] - 4))


def test_a_likelihood_row_zeroes_its_subjects_residuals(fit_of):
    data = censored_data(12)
    with pytest.warns(UserWarning, match="MDVRES=1"):
        table = TabStep(fit_of(CENSORED.replace("  MDVRES = 1\n", ""), data), "RES CWRES")
    spoilt = data.groupby("ID")["BLQ"].transform("max") == 1
    assert spoilt.any() and (table[spoilt] == 0).all(axis=None) and (table[~spoilt] != 0).all(axis=None)
