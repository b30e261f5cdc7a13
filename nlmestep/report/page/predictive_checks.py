"""The visual predictive checks on the page."""

from collections.abc import Iterator, Mapping
from typing import Any

from nlmestep.analyses.vpc.predictive_check import VPC
from nlmestep.report.page.markup import Html, picture, tag
from nlmestep.report.page.opening import doubt_list
from nlmestep.report.plots.labelling import Labelling
from nlmestep.report.plots.predictive import draw_check
from nlmestep.store.vpc_record import automatic_name, vpc_from_record


def stored(records: Mapping[str, Mapping[str, Any]], labelling: Labelling) -> Iterator[Html]:
    """Each as it was drawn, except where the page's own labels and axes say otherwise."""
    for name, record in records.items():
        check = vpc_from_record(record)
        title = f"A{check.topic[1:]}" if name in ("", automatic_name(check)) else f"{name}: {check.topic}"
        yield tag("h3", title)
        yield from _shown(check, labelling.over(Labelling.of(record.get("labels"), record["log"])), name)


def _shown(check: VPC, labelling: Labelling, name: str) -> Iterator[Html]:
    yield picture(
        draw_check(check, labelling),
        f"Visual predictive check {name}".strip(),
        "The study was simulated again and again from the model. The black lines are the data's, and under a",
        "good model they stay mostly within the bands, which hold those of the simulated studies.",
        "Each value is first adjusted to the typical prediction of its bin." * bool(check.predcorr),
        check.summary,
    )
    yield doubt_list(check.diagnostics)
