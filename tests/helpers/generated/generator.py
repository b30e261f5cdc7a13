"""Seeded studies that mix features. The structure and the method go in turn, and the rest by chance.

Times are multiples of a quarter of an hour, so events often tie, and sums of times are exact. Rules that
NONMEM's documents leave open are avoided, such as switching off a compartment that is being infused.
"""

import math
import random
from dataclasses import replace

import numpy as np
from helpers.generated import study as units
from helpers.generated.objectives import omega_root
from helpers.generated.predictions import predict
from helpers.generated.study import METHODS, Block, Statement, Study, Value, record

# Their number has no factor in common with that of the methods, so 85 seeds in a row pair each with each.
STRUCTURES = (
    *("ADVAN1", "ADVAN2", "transit", "ADVAN3", "textbook 1", "ADVAN4", "Weibull", "ADVAN11", "circadian"),
    *("ADVAN12", "textbook 2", "inverse Gaussian", "ADVAN5", "saturable", "ADVAN2", "turnover", "ADVAN10"),
)
# The share of the dose that enters in a unit of time, at TAD after it.
INPUTS = {
    "transit": "EXP(SHAPE*LOG(SHAPE*TAD/MTT) - SHAPE*TAD/MTT - GAMLN(SHAPE))/TAD",
    "Weibull": "SHAPE/MTT*(TAD/MTT)**(SHAPE - 1)*EXP(-(TAD/MTT)**SHAPE)",
    "inverse Gaussian": "SQRT(SHAPE*MTT/(6.283185307*TAD**3))*EXP(-SHAPE*(TAD - MTT)**2/(2*MTT*TAD))",
}
# Whether there is a depot, and the number of peripheral compartments.
SHAPES = {"ADVAN1": (0, 0), "ADVAN3": (0, 1), "ADVAN4": (1, 1), "ADVAN11": (0, 2), "ADVAN12": (1, 2)}
SHAPES |= {"ADVAN5": (1, 2), "ADVAN10": (0, 0), "textbook 2": (1, 1), "turnover": (0, 0)}
LIBRARY = {(0, 0): 1, (1, 0): 2, (0, 1): 3, (1, 1): 4, (0, 2): 11, (1, 2): 12}
# Subjects are drawn with etas this much wider than OMEGA says, which makes several modes more common.
WIDER = 1.8


def generate(seed):
    chance = random.Random(seed)
    structure, method = STRUCTURES[seed % len(STRUCTURES)], list(METHODS)[seed % len(METHODS)]
    if structure.startswith("textbook") and not method.endswith("i"):
        method = "focei"  # these are here for their several modes, which come with interaction
    model = _Model(chance, structure, method)
    count = 8 if model.textbook else 2 if model.terms else 3
    subjects = {n: list(_records(model, n)) for n in range(1, count + 1)}
    study = model.study(subjects)
    observed = {n: _observed(study, rows, chance) for n, rows in subjects.items()}
    return replace(study, subjects=_censored(observed) if "M3" in study.features else observed)


