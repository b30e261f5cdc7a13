"""PostHocEta: each subject's conditional mode."""

import pandas as pd

from nlmestep.base.errors import InputError, expect
from nlmestep.dataset.labels import with_typed_ids
from nlmestep.protocol.abilities import RandomEffects, id_labels
from nlmestep.steps.results import Fit


def PostHocEta(fit: Fit) -> pd.DataFrame:
    """The empirical Bayes estimates: each subject's most probable etas.

    Parameters
    ----------
    fit : Fit
        The fit of a model with random effects. After FO without POSTHOC, the modes are found now.

    Returns
    -------
    DataFrame
        A row for each subject: ID, ETA1, ... and, under $MIX, the most probable subpopulation MIXEST.

    Examples
    --------
    >>> from nlmestep import EstStep, InitStep, PostHocEta
    >>> fit = EstStep(InitStep("controlfiles/theo_fo.ctl"))
    >>> list(PostHocEta(fit).columns)
    ['ID', 'ETA1', 'ETA2', 'ETA3']
    """
    expect(fit, Fit, "EstStep")
    if not isinstance(fit.model, RandomEffects):
        raise InputError(
            "this model has no etas that vary between subjects", "Use TabStep for its residuals."
        )
    individuals = fit.findings.individuals
    if not (individuals and individuals.estimated):
        individuals = fit.model.posthoc(fit.point)
    columns = {"ID": individuals.ids, **{f"ETA{i + 1}": eta for i, eta in enumerate(individuals.etas.T)}}
    if individuals.subpopulations is not None:
        columns["MIXEST"] = individuals.subpopulations
    return with_typed_ids(pd.DataFrame(columns), id_labels(fit.model), ["ID"])
