"""Changes to a study that must not move any subject's objective. Each takes a study and a `random.Random`."""

import math
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
from helpers.generated.study import AMOUNT, CONCENTRATION, DOSE_RATE, TIME, Block, Statement, Value, record


def _by_subject(study, change):
    return replace(study, subjects={n: list(change(rows)) for n, rows in study.subjects.items()})


def _before(row, **items):
    """A new record to go before `row`. It has that row's covariates, which govern the interval."""
    return record(**{item: row[item] for item in ("ID", "WT", "OCC", "LOQ")} | items)


def add_empty_records(study, chance):
    def change(rows):
        kinds = [{"EVID": 2}, {"EVID": 0, "CMT": rows[-1]["CMT"]}]  # the last record is an observation
        yield rows[0]
        for last, row in pairwise(rows):
            gap = row["TIME"] - last["TIME"]
            shares = chance.sample([1 / 32, 1 / 8, 1 / 4, 1 / 2, 1], chance.randint(0, 3))
            for share in sorted(shares) if row["EVID"] < 3 else ():
                yield _before(row, TIME=last["TIME"] + share * gap, DV=99, **chance.choice(kinds))
            yield row

    return _by_subject(study, change)


def write_out_additional_doses(study, chance):
    if "covariate on a lag" in study.features:  # additional doses keep the lag of their own record
        return study

    def change(rows):
        due = []
        for row in rows:
            due = [] if row["EVID"] >= 3 else sorted(due, key=lambda dose: dose["TIME"])
            while due and due[0]["TIME"] <= row["TIME"]:
                yield _before(row, EVID=1, **due.pop(0))
            due = [dose for dose in due if row["SS"] != 1 and dose["CMT"] != -row["CMT"]]
            dose = {item: row[item] for item in ("AMT", "RATE", "CMT")}
            due += [dose | {"TIME": row["TIME"] + n * row["II"]} for n in range(1, row["ADDL"] + 1)]
            yield row | {"ADDL": 0, "II": row["II"] * bool(row["SS"])}

    return _by_subject(study, change)


def split_doses(study, chance):
    """A dose becomes two halves at the same time, each at half of a given rate."""
    if any(statement.name == "DOSE" for statement in study.pk):  # the code reads AMT itself
        return study

    def change(rows):
        for row in rows:
            if row["AMT"] and not row["SS"] and row["RATE"] != -1 and chance.random() < 0.5:
                half = row | {"AMT": row["AMT"] / 2, "RATE": min(row["RATE"], row["RATE"] / 2)}
                yield from (half, half | {"EVID": 1})
            else:
                yield row

    return _by_subject(study, change)


def shift_time(study, chance):
    """Each subject starts some whole days later."""

    def change(rows):
        shift = 24 * chance.choice([1, 30, 400])
        return [row | {"TIME": row["TIME"] + shift} for row in rows]

    return _by_subject(study, change)


def change_units(study, chance):
    """The factors for time keep ties exact. Scaling the measured values adds a known `offset`."""
    factors = chance.choice([60, 1 / 32]), chance.choice([1e-3, 1e3, 1e6]), chance.choice([1e-3, 1, 1e3])

    def factor(unit):
        return math.prod(base**power for base, power in zip(factors, unit, strict=True))

    def values(items):
        return {name: item._replace(value=item.value * factor(item.unit)) for name, item in items.items()}

    def converted(row):
        units = {"TIME": TIME, "II": TIME, "AMT": AMOUNT, "DV": CONCENTRATION, "LOQ": CONCENTRATION}
        units |= {"RATE": DOSE_RATE} if row["RATE"] > 0 else {}
        return row | {item: row[item] * factor(unit) for item, unit in units.items()}

    offset = study.offset + 2 * math.log(factor(CONCENTRATION))
    study = replace(study, thetas=values(study.thetas), sigmas=values(study.sigmas), offset=offset)
    return _by_subject(study, lambda rows: map(converted, rows))


