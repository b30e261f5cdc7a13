"""The parts of the page that set the observations beside their predictions."""

from collections.abc import Iterator

from nlmestep.analyses.shared.observations import Observed, all_observed, has_observations
from nlmestep.base.errors import InputError
from nlmestep.report.page.markup import Html, picture, remark
from nlmestep.report.plots import individuals, observations
from nlmestep.report.plots.labelling import Labelling
from nlmestep.steps.results import Fit

_MOST_FOR_NPDE = 20_000  # observations, each of which is simulated 300 times

_RESIDUALS = {
    "CWRES": "Conditional weighted residuals (CWRES) are the observations' distances from the model, in SDs.",
    "WRES": "Weighted residuals (WRES) are the observations' distances from the model, in SDs.",
    "RES": "Residuals (RES) are the observations less their predictions.",
}


def observations_of(fit: Fit, x: str | None, stratify: str | None) -> tuple[Observed | None, Html]:
    """Or None, with the reason if a reader would look for the plots."""
    if not (has_observations(fit) or x or stratify):
        return None, Html()
    try:
        return all_observed(
            fit, x=x, stratify=stratify, npde=fit.model.n_observations <= _MOST_FOR_NPDE
        ), Html()
    except InputError as error:
        if x or stratify:
            raise
        return None, remark(f"There are no plots of the observations: {error.cause}.")


def predictions_and_residuals(seen: Observed, labelling: Labelling) -> Iterator[Html]:
    if seen.rows.empty:
        return
    if censored := int(seen.every["is_censored"].sum()):
        yield remark(
            f"{censored} of the observations are censored and have no value to plot. Without them the rest "
            "look biased near the limit even under a true model, so judge that range by the predictive check."
        )
    if others := len(seen.every) - len(seen.rows) - censored:
        yield remark(f"{others} observations have a likelihood and no prediction. See the predictive check.")
    undefined = int(seen.rows["PRED"].isna().sum())
    yield picture(
        observations.draw_predictions(seen, labelling),
        "Observed against predicted",
        "PRED is the prediction for a typical subject, and IPRED that for the subject in question."
        * ("IPRED" in seen.rows),
        "The dots should scatter evenly about the grey line, so that their red trend follows it.",
        f"PRED is not a number for {undefined} observations." * (undefined > 0),
        _off_the_axes(seen, labelling),
    )
    yield from _residuals(seen, labelling)


def individual_fits(seen: Observed, labelling: Labelling) -> Iterator[Html]:
    if "IPRED" not in seen.rows or seen.rows.empty:
        return
    seen = seen.against_time() if seen.x == "TAD" and "TIME" in seen.records else seen
    chosen, count = individuals.chosen_individuals(seen), seen.rows["subject"].nunique()
    is_choice = count > individuals.room_for(seen)
    order = (
        "evenly spaced from the best fitted to the worst" if seen.rows["residual"].notna().any() else "a few"
    )
    yield picture(
        individuals.draw_individuals(seen, chosen, labelling),
        "Individual fits",
        "The samples of one subject in each panel, with the model's predictions for that subject and for a",
        "typical one with the same doses and covariates.",
        "Where the model cannot predict between the samples, dashes mark its predictions at them."
        * any(one.course.curve is None for one in chosen),
        f"Of the {count} subjects, these are {order}." * is_choice,
    )


def _residuals(seen: Observed, labelling: Labelling) -> Iterator[Html]:
    lacking = int(seen.rows["residual"].isna().sum())
    gap = f"{lacking} observations have no {seen.residual}: they have MDVRES=1, or it cannot be computed."
    if lacking == len(seen.rows):
        yield remark(gap)
        return
    also = ["TAD"] if "TAD" in seen.rows and seen.x != "TAD" else []
    spread = "an even spread" if seen.residual == "RES" else "about 95% should lie between the dotted lines"
    yield picture(
        observations.draw_residuals(seen, labelling, "residual", also),
        "Residuals",
        _RESIDUALS[seen.residual.removesuffix("I")],
        f"There should be no trend, and {spread}.",
        gap * (lacking > 0),
    )
    if "NPDE" in seen.rows and seen.rows["NPDE"].notna().any():
        yield picture(
            observations.draw_residuals(seen, labelling, "NPDE", also),
            "NPDE",
            "Normalised prediction distribution errors (NPDE) say where each observation ranks among 300",
            "simulated ones. They are read as CWRES are, but need no linear approximation of the model.",
        )
    elif "IPRED" in seen.rows and seen.fit.model.n_observations > _MOST_FOR_NPDE:
        yield remark("NPDE are left out of a study this large. In Python, plots.residuals draws them.")
    sizes = "each subject's own weighted residuals (IWRES)" if "IPRED" in seen.rows else "the residuals"
    yield picture(
        observations.draw_residual_distributions(seen, labelling),
        "Distributions of the residuals",
        "Left: the residuals in rising order (a QQ plot). Normal ones follow the line, mostly within the",
        f"grey band. Right: the size of {sizes}. A slope there means that the error model is wrong about",
        "how the scatter grows with the prediction.",
    )


def _off_the_axes(seen: Observed, labelling: Labelling) -> str:
    hidden = sum(
        int((rows.filter(["DV", "PRED", "IPRED"]) <= 0).any(axis="columns").sum())
        for title, rows in seen.strata.items()
        if observations.is_log_response(seen, title, labelling)
    )
    return f"Logarithmic axes cannot show {hidden} observations, at or predicted at 0 or less." * (hidden > 0)
