"""ETABAR and shrinkage as NONMEM prints them, for the listing and the .shk file."""

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.protocol.model import Individuals

# The rows of a .shk file, by their TYPE from 1.
SHK_TYPES = (
    "ETABAR:",
    "SE:",
    "P VAL.:",
    "ETASHRINKSD(%)",
    "EPSSHRINKSD(%)",
    "EBVSHRINKSD(%)",
    "N:",
    "ETASHRINKVR(%)",
    "EBVSHRINKVR(%)",
    "EPSSHRINKVR(%)",
)
_NEGATIVE = 1e-10  # what NONMEM prints for a negative shrinkage


def eta_summaries(individuals: Individuals) -> dict[str, Floats]:
    """By their labels in the listing, and in its order. Other programs cannot read NaN here.

    An eta whose variance is fixed at 0 has a shrinkage of 0. One that a subpopulation does not use has 100,
    as has an epsilon that no row has.
    """
    counts = individuals.eta_counts
    if counts is None:
        counts = np.full(len(individuals.etabar), len(individuals.ids))
    rows = {
        "ETABAR:": np.nan_to_num(individuals.etabar),
        "SE:": np.nan_to_num(individuals.etabar_se),
        "N:": counts.astype(float),
        "P VAL.:": np.nan_to_num(individuals.etabar_p, nan=1.0),
    }
    kinds = {
        "ETA": np.where(counts > 0, individuals.eta_shrinkage, 100.0),
        "EBV": np.where(counts > 0, individuals.ebv_shrinkage, 100.0),
        "EPS": np.nan_to_num(individuals.eps_shrinkage, nan=100.0),
    }
    for kind, percent in kinds.items():
        for scale, values in (("SD", percent), ("VR", 100 - (100 - percent) ** 2 / 100)):
            rows[f"{kind}SHRINK{scale}(%)"] = np.nan_to_num(np.maximum(values, _NEGATIVE))
    return rows