class _Model:
    def __init__(self, chance, structure, method):
        self.chance, self.structure, self.method = chance, structure, method
        self.textbook = structure.startswith("textbook")  # one oral dose, wide etas, a proportional error
        self.depot, self.peripherals = SHAPES.get(structure, (1, 0))
        self.central = self.depot + 1
        self.size = self.central + self.peripherals
        self.features, self.thetas, self.variances = {structure, method}, {}, {}
        self.pk, self.des, self.flows, self.terms = [], [], {}, {}
        self.shown, self.rates = [self.central], {n: [0] for n in range(1, self.central + 1)}
        self._disposition()
        self._equations()
        if not (self.textbook or structure in INPUTS):
            self._dosing()
        self._residual()

    def maybe(self, feature, probability):
        if chosen := self.chance.random() < probability:
            self.features.add(feature)
        return chosen

    def theta(self, name, about, unit=units.NUMBER):
        self.thetas[name] = Value(about * self.chance.uniform(0.75, 1.3), unit)
        return name

    def eta(self, name):
        self.variances[f"ETA{name}"] = self.chance.uniform(*((0.1, 0.5) if self.textbook else (0.03, 0.15)))
        return f"*EXP(ETA{name})"

    def let(self, name, expression, condition=""):
        self.pk.append(Statement(name, expression, condition))

    def _disposition(self):
        central, varied = self.central, not self.textbook
        clearance = self.theta("TVCL", 4, units.CLEARANCE) + self.eta("CL")
        if self.maybe("time-varying covariate", 0.6 * varied):
            clearance += f"*(WT/70)**{self.theta('POWER', 0.75)}"
        if self.maybe("IOV", 0.25 * varied):
            self.let("IOV", "ETAOCC1")
            self.let("IOV", "ETAOCC2", "OCC == 2")
            clearance += "*EXP(IOV)"
        self.let("CLEAR", clearance)
        if self.maybe("mixture", 0.2 * varied):
            self.theta("SHARE", 0.4)
            self.let("CLEAR", f"CLEAR*{self.theta('RATIO', 2)}", "MIXNUM == 2")
        self.let("VOL", self.theta("TVV", 30, units.VOLUME) + self.eta("V"))
        self.let(f"S{central}", "VOL")
        self.flows[central, 0] = "CLEAR/VOL"
        if self.depot:
            varies = self.textbook or self.chance.random() < 0.3
            self.let("ABSORB", self.theta("TVKA", 1.1, units.PER_TIME) + (self.eta("KA") if varies else ""))
            self.flows[1, 2] = "ABSORB"
        for n in range(central + 1, self.size + 1):
            flow = self.theta(f"TVQ{n}", 6 / (n - central) ** 2, units.CLEARANCE)
            self.let(f"FLOW{n}", flow + (self.eta("Q") if self.textbook else ""))
            self.let(f"VOL{n}", self.theta(f"TVV{n}", 40, units.VOLUME))
            self.flows |= {(central, n): f"FLOW{n}/VOL", (n, central): f"FLOW{n}/VOL{n}"}

    def _equations(self):
        structure, central = self.structure, self.central
        self.advan = self.chance.choice(["ADVAN6", "ADVAN8", "ADVAN13"])
        if structure in INPUTS:
            self.let("TDOS", "TIME", "AMT > 0")
            self.let("DOSE", "AMT", "AMT > 0")
            self.let("F1", "0")
            self.let(
                "MTT", self.theta("TVMTT", self.chance.choice([0.3, 0.3, 2]), units.TIME) + self.eta("MTT")
            )
            self.let(
                "SHAPE",
                self.theta("TVSHAPE", self.chance.choice([5, 8] if structure == "Weibull" else [6, 25])),
            )
            self.des = [Statement("TAD", "T - TDOS"), Statement("INFLOW", "0")]
            self.des += [Statement("INFLOW", f"DOSE*{INPUTS[structure]}", "TAD > 0")]
            self.terms[1] = "INFLOW"
        elif structure == "circadian":
            self.thetas["DAY"] = Value(24.0, units.TIME, fixed=True)
            swing = self.theta("SWING", 0.5)
            self.terms[central] = f"-{swing}*COS(6.283185307179586*T/DAY)*CLEAR/VOL*A{central}"
        elif structure in ("saturable", "ADVAN10"):
            self.let("KM", self.theta("TVKM", 40, units.AMOUNT))
            self.let("VM", "KM*CLEAR/VOL")
            self.terms[central] = f"-VM*A{central}/(KM + A{central})"
            if structure == "ADVAN10":
                self.advan, self.flows = structure, {}
        elif structure == "turnover":
            self.size, self.shown = 2, [1, 2]
            self.let("BASE", self.theta("TVBASE", 3, units.CONCENTRATION) + self.eta("BASE"))
            self.let("INITIAL2", "BASE")
            self.let("KOUT", self.theta("TVKOUT", 0.4, units.PER_TIME))
            self.terms[2] = f"KOUT*BASE/(1 + A1/VOL/{self.theta('IC50', 1.5, units.CONCENTRATION)})"
            self.flows[2, 0] = "KOUT"
        elif structure == "ADVAN5":
            self.flows[3, 4] = self.theta("SHUNT", 0.2, units.PER_TIME)  # a cycle, which has no closed form
            self.advan = structure
            self.pk += [Statement(f"K{source}T{to}", rate) for (source, to), rate in self.flows.items()]
        else:
            self._library_names()

    def _library_names(self):
        central, trans = self.central, self.chance.choice([1, 4 if self.peripherals else 2])
        self.advan = f"ADVAN{LIBRARY[self.depot, self.peripherals]} TRANS{trans}"
        if trans == 1:
            special = {(central, 0): "K"} | ({(1, 2): "KA"} if self.depot else {})
            names = {special.get(pair, "K{}{}".format(*pair)): rate for pair, rate in self.flows.items()}
        else:
            names = {"CL": "CLEAR", f"V{central}" if self.peripherals else "V": "VOL"}
            names |= {"KA": "ABSORB"} if self.depot else {}
            for n in range(central + 1, self.size + 1):
                names |= {f"Q{n}" if self.peripherals == 2 else "Q": f"FLOW{n}", f"V{n}": f"VOL{n}"}
        self.pk += [Statement(*item) for item in names.items()]

    def _dosing(self):
        def one_more_eta(feature, name):
            return self.eta(name) if len(self.variances) < 4 and self.maybe(feature, 0.4) else ""

        weight = "*WT/70" if "time-varying covariate" in self.features else ""
        # With T in the equations, the documents do not say what a lag does to the clock of a steady state.
        if self.maybe("lag", 0.6 * (self.structure != "circadian")):
            lag = self.theta("TVLAG", 0.7, units.TIME)
            if self.maybe("lag that ties", 0.3):
                self.thetas[lag] = Value(self.chance.choice([0.5, 1.0]), units.TIME, fixed=True)
            elif self.depot and (eta := one_more_eta("eta on a lag", "LAG")):
                lag, weight = lag + eta, ""  # or F would jump as the dose moves past a record
            elif weight and self.maybe("covariate on a lag", 0.5):
                lag += weight
            self.let("ALAG1", lag)
        if self.maybe("bioavailability", 0.6):
            self.let("F1", self.theta("TVF", 0.7) + one_more_eta("eta on F", "F") + weight)
        for n, rates in self.rates.items():
            if n < self.central and self.maybe("switching off", 0.4):
                continue
            if self.maybe("given rate", 0.5):
                rates += [40, 9]
            if self.maybe("modelled rate", 0.35):
                self.let(f"R{n}", self.theta(f"TVR{n}", 25, units.DOSE_RATE) + weight)
                rates += [-1, -1]
            if self.maybe("modelled duration", 0.35):
                duration = self.theta(f"TVD{n}", 1.7, units.TIME) + one_more_eta("eta on a duration", f"D{n}")
                self.let(f"D{n}", duration + weight)
                rates += [-2, -2]

    def _residual(self):
        self.error = [Statement("IPRED", "F")]
        proportional = Value(self.chance.uniform(0.01, 0.06))
        if self.textbook:
            self.sigmas = {"EPSP": proportional}
            self.y, self.variance = (
                self.chance.choice(["IPRED*(1 + EPSP)", "IPRED*EXP(EPSP)"]),
                "IPRED**2*EPSP",
            )
        elif self.maybe("M3", 0.6 * self.method.startswith("laplace")) or self.chance.random() < 0.3:
            self.sigmas = {"EPSW": Value(1.0, fixed=True)}
            spread = (
                f"SQRT({self.theta('ADD', 0.1, units.CONCENTRATION)}**2 + ({self.theta('PROP', 0.15)}*F)**2)"
            )
            varies = len(self.variances) < 3 and self.maybe("eta on the error", 0.4)
            self.error.append(Statement("W", spread + (self.eta("W") if varies else "")))
            self.y, self.variance = "IPRED + W*EPSW", "W**2*EPSW"
        else:
            self.sigmas = {"EPSP": proportional, "EPSA": Value(0.01, units.SQUARED_CONCENTRATION)}
            self.y, self.variance = "IPRED*(1 + EPSP) + EPSA", "IPRED**2*EPSP + EPSA"

    def study(self, subjects):
        names, variances = tuple(self.variances), np.array(list(self.variances.values()))
        joint = self.chance.randint(2, len(names)) if self.maybe("correlated etas", 0.5) else 1
        correlations = np.where(np.identity(joint), 1, self.chance.choice([-0.25, 0.3, 0.6]))
        omega = [Block(names[:joint], correlations * np.sqrt(np.outer(variances, variances))[:joint, :joint])]
        omega += [Block((name,), np.array([[self.variances[name]]])) for name in names[joint:]]
        if "IOV" in self.features:
            omega.append(Block(("ETAOCC1", "ETAOCC2"), 0.04 * np.identity(2), same=True))
        code = (tuple(self.pk), tuple(self.des), tuple(self.error), self.y, self.variance)
        system = (self.advan, self.size, self.flows, self.terms)
        values = (self.thetas, tuple(omega), self.sigmas)
        return Study(
            self.method,
            *system,
            *code,
            *values,
            subjects,
            frozenset(self.features),
            self.chance.choice([6, 9]),
        )


