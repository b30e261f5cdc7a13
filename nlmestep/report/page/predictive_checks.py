"""The visual predictive checks on the page."""

from collections.abc import Iterator, Mapping
from typing import Any

from nlmestep.analyses.shared.observations import Observed
from nlmestep.analyses.vpc.predictive_check import VPC, vpc
from nlmestep.base.errors import InputError
from nlmestep.report.page.markup import Html, picture, remark, tag
from nlmestep.report.page.opening import doubt_list
from nlmestep.report.plots.labelling import Labelling
from nlmestep.report.plots.predictive import draw_check
from nlmestep.store.vpc_record import automatic_name, vpc_from_record

_OWN_SAMPLES = 200


def checks(
    seen: Observed | None,
    records: Mapping[str, Mapping[str, Any]],
    labelling: Labelling,
    stratify: str | None,
) -> Iterator[Html]:
    """The stored ones as they were drawn, except where the page's own labels and axes say otherwise.

    No other picture shows the observations that have only a likelihood. So if these checks do not either,
    the page makes one.
    """
    stored = {name: vpc_from_record(record) for name, record in records.items()}
    for name, check in stored.items():
        own = Labelling.of(records[name].get("labels"), records[name]["log"])
        yield from _shown(check, labelling.over(own), name * (name != automatic_name(check)))
    if seen and _needs_check(seen) and all(check.shares.empty for check in stored.values()):
        try:
            check = vpc(seen.fit, _OWN_SAMPLES, x=seen.x, stratify=stratify)
        except InputError as error:
            yield remark(f"There is no predictive check: {error.cause}. {error.remedy}")
            return
        if not (stored and check.shares.empty):
            yield from _shown(check, labelling, "")


def _needs_check(seen: Observed) -> bool:
    """Not a likelihood of another kind, unless its whole numbers suggest one that a reader would expect."""
    rows = seen.every[~seen.every["has_prediction"]]
    return len(rows) > 0 and bool((rows["kind"] != "unknown").any() or (rows["DV"] % 1 == 0).all())


def _shown(check: VPC, labelling: Labelling, name: str) -> Iterator[Html]:
    kinds = set(check.shares["kind"])
    is_truncated = check.lloq is not None or bool(check.predcorr)
    censoring = "left out of the percentiles" if is_truncated else "counted at the limit in the percentiles"
    yield tag("h3", f"{name}: {check.topic}" if name else check.topic[0].upper() + check.topic[1:])
    yield picture(
        draw_check(check, labelling),
        f"Visual predictive check {name}".strip(),
        "Black lines are the data. Coloured bands show where those lines fall when the study is simulated",
        "from the model, so a good model keeps them mostly inside.",
        "Each value is first adjusted to the typical prediction of its bin." * bool(check.predcorr),
        f"Censored values, observed and simulated, are {censoring}." * ("censored" in kinds),
        "A Kaplan-Meier curve steps down at each event, and allows for those who left the study (censored)."
        * ("event" in kinds),
        check.summary,
    )
    yield doubt_list(check.diagnostics)
