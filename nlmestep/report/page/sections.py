"""The parts of the page that come from the fit itself. Each is empty for a model that it does not suit."""

from collections.abc import Iterator

from nlmestep.analyses.shared.observations import Observed, covariate_items, has_predictions, observed
from nlmestep.base.errors import InputError
from nlmestep.covariance.doubtful_errors import HIGH_SHRINKAGE
from nlmestep.covariance.result import Covariance
from nlmestep.report.page.markup import Html, frame_table, picture, remark, tag
from nlmestep.report.plots import etas, matrices, observations
from nlmestep.report.plots.diagram import path_diagram
from nlmestep.report.plots.search import search_path
from nlmestep.report.text import statistics_text
from nlmestep.steps.results import Fit


def conditioning(covariance: Covariance | None) -> Iterator[Html]:
    if covariance is None or (covariance.se > 0).sum() < 2:
        return
    yield picture(
        matrices.correlations(covariance),
        "Correlations of the estimates",
        "Near ±1, the data can hardly tell two parameters apart.",
        "Grey marks parameters without a standard error." * bool(covariance.se.isna().any()),
    )
    yield picture(
        matrices.eigenvalues(covariance),
        "Eigenvalues",
        "Eigenvalues of the correlation matrix.",
        "One far below the rest belongs to a poorly determined combination of parameters.",
    )


def search(fit: Fit) -> Iterator[Html]:
    if len(fit.iterations) > 1:
        step = " of the last estimation step" * (len(fit.problem.spec.steps) > 1)
        yield picture(
            search_path(fit),
            "Path of the search",
            f"The path{step}, from an objective of {fit.iterations.iloc[0, 0]:.8g} to {fit.ofv:.8g}.",
            f"At its end, {fit.message}.",
        )


def path_diagrams(fit: Fit, covariance: Covariance | None) -> Iterator[Html]:
    is_arbitrary = bool(covariance and covariance.unidentified)
    key = (
        "The model is not identified, so some of these figures are arbitrary." * is_arbitrary,
        "Ellipses are latent and boxes observed.",
        "Grey arrows are loadings, blue ones regressions and red ones covariances.",
        "Under a name is its own or its disturbance's variance (var) and any intercept (int).",
        "What is dashed or in brackets is fixed. Fixed covariances of covariates are not drawn.",
    )
    for number, title in _groups(fit):
        yield title
        yield picture(path_diagram(fit, group=number), "Path diagram", *key * (number == 1))


def residual_matrices(fit: Fit) -> Iterator[Html]:
    key = (
        "Sample covariances less the fitted ones.",
        "The shade is on the scale of a correlation, where beyond ±0.1 is large.",
    )
    for number, title in _groups(fit):
        figure = matrices.residual_covariances(fit, group=number)
        yield title
        yield picture(figure, "Residual covariances", *key * (number == 1))


def goodness_of_fit(fit: Fit, x: str | None, stratify: str | None) -> Iterator[Html]:
    if not (has_predictions(fit) or fit.findings.individuals or x or stratify):
        return
    try:
        seen = observed(fit, x=x, stratify=stratify)
    except InputError as error:
        if x or stratify:
            raise
        yield remark(f"There are no plots of the observations: {error.cause}.")
        return
    if seen.left_out:
        yield remark(
            f"{seen.left_out} observations have a likelihood and no prediction, and are left out. "
            "If they are censored, the rest look too high near the limit even under the true model."
        )
    undefined = int(seen.rows["PRED"].isna().sum())
    yield picture(
        observations.draw_predictions(seen),
        "Observed against predicted",
        "Points should scatter evenly about the grey line of identity. The red curve is a smooth of them.",
        f"PRED is not a number for {undefined} observations." * (undefined > 0),
    )
    yield _residuals(seen)
    if "IPRED" in seen.rows:
        count = seen.rows["subject"].nunique()
        is_ranked = count > observations.room_for(seen) and bool(seen.rows["residual"].notna().any())
        yield picture(
            observations.draw_individuals(seen),
            "Individual fits",
            "Lines join the predictions at the observations.",
            f"Of the {count} subjects, these run from the smallest residuals to the largest." * is_ranked,
        )


def random_effects(fit: Fit) -> Iterator[Html]:
    individuals = fit.findings.individuals
    if individuals is None:
        return
    try:
        modes = etas.varying_etas(fit)
    except InputError as error:
        yield remark(f"There are no plots of the etas: {error.cause}.")
        return
    count = modes.shape[1]
    shrunken = ", ".join(f"ETA{n}" for n in modes if individuals.eta_shrinkage[n - 1] > HIGH_SHRINKAGE)
    yield picture(
        etas.draw_distributions(fit, modes),
        "Distributions of the etas",
        "Each subject's conditional mode.",
        "Those of exactly zero, where the data say nothing, are left out."
        * bool(modes.isna().any(axis=None)),
        f"Only the first {etas.MOST_HISTOGRAMS} etas are drawn." * (count > etas.MOST_HISTOGRAMS),
        f"Shrinkage is above {HIGH_SHRINKAGE}% for {shrunken}, so these plots can mislead." * bool(shrunken),
    )
    if items := covariate_items(fit):
        is_choice = len(items) > etas.MOST_COVARIATES or count > etas.MOST_ETAS
        yield picture(
            etas.draw_covariates(fit, modes),
            "Etas against covariates",
            "Against each subject's first value of a data item, with the rank correlation ρ.",
            "A trend suggests a missing effect.",
            f"Of {count} etas and {len(items)} items, these are the most strongly related." * is_choice,
        )


def details(fit: Fit, covariance: Covariance | None) -> Iterator[Html]:
    """What the listing has, folded away."""
    found = {**fit.findings.sections, **(covariance.sections if covariance else {})}
    found |= {
        "Statistics of the fit": statistics_text(fit.findings.statistics),
        "Control file": fit.problem.spec.text,
    }
    for title, content in found.items():
        if len(content):
            shown = tag("pre", content) if isinstance(content, str) else frame_table(content)
            yield tag("details", tag("summary", title), shown)


def _groups(fit: Fit) -> Iterator[tuple[int, Html]]:
    if fit.findings.paths is not None:
        for number, label in enumerate(matrices.group_labels(fit), 1):
            yield number, tag("h3", f"Group {label}") if label else Html()


def _residuals(seen: Observed) -> Html:
    lacking = int(seen.rows["residual"].isna().sum())
    gap = (
        f"{lacking} observations have no {seen.residual}: it cannot be computed, or they have MDVRES=1, "
        "or a likelihood row of their subject does not."
    )
    if lacking == len(seen.rows):
        return remark(gap)
    spread = "an even spread" if seen.residual == "RES" else "about 95% between the dotted lines"
    figure = observations.draw_residuals(seen)
    return picture(figure, "Residuals", f"There should be no trend, and {spread}.", gap * (lacking > 0))
