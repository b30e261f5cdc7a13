"""A predictive check as the content of `<stem>.vpc.json`, and back."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pandas as pd

from nlmestep.analyses.vpc.predictive_check import VPC
from nlmestep.base.errors import Diagnostic

_FRAMES = ("table", "points")
_SETTINGS = [field.name for field in fields(VPC) if field.name not in (*_FRAMES, "diagnostics")]


def vpc_record(check: VPC) -> dict[str, Any]:
    """Without the diagnostics, which every command stores alike."""
    settings = {name: getattr(check, name) for name in _SETTINGS}
    return settings | {name: getattr(check, name).to_dict("list") for name in _FRAMES}


def vpc_from_record(record: Mapping[str, Any]) -> VPC:
    return VPC(
        **{name: record[name] for name in _SETTINGS},
        **{name: pd.DataFrame(record[name]) for name in _FRAMES},
        diagnostics=tuple(Diagnostic(**doubt) for doubt in record["diagnostics"]),
    )
