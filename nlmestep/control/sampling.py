"""What NONMEM's EM methods and samplers ask for, as steps of the methods that have the same target."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from nlmestep.control import prior_shapes
from nlmestep.control.notes import Notes
from nlmestep.control.scanner import Option
from nlmestep.control.spec import Estimation, Integration, Sampling

EXACT_METHODS = ("EXACT", "SAEM", "IMP", "IMPMAP", "DIRECT")
BAYESIAN_METHODS = ("BAYES", "NUTS")
OPTIONS = "AUTO= EONLY= NITER= NBURN= ISAMPLE= STDOBJ= PHITYPE= BIONLY= OLKJDF= OVARF= SLKJDF= SVARF= TTDF="

_BAYES_DRAWS = 10_000  # NONMEM's NITER for METHOD=BAYES
_DEFAULT = "-100"  # NONMEM's value for "as if it had not been written"
_PRESET = ("NOPRIOR", "EONLY", "NITER", "NBURN", "ISAMPLE", "STDOBJ")  # what AUTO sets, of those we follow


@dataclass
class SamplingOptions:
    """Those in force. Each holds until it is written again, whatever the methods in between."""

    written: dict[str, Option] = field(default_factory=dict)
    preset: set[str] = field(default_factory=set)  # not written since AUTO was, so AUTO's value holds

    def update(self, given: dict[str, Option]) -> None:
        """Takes the options of one record."""
        self.written = {name: o for name, o in (self.written | given).items() if o.value != _DEFAULT}
        if "AUTO" in given:
            self.preset = set(_PRESET) if self.integer("AUTO") else set()
        self.preset -= set(given)

    def get(self, name: str) -> Option | None:
        return None if name in self.preset else self.written.get(name)

    def integer(self, name: str) -> int | None:
        option = self.get(name)
        return option.integer() if option else None

    def of_posterior(self, family: str | None) -> Sampling:
        """Every step has these, since `--method bayes` can take its place."""
        only_etas, seed = self.get("BIONLY"), self.get("SEED")
        if family in BAYESIAN_METHODS and only_etas and only_etas.integer():
            raise only_etas.unsupported("Remove it, or give the parameters priors that are very narrow.")
        # NITER=0 is a mere burn-in for the next step, so it gets no more than the usual number.
        is_plain = family == "BAYES" and self.integer("NITER") is None
        draws = self.integer("NITER") or (_BAYES_DRAWS if is_plain else Sampling.draws)
        return Sampling(
            draws if family in BAYESIAN_METHODS else max(draws, Sampling.draws),
            abs(seed.integer(-(2**63))) if seed else Sampling.seed,
            prior_shapes.of_options(self.written),
        )

    def step(self, step: Estimation, family: str, interaction: bool, laplace: bool) -> Estimation:
        """The step of ITS, an exact or a Bayesian method, given it as a classical method would read it."""
        if family in BAYESIAN_METHODS:
            target = Integration(interaction, adds_mu=not self.integer("PHITYPE"))
            sampled = replace(step, method="bayes", maxeval=None, integration=target)
            return replace(sampled, requested=family.lower(), as_written=step)
        if family == "EXACT":
            maxeval, use_prior = step.maxeval, step.use_prior
        else:  # NONMEM's EM methods count iterations, and take no notice of MAXEVAL
            is_idle = self.integer("NITER") == 0 and (family != "SAEM" or self.integer("NBURN") == 0)
            maxeval, use_prior = 0 if is_idle else None, step.use_prior and "NOPRIOR" not in self.preset
        error = self.get("STDOBJ")
        integration = Integration(
            interaction,
            self.integer("ISAMPLE") or 0,
            (error and error.number()) or Integration.error,
            adds_mu=not self.integer("PHITYPE"),
        )
        approximation = ("laplace" if laplace else "foce") + "i" * interaction
        return replace(
            step,
            method=approximation if family == "ITS" else "exact",
            maxeval=0 if self.integer("EONLY") else maxeval,
            use_prior=use_prior,
            requested=family.lower(),
            integration=integration,
            as_written=step,
        )


def note_ignored(given: dict[str, Option], family: str | None, notes: Notes) -> None:
    """Lists those of a record's `OPTIONS` that its own method has no use for."""
    followed = {"AUTO", "EONLY"} if family in (*EXACT_METHODS, "ITS") else set()
    followed |= {"ISAMPLE", "STDOBJ", "PHITYPE"} if family in EXACT_METHODS else set()
    can_idle = bool(followed)
    followed |= {"NITER", "PHITYPE", *prior_shapes.NAMES} if family in BAYESIAN_METHODS else set()
    for name, option in given.items():
        is_idle = name in ("NITER", "NBURN") and option.value == "0" and can_idle
        if f"{name}=" in OPTIONS.split() and name not in followed and not is_idle:
            notes.ignore(name)


def with_shared_accuracy(steps: list[Estimation]) -> tuple[Estimation, ...]:
    """Each exact step is as accurate as the exact step after it, which then finds its work done."""
    steps = steps.copy()
    for i in reversed(range(len(steps) - 1)):
        own, later = steps[i].integration, steps[i + 1].integration
        if steps[i].method == steps[i + 1].method == "exact":
            shared = replace(own, nodes=max(own.nodes, later.nodes), error=min(own.error, later.error))
            steps[i] = replace(steps[i], integration=shared)
    return tuple(steps)