def _records(model, subject):
    single = model.textbook or model.structure in INPUTS
    events = list(_single_doses(model) if single else _history(model))
    weight = model.chance.uniform(50, 95)
    for n, event in enumerate(events):
        weight *= model.chance.choice([1, 1, 0.85, 1.15])
        yield record(ID=subject, WT=round(weight, 1), OCC=1 + (2 * n >= len(events)), **event)


def _observation(model, time):
    return {"TIME": time, "MDV": 0, "CMT": model.chance.choice(model.shown)}


def _single_doses(model):
    chance = model.chance
    for evid in (1, 4) if not model.textbook and model.maybe("reset", 0.3) else (1,):
        start = chance.choice([0.0, 0.0, 7.5])
        yield {"TIME": start, "EVID": evid, "AMT": chance.choice([200, 400]), "CMT": 1}
        times = sorted(chance.sample([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24], 8 if model.textbook else 5))
        if not model.textbook and model.maybe("late first sample", 0.6):
            times = chance.choice([[12, 16, 24], [24, 30], [36, 48]])
        yield from (_observation(model, start + time) for time in times)


def _history(model):
    chance, time, due = model.chance, 0.0, []
    kinds = chance.choices(["seen", "dose", "other", "reset"], [10, 4, 1, 1], k=6 if model.terms else 9)
    if "switching off" in model.features:  # soon after a dose, so that there is something to cancel
        place = chance.randrange(len(kinds) - 1)
        kinds[place : place + 2] = ["oral", "off"]
    for n, kind in enumerate(["dose", *kinds, "seen", "seen"]):
        if kind in ("dose", "oral"):
            dose = {"TIME": time, "EVID": 4 if n and model.maybe("reset", 0.15) else 1}
            dose |= _dose(model, 1 if kind == "oral" else chance.choice([1, 1, model.central]))
            due += [time + k * dose["II"] for k in range(1, dose["ADDL"] + 1)]
            yield dose
        elif kind == "reset" and n > 3:
            model.features.add("reset")
            time, due = chance.choice([0.0, time]), []
            yield {"TIME": time, "EVID": 3}
            yield {"TIME": time, "EVID": 1} | _dose(model, 1)
        elif kind == "off":
            yield {"TIME": time, "EVID": 2, "CMT": -1}
        else:
            yield {"TIME": time, "EVID": 2} if kind == "other" else _observation(model, time)
        later = [moment for moment in due if moment > time]
        if later and model.maybe("ADDL that ties", 0.35):
            time = min(later)
        else:
            time += chance.choice([0, 0.25, 0.5, 1, 1, 2, 3, 5])


