"""A study's predictions from PREDPP's documented rules, on floats and SciPy. Nothing here is nlmestep's.

`helpers.predpp` follows the same rules on complex numbers, for exact derivatives. That is too slow for the
hundreds of evaluations that a global search needs.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import root

FUNCTIONS = {"EXP": math.exp, "LOG": math.log, "SQRT": math.sqrt, "COS": math.cos, "GAMLN": math.lgamma}
TIGHT = 1e-11  # the relative tolerance of the ODE solver, unless a caller is content with less


@cache
def _compiled(statements):
    lines = (f"if {test}: " * bool(test) + f"{name} = {expression}" for name, expression, test in statements)
    return compile("\n".join(lines), "<study>", "exec")


@cache
def _expression(text):
    return compile(text, "<study>", "eval")


def predict(study, rows, etas, subpopulation=1, tolerance=TIGHT):
    """The mean and the variance of each of a subject's observations."""
    values = {name: item.value for name, item in (study.thetas | study.sigmas).items()}
    names = FUNCTIONS | values | dict(zip(study.etas, map(float, etas), strict=True))
    names["MIXNUM"] = subpopulation
    system, seen = _System(study, names, tolerance), []
    pk, error = _compiled(study.pk), _compiled(study.error)
    for n, row in enumerate(rows):
        # An interval takes the covariates and parameters of the record that ends it.
        names.update(row)
        exec(pk, names)
        if n == 0 or row["EVID"] >= 3:
            body = _Body(system, row["TIME"], system.initial())
        body.advance(row["TIME"])
        if row["EVID"] in (1, 4):
            body.dose(row)
        if not row["MDV"]:
            names.update(zip(system.amount_names, body.amounts.tolist(), strict=True))
            names["F"] = names[f"A{row['CMT']}"] / names.get(f"S{row['CMT']}", 1.0)
            exec(error, names)
            seen.append((names["IPRED"], eval(_expression(study.variance), names)))
        if row["CMT"] < 0:
            body.switch_off(-row["CMT"])
    return np.array(seen).T


class _System:
    """The differential equations, under the values that $PK last gave."""

    def __init__(self, study, names, tolerance):
        self.study, self.names, self.tolerance = study, names, tolerance
        self.amount_names = [f"A{n}" for n in range(1, study.size + 1)]
        self.slope_names = [f"DADT{n}" for n in range(1, study.size + 1)]
        self.equations = _compiled(study.equations()) if study.needs_solver else None

    def initial(self):
        return [self.names.get(f"INITIAL{n}", 0.0) for n in range(1, self.study.size + 1)]

    def parameter(self, kind, row):
        return self.names.get(f"{kind}{row['CMT']}", 1.0 if kind == "F" else 0.0)

    def solve(self, amounts, inputs, start, end):
        if end <= start:
            return amounts
        if self.study.needs_solver:
            return self._integrate(amounts, inputs, start, end)
        # Row and column 0 stand for a constant 1, which feeds the infusions.
        matrix = np.zeros((len(amounts) + 1, len(amounts) + 1))
        matrix[1:, 0] = inputs
        for (source, to), text in self.study.flows.items():
            rate = eval(_expression(text), self.names)
            matrix[source, source] -= rate
            matrix[to, source] += rate * (to > 0)
        step = expm(matrix * (end - start))
        return step[1:, 0] + step[1:, 1:] @ amounts

    def _integrate(self, amounts, inputs, start, end):
        names = self.names

        def slopes(now, time):
            names.update(zip(self.amount_names, now.tolist(), strict=True), T=time)
            exec(self.equations, names)
            return [names[name] + rate for name, rate in zip(self.slope_names, inputs, strict=True)]

        # While an input rises and falls, steps are kept well below its width, so that none can pass over it.
        until = min(end, max(start, names["TDOS"] + 4 * names["MTT"])) if "MTT" in names else start
        for begin, finish, longest in ((start, until, names.get("MTT", 0) / 10), (until, end, 0)):
            if finish > begin:
                limits = {"rtol": self.tolerance, "atol": self.tolerance / 100, "hmax": longest}
                amounts = odeint(slopes, amounts, (begin, finish), mxstep=20_000, **limits)[-1]
        return amounts


