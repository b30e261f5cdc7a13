"""The frozen result of sampling."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmestep.base.arrays import Floats
from nlmestep.bayes.priors import Priors
from nlmestep.bayes.requirements import import_arviz
from nlmestep.protocol.by_label import by_label

LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from the posterior, as `Fit.posterior` holds them after METHOD=BAYES or NUTS.

    Attributes
    ----------
    draws : DataFrame
        A column for each free parameter, and a row for each draw, indexed by chain and draw.
    derived : DataFrame
        The same for a RAM model's defined parameters.
    summary : DataFrame
        For each of both: mean, sd, median, lower and upper (the central 95%), ess_bulk, ess_tail and rhat.
    divergences : int
        How many of the draws ended a trajectory that diverged.
    priors : dict
        The prior of each parameter or block, in words.
    sampler : str
        What made the draws.
    """

    # By chains and draws: x, derived, objective, diverging, energy and n_steps. For every `stride`th draw, if
    # the model has them: unit_ofv, etas and populations. Besides: stride, mode, sampler, derived_names,
    # convergence (the last three columns of the summary, and a last row for the objective) and the labels
    # units and eta_names.
    arrays: Mapping[str, np.ndarray]
    prior: Priors

    @cached_property
    def draws(self) -> pd.DataFrame:
        return by_label(self._frame("x", list(self.prior.parameters.free_names)), self.prior.parameters)

    @cached_property
    def derived(self) -> pd.DataFrame:
        return self._frame("derived", self.arrays["derived_names"].tolist())

    @cached_property
    def summary(self) -> pd.DataFrame:
        table = summary_of(pd.concat([self.draws, self.derived], axis=1))
        table[["ess_bulk", "ess_tail", "rhat"]] = self.arrays["convergence"][:-1]
        return by_label(table, self.prior.parameters)

    @property
    def divergences(self) -> int:
        return int(self.arrays["diverging"].sum())

    @property
    def priors(self) -> dict[str, str]:
        return self.prior.descriptions

    @property
    def sampler(self) -> str:
        return str(self.arrays["sampler"])

    @cached_property
    def all_items(self) -> Floats:
        """Draws × all the parameters, with those that are fixed, repeated or tied."""
        return np.array([self.prior.parameters.expand(x) for x in self.draws.to_numpy()])

    @property
    def objectives(self) -> Floats:
        """For each draw, −2 log of the joint density of the data, the etas and the parameters."""
        return self.arrays["objective"].ravel()

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData`, with the etas and each unit's log-likelihood given them.

        Where those would take more than ten million numbers, every group holds only each nth draw.
        """
        arrays, stride = self.arrays, int(self.arrays["stride"])
        shape = arrays["objective"].shape
        columns = (*self.draws.items(), *self.derived.items())
        posterior = {name: column.to_numpy().reshape(shape)[:, ::stride] for name, column in columns}
        statistics = {name: arrays[name][:, ::stride] for name in ("diverging", "energy", "n_steps")}
        posterior |= {"ETA": arrays["etas"]} if "etas" in arrays else {}
        posterior |= {"MIXNUM": arrays["populations"] + 1} if "populations" in arrays else {}
        return import_arviz().from_dict(
            posterior=posterior,
            sample_stats=statistics | {"lp": -0.5 * arrays["objective"][:, ::stride]},
            log_likelihood={"y": -0.5 * arrays["unit_ofv"].astype(float)} if "unit_ofv" in arrays else None,
            coords={"unit": arrays["units"], "eta": arrays["eta_names"]},
            dims={"y": ["unit"], "ETA": ["unit", "eta"], "MIXNUM": ["unit"]},
        )

    def __repr__(self) -> str:
        return f"{self.sampler}\n{self.summary.to_string(float_format=lambda value: f'{value:.5g}')}"

    def _frame(self, name: str, columns: list[str]) -> pd.DataFrame:
        chains, draws, _ = self.arrays[name].shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self.arrays[name].reshape(len(index), len(columns)), index, columns)


def summary_of(draws: pd.DataFrame, level: float = LEVEL) -> pd.DataFrame:
    """Of each column. One that is undefined in any draw has no summary."""
    values = draws.to_numpy()
    with np.errstate(invalid="ignore"):
        median, lower, upper = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
        moments = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}
    return pd.DataFrame(moments | {"median": median, "lower": lower, "upper": upper}, draws.columns)
