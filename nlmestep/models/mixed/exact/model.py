"""A mixed model whose objective is the exact marginal likelihood."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError
from nlmestep.compiler.compiled import Compiled
from nlmestep.control.spec import Estimation
from nlmestep.dataset.faults import fault_at
from nlmestep.models.mixed.exact import doubts, ridges
from nlmestep.models.mixed.exact.anchor import Anchor
from nlmestep.models.mixed.exact.drift import by_omega, coordinates
from nlmestep.models.mixed.exact.integration import PASSING_BUDGET, Accuracy, Integrand, integrate
from nlmestep.models.mixed.given_etas import mus_of
from nlmestep.models.mixed.individuals import individuals_of
from nlmestep.models.mixed.mode_starts import Searches
from nlmestep.models.mixed.model import Picker, PopulationModel
from nlmestep.models.mixed.objective import over_subpopulations
from nlmestep.models.shared.information_criteria import information_criteria
from nlmestep.models.shared.prior import penalty
from nlmestep.protocol.abilities import Integrated
from nlmestep.protocol.model import Findings, Model, Moments, Point, Slope, Undefined

# Limits on the standard error of the objective. With one or two etas, far more accuracy costs little.
_LIMIT, _LIMIT_OF_FEW_ETAS = 0.1, 0.005
_RELEVANT = 1e-3  # the probability of a subpopulation below which its nodes may be poor
# How worn moved nodes may be, as `ExactState.wear` measures it. A search takes new ones after a step, well
# before its next trial would: values on two sets of nodes differ by their errors, which can stall it.
_WEAR_OF_ESTIMATE, _WEAR_AFTER_STEP, _WEAR_OF_TRIAL = 0.3, 1.0, 4.0
_ERROR_SHARE = 0.015  # of the objective's change since the anchor; on the way, such an error does no harm
# A rise in the objective, in all and for each parameter, so large that its exact size decides nothing.
_HOPELESS, _HOPELESS_EACH = 100.0, 5.0
# A search would seek out the places where a far node happens to gain weight. So each task's objective rises
# by this multiple of its squared added error, which is of fourth order in the distance from the anchor.
_CAUTION = 4.0
_LOST_IN_NOISE = 5.0  # a gain of fewer standard errors calls for the full accuracy


@dataclass(frozen=True, eq=False)
class ExactState:
    searches: Searches  # for the modes at this point, which are found only if they are asked for
    anchor: Anchor
    weights: Floats  # subjects × subpopulations: the probability of each, given the data
    errors: Floats  # of each subject's objective
    added: Floats  # one draw of the error that moving the nodes adds to each task's objective
    thinning: float  # the largest factor by which that has lowered a task's effective number of nodes
    change: float  # in the objective since the anchor, without any prior

    @property
    def anchor_error(self) -> float:
        return math.sqrt(self.anchor.integrals.variances @ self.weights.ravel() ** 2)

    @property
    def added_error(self) -> float:
        return float(np.linalg.norm(self.added * self.weights.ravel()))

    def wear(self, harmless_error: float) -> float:
        """1 where moving has added this error, or has cost a task two thirds of its effective nodes."""
        return max(self.added_error / harmless_error, (self.thinning - 1) / 2)

    @property
    def integrand(self) -> Integrand:
        return Integrand(self.searches.engine, self.searches.tasks, self.searches.outer)


class ExactModel(PopulationModel, Integrated):
    """An evaluation moves the nodes of a nearby point if they still fit, and otherwise places new ones.

    A search therefore goes in rounds. On the way its nodes are few. Where it ends, `recheck` integrates to
    the full accuracy, until the search no longer moves far from there.
    """

    def __init__(self, compiled: Compiled, step: Estimation, threads: int, pick: Picker) -> None:
        # FOCE gives the modes, and a start for the search. Where Y is a likelihood its H is the outer product
        # of scores: too rough to report, but without the holes into which Laplace's method can fall.
        conditional = replace(step, method="focei" if step.integration.interaction else "foce")
        super().__init__(compiled, conditional, threads, pick)
        self.method, self._conditional, self._step = "exact", conditional, step
        if step.etas_are_final:
            cause = "the exact likelihood integrates over the etas, so FNLETA=2 cannot hold them"
            raise InputError(cause, "Remove the option, or evaluate with --method focei.", step.where)
        limit = _LIMIT if self._engine.n > 2 else _LIMIT_OF_FEW_ETAS
        self._accuracy = Accuracy(min(limit, step.integration.error), step.integration.nodes)

    def approximation(self) -> Model:
        model = PopulationModel(self.compiled, self._conditional, self.threads, self._pick)
        return model.resample(self.subjects)

    def anchor(self, point: Point) -> Floats:
        return self._state(point).anchor.outer.x

    def evaluate(self, x: Floats, near: Slope | None = None) -> Point:
        return self._evaluate(x, near.point if near else None)

    def evaluate_again(self, point: Point) -> Point:
        return self._evaluate(point.x, point)

    def _evaluate(self, x: Floats, near: Point | None) -> Point:
        stored = self._step.integration.anchor
        try:
            with np.errstate(all="ignore"):
                searches = self._searches(x)
                if near and isinstance(near.state, ExactState) and (moved := self._moved(searches, near)):
                    return moved
                if stored is not None:
                    return self._on_nodes(searches, self._placed(self._searches(np.array(stored)), math.inf))
                budget = math.inf if self._step.maxeval == 0 and not near else PASSING_BUDGET
                return self._on_nodes(searches, self._placed(searches, budget))
        except Undefined as failure:
            return Point(x, math.inf, failure=failure)
        except np.linalg.LinAlgError:
            return Point(x, math.inf, failure=self._not_a_number())

    def recheck(self, point: Point) -> Point:
        state = self._state(point)
        harmless = max(self._accuracy.error, state.anchor_error)
        is_settled = state.anchor.is_final and state.wear(harmless) <= _WEAR_OF_ESTIMATE
        return point if is_settled else self._on_new_nodes(point, math.inf)

    def _wear(self, point: Point) -> float:
        """An error that new nodes would have too, at the budget of a search, is no reason to place them."""
        state = self._state(point)
        return state.wear(max(_LIMIT, state.anchor.integrals.passing_error, _ERROR_SHARE * abs(state.change)))

    def _on_new_nodes(self, point: Point, budget: float) -> Point:
        searches = self._state(point).searches
        try:
            with np.errstate(all="ignore"):
                return self._on_nodes(searches, self._placed(searches, budget))
        except (Undefined, np.linalg.LinAlgError):
            return point

    def _searches(self, x: Floats) -> Searches:
        given = partial(self._given.at, x, self._tasks) if self._given else None
        return Searches(self._engine, self._tasks, self._engine.outer(x), self._step.mceta, given)

    def _placed(self, searches: Searches, budget: float) -> Anchor:
        integrals, is_final = integrate(searches, self._accuracy, budget)
        if not np.isfinite(integrals.ofv).all():
            searches.require_sound()
            task, data = int(np.isfinite(integrals.ofv).argmin()), self.compiled.program.data
            reason = integrals.reasons.get(task) or self._not_a_number()
            raise fault_at(data, int(data.starts[self._tasks.subjects[task]]), reason, Undefined)
        return Anchor(
            Integrand(self._engine, self._tasks, searches.outer),
            integrals,
            is_final,
            partial(self._has_ridges, searches),
        )

    def _has_ridges(self, searches: Searches) -> bool:
        return self._ridges(searches) is not None

    def _ridges(self, searches: Searches) -> tuple[Floats, Floats] | None:
        with suppress(Undefined):
            return ridges.level_directions(
                super().differentiate(self._point(searches, searches.from_zero)).scores
            )
        return None

    def _moved(self, searches: Searches, near: Point) -> Point | None:
        """The point on the nodes of a nearby one, unless they no longer fit."""
        anchor = self._state(near).anchor
        if not np.array_equal(anchor.integrand.tasks.subjects, self._tasks.subjects):
            return None
        try:
            point = self._on_nodes(searches, anchor)
        except (Undefined, np.linalg.LinAlgError):
            return None
        is_hopeless = point.ofv - near.ofv > _HOPELESS + _HOPELESS_EACH * len(point.x)
        return point if is_hopeless or self._wear(point) <= _WEAR_OF_TRIAL else None

    def _on_nodes(self, searches: Searches, anchor: Anchor) -> Point:
        x, populations = searches.outer.x, self.compiled.program.subpopulations
        by_task, added, thinning = anchor.values(Integrand(self._engine, self._tasks, searches.outer))
        by_task = by_task + _CAUTION * added**2
        unit_ofv, weights = over_subpopulations(by_task, populations)
        ofv = float(unit_ofv.sum()) + penalty(self._prior, self.compiled.program.layout, x)[0]
        if not (math.isfinite(ofv) and np.isfinite(by_task).all()):
            raise self._not_a_number()
        shares = weights.ravel()
        variances = (anchor.integrals.variances + added**2) * shares**2
        errors = np.sqrt(variances.reshape(weights.shape).sum(axis=1))
        state = ExactState(
            searches,
            anchor,
            weights,
            errors,
            added,
            float(thinning[shares > _RELEVANT].max()),
            float(unit_ofv.sum() - over_subpopulations(anchor.integrals.ofv, populations)[0].sum()),
        )
        return Point(x, ofv, unit_ofv, state=state, error=float(np.linalg.norm(errors)))

    def _not_a_number(self) -> Undefined:
        return Undefined("the objective is not a number", "Change the initial estimates.", self._step.where)

    def differentiate(self, point: Point) -> Slope:
        """The slope's point is on new nodes if the old ones are worn."""
        if self._wear(point) > _WEAR_AFTER_STEP:
            is_near_end = abs(self._state(point).change) < _LOST_IN_NOISE * (point.error or 0.0)
            point = self._on_new_nodes(point, math.inf if is_near_end else PASSING_BUDGET)
        state, engine = self._state(point), self._engine
        outer, count = state.searches.outer, len(engine.directions)
        factor = coordinates(engine, state.anchor.outer, outer)[1]

        def by_subject(gradients: Floats) -> Floats:
            gradients = np.einsum("sp,spy->sy", state.weights, gradients.reshape(*state.weights.shape, -1))
            by_factor = gradients[:, count:].reshape(self.n_units, *factor.shape)
            scores = by_omega(by_factor, factor, outer).reshape(self.n_units, factor.size) @ self._omega_map
            scores[:, engine.directions] += gradients[:, :count]
            return scores

        try:
            with np.errstate(all="ignore"):
                by_task, error, disagreement, added = state.anchor.gradients(state.integrand)
                by_task = by_task + 2 * _CAUTION * state.added[:, None] * added
                scores, errors, noise, added_noise = map(by_subject, (by_task, error, disagreement, added))
                if state.anchor.is_on_ridge:
                    projection = ridges.projection(self._ridges(state.searches), scores, noise)
                    scores, errors, added_noise = (
                        each @ projection for each in (scores, errors, added_noise)
                    )
        except (Undefined, np.linalg.LinAlgError):
            return Slope(point, np.full(len(point.x), math.nan))
        gradient = scores.sum(axis=0) + penalty(self._prior, self.compiled.program.layout, point.x)[1]
        # Told of the errors, a search stops early. A cheap one had better reach the minimum on its nodes,
        # because only there is R sure to be positive definite despite their noise.
        told = errors if state.integrand.is_costly else None
        return Slope(point, gradient, scores, noise=added_noise.sum(axis=0), score_errors=told)

    def findings(self, point: Point) -> Findings:
        state, program = self._state(point), self.compiled.program
        assert point.unit_ofv is not None
        best = state.weights.argmax(axis=1)
        chosen = np.arange(self.n_units) * program.subpopulations + best
        with np.errstate(all="ignore"):
            means, covariances = state.anchor.moments(state.integrand)
        modes = state.searches.best[chosen]
        moments = modes.copy()
        moments["z"], moments["inverse"] = means[chosen], covariances[chosen]
        at_modes, at_means = (
            individuals_of(
                program,
                self.subjects,
                state.searches.outer.root,
                records,
                point.unit_ofv,
                best,
                True,
                self._step.informed_only,
            )
            for records in (modes, moments)
        )
        mus = mus_of(program, point.x, self._tasks[chosen]) if self._step.integration.adds_mu else None
        # As under NONMEM's EM methods, ETABAR and the etas' shrinkage are those of the means.
        individuals = replace(
            at_means,
            etas=at_modes.etas,
            covariances=at_modes.covariances,
            moments=Moments(at_means.etas, at_means.covariances, mus),
        )

        def label(unit: int) -> str:
            return program.data.subject_at(self._starts[unit])

        criteria = (
            {} if self.has_prior else information_criteria(point.ofv, len(point.x), self.n_observations)
        )
        found = [
            *doubts.about_error(label, state.errors, self._accuracy.error),
            *doubts.about_failures(label, state.anchor.integrals, state.weights),
        ]
        if self._step.maxeval != 0:  # an evaluation needs no gradient
            with np.errstate(all="ignore"), suppress(Undefined):
                jumps = state.anchor.jumps.reshape(state.weights.shape) * (state.weights > _RELEVANT)
                found += doubts.about_jumps(label, jumps.max(axis=1))
        return Findings(criteria, individuals=individuals, diagnostics=tuple(found))

    @staticmethod
    def _state(point: Point) -> ExactState:
        state: ExactState = point.state
        return state
