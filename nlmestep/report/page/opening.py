"""The top of the page: the verdict, the diagnostics and the estimates."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from nlmestep.base.errors import Diagnostic
from nlmestep.covariance.result import Covariance
from nlmestep.report.estimates import column_cells, estimates_table
from nlmestep.report.layout import has_errors
from nlmestep.report.page.markup import Html, joined, remark, table, tag
from nlmestep.report.summary import MATRIX_TITLES
from nlmestep.report.text import number
from nlmestep.steps.printing import METHOD_TITLES, objective
from nlmestep.steps.results import Fit, heading

_STATISTICS = {"chisq": "χ²", "df": "df", "pvalue": "p"}
_HEADLINES = ("aic", "bic", "rss", "rmse", "chisq", "df", "pvalue", "cfi", "tli", "rmsea", "srmr")


def title_of(fit: Fit) -> str:
    spec = fit.problem.spec
    return spec.title or Path(spec.where.file).name


def header(fit: Fit) -> Html:
    counts = heading(fit.problem).rpartition("\n")[2]
    facts = [Path(fit.problem.spec.where.file).name, METHOD_TITLES[fit.model.method], counts]
    return tag("header", tag("h1", title_of(fit)), remark(" · ".join(facts)))


def verdict(fit: Fit, covariance: Covariance | None, doubts: int) -> Html:
    tone, words = _judgement(fit, covariance, doubts)
    statistics = fit.findings.statistics
    figures = {"Objective": objective(fit.ofv)}
    if fit.converged is not None:
        figures["Iterations"] = str(len(fit.iterations) - 1)
    figures |= {
        _STATISTICS.get(name, name.upper()): number(
            statistics[name], ".6g" if abs(statistics[name]) > 2 else ".3g"
        )
        for name in _HEADLINES
        if name in statistics
    }
    if covariance and has_errors(covariance) and not covariance.unidentified:
        figures["Condition number"] = number(covariance.condition_number, ".5g")
    pairs = (tag("div", tag("dt", name), tag("dd", value)) for name, value in figures.items() if value)
    return tag("div", tag("strong", words), tag("dl", *pairs), kind=f"verdict {tone}")


def doubt_list(diagnostics: Iterable[Diagnostic]) -> Html:
    items = [tag("li", tag("code", doubt.code), " ", doubt.message) for doubt in diagnostics]
    return tag("ul", *items, kind="doubts") if items else joined([])


def estimates(fit: Fit, covariance: Covariance | None) -> Iterator[Html]:
    found = estimates_table(fit, covariance)
    lacking = found["se"].isna() & ~found["fixed"].astype(bool) & (covariance is not None)
    kinds = [
        "flagged" if lacks else "fixed" if fixed else ""
        for lacks, fixed in zip(lacking, found["fixed"], strict=True)
    ]
    words = {"flagged": "none", "fixed": "fixed"}
    columns = {
        "Parameter": list(found.index),
        "Label": [number(label) for label in found["label"]],
        "Estimate": [
            number(row.estimate) if row.fixed else digits(row.estimate, 5) for row in found.itertuples()
        ],
        "SE": [words.get(kind, digits(se, 3)) for kind, se in zip(kinds, found["se"], strict=True)],
        "RSE %": column_cells(found, "rse", ".1f"),
        "95% interval": [
            span(*ends) if ends[0] == ends[0] else "" for ends in found[["lower", "upper"]].to_numpy()
        ],
        "z": column_cells(found, "z", ".2f"),
        "t": column_cells(found, "t", ".2f"),
        "p": ["< 0.001" if p < 0.001 else number(p, ".3f") for p in found.get("p", ())],
        "SD or corr.": [digits(value, 3) for value in found.get("sd", ())],
        "CV %": column_cells(found, "cv", ".1f"),
        "Shrinkage %": column_cells(found, "shrinkage", ".1f"),
    }
    yield table(columns, left=2, kinds=kinds)
    if covariance is None:
        yield remark("There was no covariance step. Add $COVARIANCE or pass --matrix for standard errors.")
    elif has_errors(covariance):
        source = f"Standard errors from {MATRIX_TITLES[covariance.matrix]}; the intervals are Wald's."
        yield remark(source + " Shaded rows have none, for the reason given above." * bool(lacking.any()))


def span(lower: float | None, upper: float | None) -> str:
    return " to ".join(digits(end, 4) or "open" for end in (lower, upper))


def digits(value: float | None, count: int) -> str:
    """With its trailing zeros, and a whole number in full."""
    if value and 10 ** (count - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return "0" if value == 0 else number(value, f"#.{count}g")


def _judgement(fit: Fit, covariance: Covariance | None, doubts: int) -> tuple[str, str]:
    """The tone and the words."""
    if fit.converged is False:
        return "bad", f"Not converged: {fit.message}"
    opening = "Converged" if fit.converged else "Evaluated at the given values, not estimated"
    if covariance and covariance.unidentified:
        return (
            "bad",
            f"{opening}, but the model is not identified" if fit.converged else f"{opening}; not identified",
        )
    if doubts:
        return "doubtful", f"{opening}, with {doubts} diagnostic{'s' * (doubts > 1)} to read"
    return "good" if fit.converged else "neutral", opening
