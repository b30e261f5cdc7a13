"""The optional packages that sampling needs. Quick to import."""

import warnings
from importlib.util import find_spec
from typing import Any

from nlmestep.base.errors import InputError, Location


def require_sampler(where: Location | None) -> None:
    if not (find_spec("nutpie") and find_spec("arviz")):
        remedy = "Install the extra with: pip install 'nlmestep[bayes]'"
        raise InputError("sampling the posterior needs the packages nutpie and ArviZ", remedy, where)


def import_arviz() -> Any:
    require_sampler(None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # it announces its next major release
        import arviz
    return arviz
