"""PREDPP's rules once more, slowly and plainly, on SciPy's solve_ivp; and random dosing histories.

The reference shares no code with nlmestep. It runs on complex numbers, so that one pass with a tiny
imaginary step in the parameters also gives the exact derivative along that step.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from nlmestep.compiler.compiled import Compiled
from nlmestep.compiler.program import Program
from nlmestep.control import parse_control
from nlmestep.dataset import from_frame
from nlmestep.models.fixed_effects.record_values import RecordValues

ITEMS = ("ID", "TIME", "EVID", "AMT", "RATE", "II", "ADDL", "SS", "CMT", "PCMT", "WT", "DV")


def records(*rows):
    """Each row gives the items that are not 0; ID and WT default to 1, and EVID to 1 if there is an AMT."""
    defaults = dict.fromkeys(ITEMS, 0) | {"ID": 1, "WT": 1}
    return pd.DataFrame([defaults | {"EVID": int("AMT" in row)} | row for row in rows])


def control(code, thetas, rest="$ESTIMATION METHOD=LS", items=ITEMS):
    head = f"$PROBLEM\n$INPUT {' '.join(items)}\n$DATA unused"
    return parse_control(f"{head}\n{code}\n$THETA {' '.join(map(str, thetas))}\n{rest}", "model.ctl")


def predict(code, thetas, data, method="closed form"):
    """Y on the observed rows, and its derivatives by the thetas. `method` is the best one allowed."""
    spec = control(code, thetas, items=data.columns)
    program = Program(spec, from_frame(data.assign(DV=0), spec.data, events=True))
    values = RecordValues(Compiled(program, "fitted", replace(program.system, method=method)))
    x = np.array(thetas, dtype=float)
    return -values.residuals(x), -values.jacobian(x)


def solved_by_scipy(slopes, thetas, initial, times, method="DOP853"):
    """Compartments × times of `slopes(amounts, thetas)`, and the derivatives of that by each theta."""
    runs = np.array(
        [
            solve_ivp(
                lambda _, a, theta=theta: slopes(a, theta),
                (0, times[-1]),
                np.array(initial, dtype=complex),
                method,
                times,
                rtol=1e-10,
                atol=1e-18,
            ).y
            for theta in thetas + 1e-9j * np.identity(len(thetas))
        ]
    )
    return runs[0].real, runs.imag.transpose(1, 2, 0) / 1e-9


def history(rng, subject, dosed, shown, *, steady=(1, 2), rates=(0, 0, 40, 9, -1, -2), switched=()):
    """Times are whole or half hours, so that many events tie. `switched` has CMT values for EVID=2."""
    rows, time = [], 0.0
    for n in range(14):
        row = {"ID": subject, "TIME": time, "WT": rng.uniform(0.8, 1.25)}
        kind = rng.choice(["seen", "dose", "other", "reset"], p=[0.6, 0.3, 0.06, 0.04]) if n else "dose"
        if kind == "seen" and switched and rng.random() < 0.4:
            row |= {"EVID": 2, "CMT": rng.choice(switched)}
        elif kind == "seen":
            row["CMT"] = rng.choice(shown)
        elif kind == "dose":
            row |= {"AMT": rng.integers(20, 100), "CMT": rng.choice(dosed), "RATE": rng.choice(rates)}
            row |= {"EVID": rng.choice([1, 4], p=[0.9, 0.1]), "ADDL": rng.choice([0, 0, 1, 3])}
            row["SS"] = rng.choice(steady) if steady and rng.random() < 0.25 else 0
            row["II"] = rng.choice([6, 8] if row["SS"] else [1, 2.5]) * bool(row["SS"] or row["ADDL"])
            if row["SS"] and row["RATE"] in (9, -1) and rng.random() < 0.5:
                row |= {"AMT": 0, "II": 0, "ADDL": 0}
        else:
            row["EVID"] = 2 if kind == "other" else 3
        rows.append(row)
        time += rng.choice([0, 0.5, 1, 1, 2, 2.5])
    return rows


def reference(pk, thetas, data, direction):
    """F on the observed rows, and its derivative along a direction in the thetas.

    `pk(theta, row)` gives `slopes(a)` and, by compartment from 0, lists for S, F, ALAG, R, D and A_0.
    """
    theta = np.array(thetas) + 1e-30j * np.asarray(direction)
    subjects = (_Subject().run(pk, theta, rows) for _, rows in data.groupby("ID", sort=False))
    values = np.concatenate(list(subjects))
    return values.real, values.imag * 1e30


class _Subject:
    def __init__(self, time=0.0, amounts=()):
        self.reset(time, amounts)

    def reset(self, time, amounts):
        self.now, self.amounts = time, np.array(amounts, dtype=complex)
        self.on = np.ones(len(self.amounts))
        self.pending = []  # (time, dose record)
        self.running = []  # [dose record, rate, amount left]

    def run(self, pk, theta, rows):
        seen = []
        for n, row in enumerate(rows.itertuples()):
            p = pk(theta, row)
            if n == 0 or row.EVID >= 3:
                self.reset(row.TIME, p["A_0"])
            self.advance(row.TIME, p)
            if row.EVID in (1, 4):
                self.dose(row, p)
            if row.EVID == 0:
                seen.append(self.amounts[abs(row.CMT) - 1] / p["S"][abs(row.CMT) - 1])
            if row.CMT < 0:
                self.switch_off(-row.CMT)
            elif row.CMT and row.EVID == 2:
                self.on[row.CMT - 1] = 1
        return np.array(seen, dtype=complex)

    def switch_off(self, compartment):
        self.on[compartment - 1] = self.amounts[compartment - 1] = 0
        self.pending = [dose for dose in self.pending if compartment != dose[1].CMT]
        self.running = [infusion for infusion in self.running if compartment != infusion[0].CMT]

    def dose(self, row, p):
        if row.SS:
            past = self.long_run(row, p)
            if row.SS == 1:
                self.reset(row.TIME, 0 * self.amounts)
            self.amounts += past.amounts
            self.running += past.running
        lag = p["ALAG"][row.CMT - 1] * (row.AMT > 0)
        self.pending += [(row.TIME + lag + n * row.II, row) for n in range(row.ADDL + 1) if n or lag]
        if not lag:
            self.enter(row, p)

    def long_run(self, row, p):
        """Steady state by brute force: the same dose again and again, until nothing changes."""
        past = _Subject(0.0, p["A_0"])
        for n in range(1000):
            before = past.amounts.copy()
            if row.II:
                past.dose(row._replace(TIME=n * row.II, SS=0, ADDL=0), p)
                past.advance((n + 1) * row.II, p)
            else:
                rate = p["R"][row.CMT - 1] if row.RATE == -1 else row.RATE
                past.integrate(50.0, p, [(row, rate, None)])
            if np.allclose(past.amounts, before, rtol=1e-11, atol=1e-11):
                return past
        raise AssertionError("the reference found no steady state")

    def enter(self, row, p):
        amount = row.AMT * p["F"][row.CMT - 1]
        self.on[row.CMT - 1] = 1
        if row.RATE == 0:
            self.amounts[row.CMT - 1] += amount
        elif row.AMT:
            self.running.append([row, amount / p["D"][row.CMT - 1] if row.RATE == -2 else row.RATE, amount])

    def advance(self, time, p):
        due = [dose for dose in self.pending if dose[0].real <= time]
        self.pending = [dose for dose in self.pending if dose not in due]
        for start, row in sorted(due, key=lambda dose: dose[0].real):
            self.infuse(start, p)
            self.enter(row, p)
        self.infuse(time, p)

    def infuse(self, time, p):
        while True:
            for infusion in self.running:
                if infusion[0].RATE == -1:
                    infusion[1] = p["R"][infusion[0].CMT - 1]
            self.running.sort(key=lambda infusion: (infusion[2] / infusion[1]).real)
            lasts = self.running[0][2] / self.running[0][1] if self.running else np.inf
            length = min(time - self.now, lasts, key=np.real)
            self.integrate(length, p, self.running)
            self.now += length
            for infusion in self.running:
                infusion[2] -= infusion[1] * length
            if length is not lasts:
                return
            self.running.pop(0)

    def integrate(self, length, p, infusions):
        rates = np.zeros(len(self.amounts), dtype=complex)
        for row, rate, _ in infusions:
            rates[row.CMT - 1] += rate

        # The imaginary parts are scaled up, so that the solver controls the error of the derivatives too.
        def slopes(_, y):
            change = length * self.on * (p["slopes"](y[0::2] + 1e-30j * y[1::2]) + rates)
            return np.column_stack([change.real, 1e30 * change.imag]).ravel()

        start = np.column_stack([self.amounts.real, 1e30 * self.amounts.imag]).ravel()
        end = solve_ivp(slopes, (0, 1), start, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
        self.amounts = end[0::2] + 1e-30j * end[1::2]