def _dose(model, compartment):
    chance = model.chance
    dose = {
        "AMT": chance.randint(50, 150),
        "CMT": compartment,
        "RATE": chance.choice(model.rates[compartment]),
    }
    dose |= {"ADDL": chance.choice([0, 1, 3]), "II": chance.choice([1.5, 4])}
    # Saturable elimination alone may have no steady state.
    if model.structure != "ADVAN10" and model.maybe("steady state", 0.25):
        dose |= {"SS": 2 if model.maybe("SS=2", 0.3) else 1, "II": chance.choice([6, 8])}
        if (
            dose["RATE"] in (9, -1)
            and model.structure != "circadian"
            and model.maybe("constant infusion", 0.4)
        ):
            dose |= {"AMT": 0, "II": 0, "ADDL": 0}
    elif not dose["ADDL"]:
        dose["II"] = 0
    return dose


def _observed(study, rows, chance):
    etas = WIDER * omega_root(study) @ [chance.gauss(0, 1) for _ in study.etas]
    moments = iter(predict(study, rows, etas, chance.choice([1, 2]), tolerance=1e-8).T)

    def measured(mean, variance):
        return float(f"{mean + math.sqrt(variance) * chance.gauss(0, 1):.4g}")

    return [row if row["MDV"] else row | {"DV": measured(*next(moments))} for row in rows]


def _censored(subjects):
    values = sorted(row["DV"] for rows in subjects.values() for row in rows if not row["MDV"])
    limit = values[len(values) // 4 + 1]
    return {
        n: [row | {"LOQ": limit, "BLQ": int(not row["MDV"] and row["DV"] < limit)} for row in rows]
        for n, rows in subjects.items()
    }
