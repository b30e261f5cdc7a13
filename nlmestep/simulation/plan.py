"""How each row of one design is drawn, where the model has likelihoods."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from nlmestep.base.arrays import Bools, Floats
from nlmestep.base.errors import InputError
from nlmestep.compiler.program import Program
from nlmestep.compiler.reserved import RESPONSE_FLAGS
from nlmestep.dataset.faults import fault_at
from nlmestep.dataset.items import synonyms
from nlmestep.protocol.abilities import Endpoints
from nlmestep.simulation.categories import Categories
from nlmestep.simulation.censoring import Censoring, limits_of, quantified_items
from nlmestep.simulation.from_likelihood import Draw
from nlmestep.simulation.likelihoods import Likelihoods, conditioned_on, find_likelihoods, has_own_block
from nlmestep.simulation.markov import earlier_rows
from nlmestep.simulation.probe import Probe, rows_with
from nlmestep.simulation.time_to_event import Grid, TimeToEvent

_LARGEST_COUNT = 1_000_000


class SimulationPlan:
    """With events, `program` is that of `grid`, and so has more rows than the design."""

    def __init__(self, program: Program, x: Floats, response: str, likelihoods: Likelihoods) -> None:
        self.likelihoods, self._response, data = likelihoods, response, program.data
        probe, quantified = Probe(program, x, response), quantified_items(data, likelihoods.censorings)
        self._limits = [limits_of(probe, way, quantified) for way in likelihoods.censorings]
        is_likelihood, is_kept = probe.look(quantified).is_likelihood, conditioned_on(probe, quantified)
        self._how = np.where(is_kept, Draw.KEPT, Draw.NORMAL)
        self._first, self._size = np.zeros((2, data.n_rows), dtype=np.int64)
        self._possible: list[float] = [0.0]
        self.events: TimeToEvent | None = None
        observed = data.columns["DV"].copy()
        for value, endpoint in likelihoods.endpoints.items():
            rows = is_likelihood & ~is_kept & rows_with(program, likelihoods.key, value)
            if isinstance(endpoint, Categories):
                self._how[rows] = Draw.COUNT if endpoint.is_count else Draw.CATEGORY
                self._first[rows], self._size[rows] = len(self._possible), len(endpoint.values)
                self._possible += endpoint.values
                for own, other in endpoint.merged.items():
                    observed[rows & (observed == own)] = other
            elif rows.any():
                self._how[rows], self.events = Draw.EVENT, endpoint
        if (unknown := is_likelihood & (self._how == Draw.NORMAL)).any():
            cause = "Y is a likelihood of a kind that the model's own data do not have"
            remedy = f"Give the record a {likelihoods.key or 'type'} that they have."
            raise fault_at(data, int(unknown.argmax()), InputError(cause, remedy))
        self.endpoints = self._endpoints(probe, observed)
        self.grid = Grid(program, self._how == Draw.EVENT, self.events, extend=True) if self.events else None
        self.program = self.grid.program if self.grid else program
        self._lengths = np.zeros(self.program.data.n_rows)
        if grid := self.grid:
            self._how = np.where(grid.rows, Draw.EVENT, self._how[grid.sources])
            self._first, self._size = self._first[grid.sources], self._size[grid.sources]
            self._limits = [np.where(grid.rows, np.nan, limits[grid.sources]) for limits in self._limits]
            self._lengths[grid.rows] = grid.lengths

    def _endpoints(self, probe: Probe, observed: Floats) -> Endpoints:
        lower, upper = np.full((2, len(observed)), np.nan)
        for way, limits in zip(self.likelihoods.censorings, self._limits, strict=True):
            np.copyto(upper if way.is_upper else lower, limits, where=np.isfinite(limits))
        can_be_censored = np.isfinite(lower) | np.isfinite(upper)
        kinds = {
            "": ~probe.observed | (self._how == Draw.KEPT),
            "categorical": self._how == Draw.CATEGORY,
            "count": self._how == Draw.COUNT,
            "event": self._how == Draw.EVENT,
            "censored": can_be_censored,
        }
        return Endpoints(
            np.select(list(kinds.values()), list(kinds), "continuous"),
            observed,
            can_be_censored & probe.look().is_likelihood,
            lower,
            upper,
            key=self.likelihoods.key,
            repeated=bool(self.events and self.events.repeated),
        )

    @property
    def changing(self) -> list[str]:
        """The data items besides DV that follow from what is drawn."""
        previous = [self.likelihoods.previous] if self.likelihoods.previous else []
        return [way.item for way in self.likelihoods.censorings] + previous

    def as_quantified(self, items: Mapping[str, Floats]) -> dict[str, Floats]:
        """These items, changed so that the code takes no row as censored."""
        items = dict(items)
        for way, limits in zip(self.likelihoods.censorings, self._limits, strict=True):
            rows = np.isfinite(limits) if way.item == "DV" else way.rows(self.program.data)
            items |= self._by_every_name({way.item: np.where(rows, way.quantified, items[way.item])})
        return items

    def arguments(self, uniforms: Floats) -> dict[str, np.ndarray | int]:
        return {
            "response": np.array([RESPONSE_FLAGS.get(self._response, 0.0)]),
            "how": self._how.astype(float),
            "possible": np.array(self._possible),
            "first possible": self._first,
            "n possible": self._size,
            "largest count": _LARGEST_COUNT,
            "step lengths": self._lengths,
            "uniforms": uniforms,
        }

    def items_after(self, dv: Floats) -> dict[str, Floats]:
        """The items that say what was drawn. A censored row is flagged, and keeps the value that it drew."""
        data = self.program.data
        items = quantified_items(data, self.likelihoods.censorings)
        for way, _, is_beyond in self._beyond(dv):
            items[way.item] = np.where(is_beyond, way.censored, items[way.item])
        if previous := self.likelihoods.previous:
            earlier = earlier_rows(data, np.isin(self._how, (Draw.CATEGORY, Draw.COUNT, Draw.KEPT)))
            items[previous] = np.where(earlier >= 0, dv[earlier], data.columns[previous])
        return self._by_every_name(items | {"DV": dv})

    def as_recorded(self, dv: Floats) -> Floats:
        """DV as an estimation needs it, where that marks a censored row or holds its limit."""
        for way, limits, is_beyond in list(self._beyond(dv)):
            if way.item == "DV" or way.limit_is_dv:
                dv = np.where(is_beyond, limits if way.limit_is_dv else way.censored, dv)
        return dv

    def _beyond(self, dv: Floats) -> Iterator[tuple[Censoring, Floats, Bools]]:
        for way, limits in zip(self.likelihoods.censorings, self._limits, strict=True):
            yield way, limits, dv > limits if way.is_upper else dv < limits

    def _by_every_name(self, items: Mapping[str, Floats]) -> dict[str, Floats]:
        return {name: values for item, values in items.items() for name in synonyms(self.program.data, item)}


def plan_of(program: Program, x: Floats, response: str, likelihoods: Likelihoods) -> SimulationPlan | None:
    """None if no likelihood is to be drawn from."""
    has_any = likelihoods.censorings or likelihoods.endpoints
    return SimulationPlan(program, x, response, likelihoods) if has_any else None


def endpoints_of(program: Program, x: Floats, response: str, hazard: str | None) -> Endpoints:
    likelihoods, data = find_likelihoods(program, x, response, hazard), program.data
    is_own = has_own_block(program)
    if plan := plan_of(program, x, response, likelihoods):
        return replace(plan.endpoints, is_drawn_by_code=is_own)
    kinds = np.where(data.columns["MDV"] == 0, "continuous", "")
    if likelihoods.refusal:
        kinds[Probe(program, x, response).look().is_likelihood] = "unknown"
    none, no_limits = np.zeros(data.n_rows, dtype=bool), np.full(data.n_rows, np.nan)
    return Endpoints(kinds, data.columns["DV"], none, no_limits, no_limits, is_drawn_by_code=is_own)
