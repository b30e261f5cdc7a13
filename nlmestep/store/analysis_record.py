"""The `<stem>.<command>.json` in which an analysis keeps its result."""

import json
from pathlib import Path
from typing import Any

import pandas as pd


def interval_record(intervals: pd.DataFrame, level: float) -> dict[str, Any]:
    return {"level": level, "intervals": dict(zip(intervals.index, intervals.to_numpy(), strict=True))}


def stored_analysis(path: Path, fit_id: str) -> dict[str, Any]:
    """The content of a `<stem>.<command>.json`; empty unless it describes this very fit."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) and content.get("fit_id") == fit_id else {}