@dataclass
class _Infusion:
    row: dict
    rate: float
    left: float


class _Body:
    """The amounts, the doses still to enter, and the infusions that run."""

    def __init__(self, system, time, amounts):
        self.system, self.now, self.amounts = system, time, np.array(amounts, dtype=float)
        self.pending, self.running = [], []

    def dose(self, row):
        lag = self.system.parameter("ALAG", row)
        if row["SS"]:
            past = self._steady_state(row, lag)
            if row["SS"] == 1:
                self.amounts, self.pending, self.running = 0 * self.amounts, [], []
            self.amounts = self.amounts + past.amounts
            self.running += past.running
        if row["AMT"]:
            self.pending += [(row["TIME"] + n * row["II"] + lag, row) for n in range(row["ADDL"] + 1)]
            self.advance(row["TIME"])

    def switch_off(self, compartment):
        self.amounts[compartment - 1] = 0
        self.pending = [(time, row) for time, row in self.pending if row["CMT"] != compartment]

    def advance(self, time):
        """A dose that is due at `time` itself enters too, and so comes before the record."""
        self.pending.sort(key=lambda dose: dose[0])
        while self.pending and self.pending[0][0] <= time:
            due, row = self.pending.pop(0)
            self._run_until(due)
            self._enter(row)
        self._run_until(time)

    def _enter(self, row):
        amount = row["AMT"] * self.system.parameter("F", row)
        if row["RATE"]:
            self.running.append(_Infusion(row, self._rate(row), amount))
        else:
            self.amounts[row["CMT"] - 1] += amount

    def _rate(self, row):
        if row["RATE"] == -2:
            return row["AMT"] * self.system.parameter("F", row) / self.system.parameter("D", row)
        return self.system.parameter("R", row) if row["RATE"] == -1 else row["RATE"]

    def _run_until(self, time):
        while self.now < time:
            inputs = [0.0] * len(self.amounts)
            for infusion in self.running:
                if infusion.row["RATE"] == -1:  # only a modelled rate changes midway
                    infusion.rate = self._rate(infusion.row)
                inputs[infusion.row["CMT"] - 1] += infusion.rate
            ends = [self.now + infusion.left / infusion.rate for infusion in self.running]
            stop = min([time, *ends])
            self.amounts = self.system.solve(self.amounts, inputs, self.now, stop)
            self.running = [infusion for infusion, end in zip(self.running, ends, strict=True) if end > stop]
            for infusion in self.running:
                infusion.left -= infusion.rate * (stop - self.now)
            self.now = stop

    def _steady_state(self, row, lag):
        """The body just before this record, had the dose been given for ever. T starts each cycle at 0."""
        rate, amount = self._rate(row), row["AMT"] * self.system.parameter("F", row)
        interval = row["II"] or 10.0  # a constant infusion is steady over any interval
        if lag >= interval:
            raise ArithmeticError("the lag is longer than the dosing interval")

        def cycle(trough, length):
            body = _Body(self.system, 0.0, trough)
            if not row["II"]:
                body.running = [_Infusion(row, rate, math.inf)]
                body.advance(length)
                body.running = []
                return body
            if rate:  # what is left of the earlier infusions, if they outlast the interval
                lefts = np.arange(amount - rate * interval, 0, -rate * interval)
                body.running = [_Infusion(row, rate, left) for left in lefts]
            body._enter(row)
            body.advance(length)
            return body

        # The unknowns are shifted away from 0, since `root` takes its differences relative to them.
        first = cycle(self.system.initial(), interval).amounts
        shift, tolerance = first.max(), self.system.tolerance
        options = {"xtol": tolerance, "eps": 1e-6}
        found = root(lambda a: cycle(a - shift, interval).amounts + shift - a, first + shift, options=options)
        if np.abs(found.fun).max() > 100 * tolerance * np.abs(found.x).max():
            raise ArithmeticError("no steady state was found")
        return cycle(found.x - shift, interval - lag * bool(row["II"]))
