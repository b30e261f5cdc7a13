"""A small population model with its data, and how it is written as a control file.

Statements are written so that they are both abbreviated code and Python. They name thetas, etas and
amounts (TVCL, ETACL, A2), and get their numbers only when the control file is written.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

ITEMS = (
    "ID",
    "TIME",
    "EVID",
    "MDV",
    "AMT",
    "RATE",
    "II",
    "ADDL",
    "SS",
    "CMT",
    "WT",
    "OCC",
    "LOQ",
    "BLQ",
    "DV",
)
METHODS = {
    "fo": "METHOD=0",
    "foce": "METHOD=1",
    "focei": "METHOD=1 INTERACTION",
    "laplace": "METHOD=1 LAPLACE",
    "laplacei": "METHOD=1 LAPLACE INTERACTION",
}

# Units, as powers of time, amount and volume.
NUMBER, TIME, PER_TIME, AMOUNT, VOLUME = (0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, 0, 1)
CLEARANCE, DOSE_RATE, CONCENTRATION, SQUARED_CONCENTRATION = (-1, 0, 1), (-1, 1, 0), (0, 1, -1), (0, 2, -2)


class Value(NamedTuple):
    value: float
    unit: tuple = NUMBER
    fixed: bool = False


class Block(NamedTuple):
    """A block of OMEGA. With `same`, the etas are independent and share the first one's variance."""

    names: tuple
    matrix: np.ndarray
    same: bool = False


class Statement(NamedTuple):
    name: str
    expression: str
    condition: str = ""


@dataclass(frozen=True, eq=False)
class Study:
    method: str
    advan: str  # what $SUBROUTINES says
    size: int  # the number of compartments
    flows: dict  # (from, to) to its rate constant; 0 is the outside
    terms: dict  # compartment to what its DADT has besides the flows
    pk: tuple
    des: tuple
    error: tuple  # defines IPRED
    y: str
    variance: str  # of Y, worked out by hand for the reference
    thetas: dict
    omega: tuple
    sigmas: dict
    subjects: dict  # ID to its records, each a dict of ITEMS
    features: frozenset
    tol: int = 9
    offset: float = 0.0  # what a change of units has added to the objective, for each measured value

    @property
    def etas(self):
        return [name for block in self.omega for name in block.names]

    @property
    def has_des(self):
        return self.advan in ("ADVAN6", "ADVAN8", "ADVAN13")

    @property
    def needs_solver(self):
        return bool(self.terms)

    def equations(self):
        def change(n):
            out = "".join(f" - ({rate})*A{n}" for (source, _), rate in self.flows.items() if source == n)
            into = "".join(f" + ({rate})*A{source}" for (source, to), rate in self.flows.items() if to == n)
            return f"{self.terms.get(n, '0')}{into}{out}"

        return (*self.des, *(Statement(f"DADT{n}", change(n)) for n in range(1, self.size + 1)))


def record(**items):
    return dict.fromkeys(ITEMS, 0) | {"MDV": 1} | items


def data_text(study):
    rows = (row for rows in study.subjects.values() for row in rows)
    return "".join(",".join(f"{row[item]:.17g}" for item in ITEMS) + "\n" for row in rows)


def control_text(study):
    lines = ["$PROBLEM generated", f"$INPUT {' '.join(ITEMS)}", "$DATA study.csv", *_code(study)]
    lines += [
        f"$THETA {theta.value:.17g}{' FIX' * theta.fixed} ; {name}" for name, theta in study.thetas.items()
    ]
    for block in study.omega:
        if block.same:
            lines += [f"$OMEGA BLOCK(1) {block.matrix[0, 0]:.17g}"]
            lines += ["$OMEGA BLOCK(1) SAME"] * (len(block.names) - 1)
        else:
            triangle = block.matrix[np.tril_indices(len(block.names))]
            lines += [f"$OMEGA BLOCK({len(block.names)}) {' '.join(f'{value:.17g}' for value in triangle)}"]
    lines += [f"$SIGMA {sigma.value:.17g}{' FIX' * sigma.fixed}" for sigma in study.sigmas.values()]
    return "\n".join([*lines, f"$ESTIMATION {METHODS[study.method]} MAXEVAL=0", ""])


def _code(study):
    lines = [f"$SUBROUTINES {study.advan}" + f" TOL={study.tol}" * (study.has_des or study.needs_solver)]
    if study.has_des or study.advan == "ADVAN5":
        lines += ["$MODEL " + " ".join(f"COMP=(C{n})" for n in range(1, study.size + 1))]
    lines += ["$PK", *_statements(study.pk)]
    if study.has_des:
        lines += ["$DES", *_statements(study.equations())]
    lines += ["$ERROR", *_statements(study.error)]
    if "M3" in study.features:
        censored = "Y = PHI((LOQ - IPRED)/W)"
        lines += [
            "IF (BLQ == 1) THEN",
            "F_FLAG = 1",
            censored,
            "ELSE",
            "F_FLAG = 0",
            f"Y = {study.y}",
            "ENDIF",
        ]
    else:
        lines += [f"Y = {study.y}"]
    if "mixture" in study.features:
        lines += ["$MIX", "NSPOP = 2", "P(1) = SHARE", "P(2) = 1 - SHARE"]
    numbered = {"THETA": study.thetas, "ETA": study.etas, "EPS": study.sigmas}
    words = {name: f"{kind}({n})" for kind, names in numbered.items() for n, name in enumerate(names, 1)}
    for n in range(1, study.size + 1):
        words |= {f"A{n}": f"A({n})", f"DADT{n}": f"DADT({n})", f"INITIAL{n}": f"A_0({n})"}
    return [re.sub(r"\w+", lambda word: words.get(word[0], word[0]), line) for line in lines]


def _statements(statements):
    return [f"IF ({test}) " * bool(test) + f"{name} = {expression}" for name, expression, test in statements]