def reorder_subjects(study, chance):
    return replace(study, subjects=dict(reversed(study.subjects.items())))


def reorder_parameters(study, chance):
    """Thetas, etas and epsilons all get other numbers."""

    def shuffled(items):
        return chance.sample(list(items), len(items))

    def permuted(block):
        order = shuffled(range(len(block.names)))
        return Block(tuple(block.names[n] for n in order), block.matrix[np.ix_(order, order)], block.same)

    thetas, sigmas = dict(shuffled(study.thetas.items())), dict(reversed(study.sigmas.items()))
    return replace(study, thetas=thetas, sigmas=sigmas, omega=tuple(map(permuted, reversed(study.omega))))


def rescale_an_eta(study, chance):
    """The eta of clearance changes its sign and size, and OMEGA makes up for that."""

    def scaled(block):
        factors = np.where(np.array(block.names) == "ETACL", -1 / 8, 1)
        return block._replace(matrix=block.matrix * np.outer(factors, factors))

    pk = (line._replace(expression=re.sub(r"\bETACL\b", "(-8*ETACL)", line.expression)) for line in study.pk)
    return replace(study, pk=tuple(pk), omega=tuple(map(scaled, study.omega)))


def add_an_unused_eta(study, chance):
    return replace(study, omega=(Block(("ETAUNUSED",), np.array([[0.2]])), *study.omega))


def add_thetas_under_if(study, chance):
    """Factors of 1 on one occasion and for one subject, so that some thetas act on some records only."""
    place = [line.name for line in study.pk].index("VOL") + 1
    added = Statement("CLEAR", "CLEAR*LATER", "OCC == 2"), Statement("VOL", "VOL*(1 + OTHER)/2", "ID == 2")
    thetas = study.thetas | {"LATER": Value(1.0), "OTHER": Value(1.0)}
    return replace(study, pk=(*study.pk[:place], *added, *study.pk[place:]), thetas=thetas)


def add_doses_after_the_end(study, chance):
    """Sometimes they are so many that the study counts as large, and is compiled with optimisation."""
    count = chance.choice([1, 1, 1, 20_000])

    def change(rows):
        return [*rows, _before(rows[-1], TIME=rows[-1]["TIME"], EVID=1, AMT=50, CMT=1, II=1, ADDL=count)]

    return _by_subject(study, change)


def _without_library_names(study):
    """$PK without the names that only the former ADVAN needed, which mean something else to another."""
    return tuple(line for line in study.pk if not re.fullmatch(r"KA?|K\dT?\d|CL|[VQ]\d?", line.name))


def as_general_linear(study, chance):
    """ADVAN5, with two more compartments for what has been eliminated, so that no closed form fits."""
    if study.needs_solver:
        return study
    first, second = study.size + 1, study.size + 2
    flows = {(source, to or first): rate for (source, to), rate in study.flows.items()}
    flows |= dict.fromkeys([(first, second), (second, first), (second, 0)], "CLEAR/VOL")
    rates = (Statement(f"K{source}T{to}", rate) for (source, to), rate in flows.items())
    return replace(
        study, advan="ADVAN5", size=second, flows=flows, pk=(*_without_library_names(study), *rates)
    )


def as_des(study, chance):
    return replace(study, advan="ADVAN13", pk=_without_library_names(study))


def as_des_for_the_solver(study, chance):
    """A linear $DES is solved in closed form, so this adds a nonlinear term too small to matter."""
    return replace(as_des(study, chance), terms=study.terms or {1: "-1E-40*CLEAR/VOL*A1*A1"})


# In the order in which they can be applied one after another.
CHANGES = (
    *(write_out_additional_doses, split_doses, add_empty_records, shift_time, change_units),
    *(reorder_subjects, reorder_parameters, rescale_an_eta, add_an_unused_eta, add_thetas_under_if),
    add_doses_after_the_end,
)
REWRITES = (as_des_for_the_solver, as_general_linear, as_des)
