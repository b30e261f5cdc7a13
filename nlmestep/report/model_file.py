"""The model specification file that MSFO asks for. `control/model_file.py` reads it."""

import json
from pathlib import Path

from nlmestep.control.model_file import FORMAT, MARK
from nlmestep.steps.model_file import content_of
from nlmestep.steps.results import Fit


def model_file_text(fit: Fit) -> str:
    heading = {MARK: FORMAT, "control": Path(fit.problem.spec.where.file).name}
    return json.dumps(heading | content_of(fit), indent=1) + "\n"
