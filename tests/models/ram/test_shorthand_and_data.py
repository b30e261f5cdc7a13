"""Shorthand against the model written out, and data as they come against plain numbers."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers.lavaan_cases import DATA, GROWTH, TWO

from nlmestep import RAM, CovStep, EstStep, InitStep, InputError, PostHocEta, load_fit
from nlmestep.cli import main

SCORES = pd.read_csv(DATA / "holzinger.csv")
TESTS = [f"x{k}" for k in range(1, 7)]
BY_SCHOOL = SCORES.groupby("school", sort=False)[TESTS]
SCALAR = {"equal": ["loadings", "intercepts"]}


def fit_of(syntax=TWO, data=SCORES, method=None, **options):
    return EstStep(InitStep(RAM(syntax, data, **options), method=method))


def run(folder, options, statements=TWO, data="", frame=SCORES):
    lines = statements.replace("; ", "\n")
    control = folder / "model.ctl"
    control.write_text(
        f"$PROBLEM\n$DATA d.csv {data}\n$RAM {options}\n{lines}\n$ESTIMATION\n", encoding="utf-8"
    )
    text = frame if isinstance(frame, str) else frame.to_csv(index=False)
    (folder / "d.csv").write_text(text, encoding="utf-8")
    return EstStep(InitStep(control))


def same(fit, expected):
    return fit.estimates.to_dict() == pytest.approx(expected.estimates.to_dict(), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("STD.LV, ORTHOGONAL", {"std_lv": True, "orthogonal": True}),
        ("group=school equal=loadings, std.lv", {"group": "school", "equal": "loadings", "std_lv": True}),
        ("CLUSTER=ageyr", {"cluster": "ageyr"}),
        (
            "GROUP=school EQUAL=LOADINGS,INTERCEPTS PARTIAL=(x3~1, visual =~ x2)",
            {"partial": ["x3 ~ 1", "visual=~x2"]},
        ),
        (
            'GROUP=school PARTIAL=("x3~1",\n  visual=~x2)\n EQUAL=(LOADINGS INTERCEPTS)',
            {"partial": ["x3~1", "visual=~x2"]},
        ),
        ("PARTIAL=x3~1 GROUP=school EQUAL=LOADINGS,INTERCEPTS", {"partial": "x3~1"}),
    ],
)
def test_options_on_the_ram_line(tmp_path, line, options):
    options = options | SCALAR | {"group": "school"} if "partial" in options else options
    assert same(run(tmp_path, line), fit_of(**options))


def test_growth_is_zero_intercepts_and_free_latent_means(tmp_path):
    frame, curve = (
        pd.read_csv(DATA / "growth.csv"),
        "; ".join(GROWTH.strip().splitlines()[:2]) + "; i + s ~ x1",
    )
    assert same(run(tmp_path, "GROWTH", curve, frame=frame), fit_of(GROWTH + "i + s ~ x1", frame))


def test_free_covariates_keep_their_incomplete_rows(tmp_path):
    gappy = SCORES.assign(x1=SCORES.x1.mask(SCORES.index < 30))
    fit = run(tmp_path, "FIXED.X=NO MISSING=FIML", "x4 ~ x1 + x2", frame=gappy)
    assert fit.model.n_units == 301 and same(fit, fit_of("x4 ~ x1 + x2; x1 ~~ x2", gappy, fiml=True))


def test_a_product_is_a_column_of_products():
    fit = fit_of("x4 ~ x1 + x2 + k*x1:x2; x1:x2 ~~ x1 + x2; x1 ~~ x2")
    design = np.column_stack([np.ones(301), SCORES.x1, SCORES.x2, SCORES.x1 * SCORES.x2])
    assert fit.estimates["k"] == pytest.approx(np.linalg.lstsq(design, SCORES.x4)[0][3], rel=1e-5)


def test_matrices_with_means_for_groups_are_as_good_as_rows(tmp_path):
    expected, covariances = fit_of(group="school", **SCALAR), BY_SCHOOL.cov(ddof=0)
    by_name = {school: covariances.loc[school] for school in ("Pasteur", "Grant-White")}
    means = BY_SCHOOL.mean()
    assert same(
        fit_of(data=covariances.loc[list(by_name)], n=BY_SCHOOL.size()[::-1], means=means[::-1], **SCALAR),
        expected,
    )
    assert same(
        fit_of(
            data=list(by_name.values()), n=[156, 145], means=[dict(m) for _, m in means.iterrows()], **SCALAR
        ),
        expected,
    )
    lines = ["school,name," + ",".join(TESTS)]
    for school, rows in BY_SCHOOL:
        triangle = {name: rows.corr()[name].iloc[: k + 1] for k, name in enumerate(TESTS)}
        for name, values in (triangle | {"Mean": rows.mean(), "SD": rows.std(ddof=0)}).items():
            lines.append(",".join([school, name, *map(str, values)]))
    fit = run(
        tmp_path,
        "GROUP=school EQUAL=LOADINGS,INTERCEPTS",
        data="COVARIANCE N=(156, 145)",
        frame="\n".join(lines),
    )
    assert same(fit, expected) and fit.findings.statistics["cfi"] == pytest.approx(
        expected.findings.statistics["cfi"]
    )
    assert CovStep(fit).se.to_numpy() == pytest.approx(CovStep(expected, matrix="R").se.to_numpy(), rel=1e-4)


def test_gls_on_a_matrix_is_gls_on_its_rows():
    rows, matrix = (
        fit_of(method="gls", means=True),
        fit_of(data=SCORES[TESTS].cov(), method="gls", n=301.0, means=SCORES[TESTS].mean()),
    )
    assert same(matrix, rows) and CovStep(matrix).se.to_numpy() == pytest.approx(CovStep(rows).se.to_numpy())


@pytest.mark.parametrize(
    "column",
    [
        SCORES.sex == 2,
        (SCORES.sex == 2).astype("boolean"),
        SCORES.sex.map({1: "FALSE", 2: "TRUE"}),
        SCORES.sex.map({1: "boy", 2: "Girl "}),
        pd.Categorical.from_codes(SCORES.sex - 1, ["male", "female", "other"]),
    ],
)
def test_two_levels_are_zero_and_one(tmp_path, column):
    frame, expected = SCORES.assign(sex=column), fit_of("x1 ~ 1 + sex", SCORES.assign(sex=SCORES.sex - 1))
    assert same(fit_of("x1 ~ 1 + sex", frame), expected)
    if not isinstance(column, pd.Categorical):
        fit = run(tmp_path, "", "x1 ~ 1 + sex", frame=frame)
        assert same(fit, expected)
        assert ("0 for boy and 1 for Girl" in str(fit)) == (column[0] == "boy")


@pytest.mark.parametrize(
    "names",
    [
        ("视觉", "图形", "立方"),
        ("दृष्टि", "घन", "आकृति"),
        ("größe", "élan", "ปัญญา"),
        ("my score", "item #2; (b)", "a~b"),
    ],
)
def test_names_in_any_script_or_in_quotes(tmp_path, names):
    frame = SCORES.rename(
        columns=dict(zip(TESTS, [unicodedata.normalize("NFD", name) for name in names], strict=False))
    )
    written = [f'"{name}"' if " " in names[0] else name for name in names]
    syntax, expected = f"因子 =~ {' + '.join(written)}", fit_of("f =~ x1 + x2 + x3").estimates["f=~x2"]
    assert fit_of(syntax, frame).estimates[f"因子=~{names[1]}"] == pytest.approx(expected)
    frame, syntax = frame.rename(columns=lambda name: name.replace("; ", " ")), syntax.replace("; ", " ")
    assert run(tmp_path, "", syntax, frame=frame).estimates.iloc[1] == pytest.approx(expected)


def test_a_typographic_minus_is_not_taken_for_a_label():
    with pytest.raises(InputError, match="cannot read"):
        RAM("f =~ x1 + a−0.5*x2 + x3", SCORES)


def test_arguments_in_their_usual_other_forms():
    expected = fit_of(group="school", fiml=True)
    assert same(fit_of(TWO.split("; "), group=SCORES.school[::-1], equal=None, fiml="ml"), expected)
    assert same(fit_of(group=SCORES.school.to_numpy()), expected)


def test_groups_that_are_spelt_differently():
    school = SCORES.school.replace("Pasteur", "École")
    mixed = school.mask(SCORES.index == 5, unicodedata.normalize("NFD", "École "))
    assert fit_of(data=SCORES.assign(school=mixed), group="school").ofv == pytest.approx(
        fit_of(group="school").ofv
    )
    with pytest.raises(InputError, match="If PASTEUR is meant to be Pasteur"):
        RAM(TWO, SCORES.assign(school=SCORES.school.mask(SCORES.index == 5, "PASTEUR")), group="school")
    many = RAM(TWO, SCORES.assign(school=SCORES.school.mask(SCORES.index < 50, "PASTEUR")), group="school")
    assert [doubt.code for doubt in many.diagnostics] == ["similar-groups"]


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (SCORES, {"fiml": "no"}, "True or False"),
        (SCORES, {"group": 3}, "3 is not in the data"),
        (SCORES, {"equal": 3}, "a list of names"),
        (SCORES, {"group": ["school", "sex"]}, "does not match"),
        (SCORES, {"group": "school", "equal": "loadings", "partial": "visual=~x4"}, "not in the model"),
        (SCORES, {"partial": "x1~1"}, "needs several groups"),
        (SCORES, {"means": SCORES[TESTS].mean()}, "their own means"),
        (SCORES.assign(x1=SCORES.ageyr.astype(str) + " years"), {}, "text with 6 levels"),
        (SCORES.assign(x1=SCORES.sex.map({1: "1", 2: "two"})), {}, "holds two"),
        (SCORES.assign(one=1), {"cluster": "one"}, "one cluster"),
        (SCORES[TESTS].cov(), {"n": 300.5}, "N is 300.5"),
        (SCORES[TESTS].cov(), {"n": 301, "means": SCORES[TESTS[1:]].mean()}, "x1 is not in"),
        (SCORES[TESTS].cov(), {"n": 301, "group": "school"}, "one matrix for all"),
        (BY_SCHOOL.cov(), {"n": 301}, "N for 1 of them"),
        (BY_SCHOOL.cov(), {"n": [156, 145], **SCALAR}, "need rows or means"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(InputError, match=cause):
        RAM(TWO, data, **options)


def test_factor_scores_follow_the_rows_and_use_what_each_has():
    frame = SCORES.set_axis(SCORES.index[::-1] + 100).sample(frac=1, random_state=1)
    frame.loc[105, TESTS[:3]], frame.loc[106, TESTS] = np.nan, np.nan
    fit = fit_of(data=frame, group="school", fiml=True)
    scores, found = PostHocEta(fit, method="bartlett"), fit.estimates
    assert scores.index.equals(frame.index.drop(106)) and np.isnan(scores.loc[105, "visual"])
    suffix = ".g2" * (frame.school[105] != frame.school.iloc[0])
    loadings, errors, intercepts = (
        found[[form.format(x) + suffix for x in TESTS[3:]]].to_numpy()
        for form in ("textual=~{}", "{0}~~{0}", "{}~1")
    )
    gaps = frame.loc[105, TESTS[3:]].to_numpy(dtype=float) - intercepts
    assert scores.loc[105, "textual"] == pytest.approx(
        (loadings / errors) @ gaps / (loadings**2 / errors).sum()
    )
    assert PostHocEta(fit).notna().all(axis=None)


def test_the_ext_file_of_names_with_blanks_can_be_read_back(tmp_path):
    fit = run(tmp_path, "", 'f =~ x1 + "my score" + x3', frame=SCORES.rename(columns={"x2": "my score"}))
    command = ["run", str(tmp_path / "model.ctl"), "--quiet", "--out"]
    assert main([*command, str(tmp_path / "a")]) == 0
    assert (
        main([*command, str(tmp_path / "b"), "--init", str(tmp_path / "a" / "model.ext"), "--maxeval", "0"])
        == 0
    )
    assert load_fit(tmp_path / "b").ofv == pytest.approx(fit.ofv)
