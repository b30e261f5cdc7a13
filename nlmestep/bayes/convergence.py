"""Whether the chains can be trusted. The statistics and their limits are those of Vehtari et al. (2021)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import Diagnostic
from nlmestep.base.wording import listed
from nlmestep.bayes.posterior import Posterior
from nlmestep.bayes.priors import Priors, SDsAndCorrelations
from nlmestep.bayes.requirements import import_arviz

MOST_RHAT, LEAST_ESS = 1.01, 400
_MOST_RHAT_OF_OBJECTIVE = 1.05  # it mixes as slowly as all the etas together, and serves to show other modes
_ROUNDING = 1e-12  # a definition that varies by no more is a constant
_MOST_NAMES = 8


def statistics_of(values: Floats) -> Floats:
    """Of chains × draws × quantities: each one's bulk and tail effective sample size, and its R-hat."""
    arviz = import_arviz()
    table = np.full((values.shape[2], 3), np.nan)
    with np.errstate(all="ignore"):
        for row, own in zip(table, np.moveaxis(values, 2, 0), strict=True):
            if np.isfinite(own).all() and np.ptp(own) > _ROUNDING * abs(own).max():
                row[:] = arviz.ess(own, method="bulk"), arviz.ess(own, method="tail"), arviz.rhat(own)
    return table


def worst_rhat(posterior: Posterior) -> float:
    return float(_judged(posterior)[1][:, 2].max())


def least_ess(posterior: Posterior) -> float:
    return float(_judged(posterior)[1][:, :2].min())


def verdict_of(posterior: Posterior) -> tuple[bool, str]:
    faults = ["the chains disagree"] * (worst_rhat(posterior) > MOST_RHAT)
    faults += ["some trajectories diverged"] * bool(posterior.divergences)
    return not faults, " and ".join(faults) or "the chains agree, and no trajectory diverged"


def doubts_about(posterior: Posterior, failure: str) -> Iterator[Diagnostic]:
    """`failure` is a reason why the model had no value on some trajectory, if there was one."""
    names, table = _judged(posterior)
    if worst_rhat(posterior) > MOST_RHAT:
        order = [i for i in np.argsort(-table[:, 2]) if table[i, 2] > MOST_RHAT]
        worst = listed([f"{names[i]} ({table[i, 2]:.3f})" for i in order], _MOST_NAMES)
        yield Diagnostic(
            "chains-disagree",
            f"R-hat exceeds {MOST_RHAT} for {worst}, so the draws do not yet stand for the posterior. Just "
            "above the limit, raise NITER. Otherwise look at the traces: the posterior may have several "
            "modes or be improper, and then it needs bounds or an informative prior.",
        )
    if posterior.divergences:
        remedy = "Give those parameters an informative prior or bounds, or smooth any switch in the model."
        if failure:
            remedy = f"On some, {failure}. Bound the parameters, or guard the code, so that it cannot happen."
        yield Diagnostic(
            "divergent-transitions",
            f"{posterior.divergences} of {len(posterior.draws)} trajectories diverged, most of all at "
            f"{_where_divergent(posterior)}. The chains may have missed a part of the posterior. {remedy}",
        )
    if least_ess(posterior) < LEAST_ESS:
        sizes = table[:, :2].min(axis=1)
        worst = listed(
            [f"{names[i]} ({sizes[i]:.0f})" for i in np.argsort(sizes) if sizes[i] < LEAST_ESS], _MOST_NAMES
        )
        yield Diagnostic(
            "few-effective-draws",
            f"The effective sample size is below {LEAST_ESS} for {worst}, so their intervals and R-hat are "
            "themselves uncertain. Raise NITER.",
        )


def doubts_about_priors(priors: Priors, n_units: int, has_no_mode: bool) -> Iterator[Diagnostic]:
    improper = [distribution for distribution in priors.distributions if not distribution.is_proper]
    if not improper:
        return
    names = listed([item.name for distribution in improper for item in distribution.free], _MOST_NAMES)
    risk = (
        "It is improper if the likelihood levels off as one of them grows. Chains can then look sound, and "
        "yet wander off in a longer run."
    )
    # With flat means and SDs, a block of n etas needs n + 2 subjects or so.
    blocks = [
        d for d in improper if isinstance(d, SDsAndCorrelations) and d.items[0].name.startswith("OMEGA")
    ]
    if any(n_units < block.size + 2 for block in blocks):
        risk = f"With only {n_units} subjects for OMEGA it probably is."
    if has_no_mode:
        risk = "It probably is, since the search for its mode found none."
    yield Diagnostic(
        "improper-prior",
        f"The prior of {names} is improper, so the posterior may be too. {risk} Give them finite bounds or a "
        "proper prior: $PRIOR NWPRI for abbreviated code, and prior= for a Likelihood.",
    )


def _judged(posterior: Posterior) -> tuple[list[str], Floats]:
    """The parameters, and the objective if its chains disagree. One that never moved counts as the worst."""
    names, table = list(posterior.draws.columns), posterior.arrays["convergence"]
    own = np.where(np.isnan(table[: len(names)]), [0.0, 0.0, np.inf], table[: len(names)])
    if table[-1, 2] > _MOST_RHAT_OF_OBJECTIVE:
        return [*names, "the objective"], np.vstack([own, table[-1]])
    return names, own


def _where_divergent(posterior: Posterior) -> str:
    """The parameters whose ranks are furthest from the middle in the draws that diverged."""
    shifts = posterior.draws.rank(pct=True)[posterior.arrays["diverging"].ravel()].mean() - 0.5
    furthest = shifts.abs().nlargest(3)
    names = furthest.index[furthest >= furthest.max() / 2]
    return ", ".join(f"{'high' if shifts[name] > 0 else 'low'} {name}" for name in names)
