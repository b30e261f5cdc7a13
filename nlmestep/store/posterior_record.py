"""A posterior in the results folder: its summary in the JSON record, and its draws in `<stem>.draws.npz`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import BadZipFile

from nlmestep.base.errors import InputError, Location
from nlmestep.bayes.npz import from_npz
from nlmestep.steps.results import Fit

if TYPE_CHECKING:
    from nlmestep.bayes.posterior import Posterior

DRAWS_SUFFIX = ".draws.npz"


def posterior_record(posterior: Posterior | None) -> dict[str, Any] | None:
    if posterior is None:
        return None
    summary = posterior.summary.rename(columns={"ess_bulk": "ess"})
    return {name: summary[name].to_dict() for name in ("mean", "sd", "median", "ess", "ess_tail", "rhat")} | {
        "intervals": {name: [row.lower, row.upper] for name, row in summary.iterrows()},
        "divergences": posterior.divergences,
        "draws": len(posterior.draws),
        "sampler": posterior.sampler,
        "priors": posterior.priors,
    }


def with_stored_draws(fit: Fit, record: Path) -> Fit:
    """The fit with the posterior that lies beside its JSON record."""
    from nlmestep.bayes.posterior import Posterior
    from nlmestep.steps.sampling import priors_for, with_posterior

    path = record.with_name(record.stem + DRAWS_SUFFIX)
    try:
        return with_posterior(fit, Posterior(from_npz(path.read_bytes()), priors_for(fit)))
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        cause = "the file of the fit's draws is missing or damaged"
        raise InputError(cause, "Restore it, or run the model again.", Location(str(path))) from None
