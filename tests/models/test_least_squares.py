import numpy as np
import pandas as pd
import pytest
from helpers.textbook import GIRTH, HEIGHT, VOLUME, fit, trees, trees_residuals

from nlmestep import CovStep, EstStep, InitStep, InputError, LeastSquares

DESIGN = np.column_stack([np.ones(31), GIRTH, HEIGHT])


@pytest.mark.parametrize("jacobian", [None, lambda p: -DESIGN])
def test_weighted_regression_agrees_with_lm(jacobian):
    found = fit(trees(weights=GIRTH**-2, jacobian=jacobian))
    assert list(found.estimates) == pytest.approx([-45.6480989603, 4.36326086149, 0.23491997192], rel=1e-8)
    assert list(CovStep(found).se) == pytest.approx([7.25522837768, 0.27052211033, 0.11259929102], rel=1e-7)
    assert found.findings.statistics["aic"] == pytest.approx(173.4468921)


def test_nist_boxbod_from_its_far_start():
    days, demand = np.array([1, 2, 3, 5, 7, 10]), np.array([109, 149, 149, 191, 213, 224])
    found = fit(LeastSquares(lambda p: demand - p["b1"] * (1 - np.exp(-p["b2"] * days)), {"b1": 1, "b2": 1}))
    assert list(found.estimates) == pytest.approx([213.80940889, 0.54723748542], rel=1e-7)
    assert list(CovStep(found).se) == pytest.approx([12.354515176, 0.10455993237], rel=1e-6)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "bfgs", "newton"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_convergence_does_not_depend_on_the_unit_of_the_residuals(unit, optimizer):
    model = LeastSquares(lambda p: unit * trees_residuals(p), {"a": 1, "girth": 1e-12, "height": 1})
    found = fit(model, optimizer=optimizer)
    assert found.converged
    assert list(found.estimates) == pytest.approx(np.linalg.lstsq(DESIGN, VOLUME)[0], rel=1e-6)


def test_exact_fit_converges():
    model = LeastSquares(
        lambda p: 3 * GIRTH**0.5 - p["a"] * GIRTH ** p["b"] - p["c"], {"a": 1, "b": 1, "c": 1}
    )
    found = fit(model)
    assert found.converged
    assert list(found.estimates) == pytest.approx([3, 0.5, 0], abs=1e-9)


def test_several_responses_share_a_row_and_a_zero_weight_drops_a_gap():
    observed = np.column_stack([GIRTH, HEIGHT])
    observed[3, 1] = observed[5] = np.nan
    weights = np.isfinite(observed) * [4.0, 1.0]
    model = LeastSquares(lambda p: observed - p["mean"], {"mean": 1}, weights=weights)
    assert (model.n_units, model.n_observations) == (30, 59)
    assert fit(model).estimates["mean"] == pytest.approx(np.nansum(weights * observed) / weights.sum())
    rows = np.nansum(weights * observed**2, axis=1)
    assert model.resample(np.array([5, 3, 3])).evaluate(np.zeros(1)).unit_ofv == pytest.approx(
        rows[[6, 3, 3]]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -GIRTH}, "negative"),
        ({"weights": [1, 2]}, "do not fit"),
        ({"weights": np.arange(31) < 3}, "3 residuals for 3 parameters"),
        ({"jacobian": lambda p: DESIGN}, "Jacobian for a"),
        ({"jacobian": lambda p: DESIGN.T}, "shape"),
        ({"bounds": {"girth": (1, 2)}}, "initial value 0 of girth"),
        ({"fixed": ["gurth"]}, "gurth"),
        ({"clusters": [1, 2]}, "clusters"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        trees(**options)


@pytest.mark.parametrize("values", [np.ma.masked_equal([1, 2, -99, 3], -99), np.array([1, 2, 4j, 3])])
def test_a_masked_or_complex_value_does_not_pass_for_a_number(values):
    with pytest.raises(InputError, match="nan in row 2"):
        LeastSquares(lambda p: values - p["m"], {"m": 0})
    found = fit(LeastSquares(lambda p: values - p["m"], {"m": 0}, weights=[1, 1, 0, 1]))
    assert found.ofv == pytest.approx(2)


@pytest.mark.parametrize("keyword", ["weights", "clusters"])
def test_labels_in_another_order_are_refused(keyword):
    frame = pd.DataFrame({"y": [3.0, 1, 2, 5], "w": [1, 2, 2, 9]})
    with pytest.raises(InputError, match=f"the {keyword} .* in another order"):
        LeastSquares(lambda p: frame.y.sort_values() - p["m"], {"m": 0}, **{keyword: frame.w})


def test_a_threshold_has_no_slope_and_is_not_thrown_out_of_the_data():
    years = np.arange(1980.0, 2011)
    values = GIRTH / 10 + 5 * (years > 2000)
    model = LeastSquares(
        lambda p: values - p["a"] - p["jump"] * (years > p["when"]), {"a": 0, "jump": 1, "when": 2000.5}
    )
    before, after = values[years <= 2000].mean(), values[years > 2000].mean()
    assert fit(model).estimates.tolist() == pytest.approx([before, after - before, 2000.5])


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("compare", [np.subtract, lambda y, f: (y - f) / f, lambda y, f: np.log(y / f)])
def test_a_column_of_observations_against_a_vector_of_predictions_is_refused(slope, compare):
    x = np.arange(1.0, 9)
    y = (2 * x + np.sin(x))[:, None]
    with pytest.raises(InputError, match=r"(?s)shape \(8, 8\).*ravel"):
        LeastSquares(lambda p: compare(y, p["a"] + p["b"] * x), {"a": 1, "b": slope})


def test_as_many_responses_as_rows_are_fitted_with_a_warning():
    y = np.random.default_rng(1).normal(size=(4, 4))
    problem = InitStep(LeastSquares(lambda p: y - p["mean"], {"mean": 1}))
    assert [note.code for note in problem.diagnostics] == ["square-residuals"]
    assert EstStep(problem).estimates["mean"] == pytest.approx(y.mean())
