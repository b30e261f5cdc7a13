"""The $OMEGA or $SIGMA that NM-TRAN supplies where a problem has none: a diagonal one without values."""

import re

from nlmestep.base.limits import MAX_RANDOM_EFFECTS
from nlmestep.control.code import statement_lines
from nlmestep.control.records import Line, Record, Records
from nlmestep.control.spec import Spec


def with_omitted_variances(spec: Spec, records: Records) -> Records:
    """Only where the values are mere starts of a search, since NONMEM would choose others than we do."""
    sources = records.named("PRED", "PK", "ERROR", "DES")
    is_search = spec.steps and spec.steps[0].maxeval != 0 and spec.steps[0].method not in ("ls", "ml")
    if not (sources and is_search) or spec.simulation or spec.model_file:
        return records
    code = " ".join(text for record in sources for text, _ in statement_lines(record))

    def largest(array: str) -> int:
        return min(
            max(map(int, re.findall(rf"\b{array}\s*\(\s*([0-9]{{1,9}})\s*\)", code)), default=0),
            MAX_RANDOM_EFFECTS,
        )

    etas, epsilons, errors = map(largest, ("ETA", "EPS", "ERR"))
    if (etas and not records.named("OMEGA")) or epsilons or records.named("SIGMA"):
        epsilons = max(epsilons, errors)
    else:  # single-subject data
        etas = max(etas, errors)
    where = sources[-1].where
    supplied = [
        Record(name, where, [Line(f"DIAGONAL({count})", "", where)])
        for name, count in (("OMEGA", etas), ("SIGMA", epsilons))
        if count and not records.named(name)
    ]
    return Records([*records.items, *supplied])
