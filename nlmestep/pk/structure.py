"""The ADVAN library: compartments, and rate constants from the parameters of each TRANS."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from nlmestep.base.errors import InputError
from nlmestep.control.spec import Compartment, Kinetics
from nlmestep.jit.dual import divide
from nlmestep.jit.staged import Number

OUTSIDE = -1
# Rate constants by (source, target), with compartments counted from 0.
Flows = dict[tuple[int, int], Number]


def _micro(*constants: Number) -> tuple[Number, ...]:
    return constants


def _clearances(cl: Number, v: Number, *peripheral: Number) -> tuple[Number, ...]:
    pairs = zip(peripheral[::2], peripheral[1::2], strict=True)
    return (divide(cl, v), *(rate for q, volume in pairs for rate in (divide(q, v), divide(q, volume))))


def _steady_volume(cl: Number, v: Number, q: Number, vss: Number) -> tuple[Number, ...]:
    return _clearances(cl, v, q, vss - v)


def _two_exponents(alpha: Number, beta: Number, k21: Number) -> tuple[Number, ...]:
    k = divide(alpha * beta, k21)
    return k, alpha + beta - k21 - k, k21


def _coefficient_ratio(aob: Number, alpha: Number, beta: Number) -> tuple[Number, ...]:
    return _two_exponents(alpha, beta, divide(aob * beta + alpha, aob + 1))


def _three_exponents(a: Number, b: Number, c: Number, k21: Number, k31: Number) -> tuple[Number, ...]:
    total, products, k = a + b + c, a * b + a * c + b * c, divide(a * b * c, k21 * k31)
    k13 = divide(products + k31 * k31 - k31 * total - k * k21, k21 - k31)
    return k, total - k - k13 - k21 - k31, k21, k13, k31


# By ADVAN and TRANS: the parameters, and what turns them into K and each peripheral's pair of constants.
_TRANSLATIONS: dict[int, dict[int, tuple[str, Callable[..., tuple[Number, ...]]]]] = {
    1: {1: ("K", _micro), 2: ("CL V", _clearances)},
    2: {1: ("K", _micro), 2: ("CL V", _clearances)},
    3: {
        1: ("K K12 K21", _micro),
        3: ("CL V Q VSS", _steady_volume),
        4: ("CL V1 Q V2", _clearances),
        5: ("AOB ALPHA BETA", _coefficient_ratio),
        6: ("ALPHA BETA K21", _two_exponents),
    },
    4: {
        1: ("K K23 K32", _micro),
        3: ("CL V Q VSS", _steady_volume),
        4: ("CL V2 Q V3", _clearances),
        5: ("AOB ALPHA BETA", _coefficient_ratio),
        6: ("ALPHA BETA K32", _two_exponents),
    },
    10: {1: ("VM KM", _micro)},
    11: {
        1: ("K K12 K21 K13 K31", _micro),
        4: ("CL V1 Q2 V2 Q3 V3", _clearances),
        6: ("ALPHA BETA GAMMA K21 K31", _three_exponents),
    },
    12: {
        1: ("K K23 K32 K24 K42", _micro),
        4: ("CL V2 Q3 V3 Q4 V4", _clearances),
        6: ("ALPHA BETA GAMMA K32 K42", _three_exponents),
    },
}
_PERIPHERALS = {1: 0, 2: 0, 3: 1, 4: 1, 10: 0, 11: 2, 12: 2}
_WITH_DEPOT = (2, 4, 12)
_GENERAL_LINEAR = (5, 7)
DIFFERENTIAL_ADVANS = (6, 8, 9, *range(13, 19))  # 16 to 18 also solve delay equations, which are refused


@dataclass(frozen=True)
class Structure:
    """A model's compartments, counted from 0. The output compartment is one past the last."""

    kinetics: Kinetics
    kind: Literal["library", "saturable", "linear", "differential"]
    compartments: tuple[Compartment, ...]
    default_dose: int
    default_observation: int
    central: int | None  # the one that SC scales
    required: tuple[str, ...]  # parameters that $PK must define
    links: Mapping[str, tuple[int, int]]  # the rate constants of a general linear model

    @property
    def size(self) -> int:
        return len(self.compartments)

    def flows(self, values: Mapping[str, Number]) -> Flows:
        """The rate constants of a library or general linear model."""
        if self.kind == "linear":
            return {link: values[name] for name, link in self.links.items()}
        names, translate = _TRANSLATIONS[self.kinetics.advan][self.kinetics.trans]
        elimination, *exchanges = translate(*(values[name] for name in names.split()))
        central = self.default_observation
        flows: Flows = {(0, central): values["KA"]} if central else {}
        flows[central, OUTSIDE] = elimination
        for i, peripheral in enumerate(range(central + 1, self.size)):
            flows[central, peripheral], flows[peripheral, central] = exchanges[2 * i : 2 * i + 2]
        return flows

    def possible_links(self, names: Collection[str]) -> list[str]:
        """Those of the names that would be rate constants if $PK assigned them."""
        return [name for name in names if self.kind == "linear" and _readings(name, self.size)]

    def scale_names(self, compartment: int) -> list[str]:
        aliases = ["SC"] if compartment == self.central else ["S0", "SO"] if compartment == self.size else []
        return [f"S{compartment + 1}", *aliases]


def structure_of(kinetics: Kinetics, defined: Collection[str]) -> Structure:
    """`defined` holds the names that $PK assigns."""
    advan = kinetics.advan
    if advan in _TRANSLATIONS:
        structure = _library(kinetics)
    elif advan in _GENERAL_LINEAR + DIFFERENTIAL_ADVANS:
        structure = _general(kinetics, defined)
    else:
        raise InputError(
            f"ADVAN{advan} is not supported", "Use ADVAN1 to 18; ADVAN13 solves any ODE.", kinetics.where
        )
    if missing := [name for name in structure.required if name not in defined]:
        raise InputError(
            f"ADVAN{advan} TRANS{kinetics.trans} needs {', '.join(missing)}, which $PK does not define",
            f"Assign {', '.join(structure.required)} in $PK, or choose another TRANS.",
            kinetics.where,
        )
    return structure


def library_parameters(advan: int) -> dict[int, tuple[str, ...]]:
    """By TRANS, the parameters that an ADVAN needs. Empty if it is not a model of the library."""
    depot = ["KA"] * (advan in _WITH_DEPOT)
    return {trans: (*names.split(), *depot) for trans, (names, _) in _TRANSLATIONS.get(advan, {}).items()}


def _library(kinetics: Kinetics) -> Structure:
    translations = _TRANSLATIONS[kinetics.advan]
    if kinetics.trans not in translations:
        raise InputError(
            f"ADVAN{kinetics.advan} has no TRANS{kinetics.trans}",
            f"Use one of {', '.join(f'TRANS{n}' for n in translations)}.",
            kinetics.where,
        )
    central = int(kinetics.advan in _WITH_DEPOT)
    compartments = (
        *[Compartment("DEPOT", initially_on=False)] * central,
        Compartment("CENTRAL", can_switch=False),
        *[Compartment("PERIPHERAL", can_switch=False)] * _PERIPHERALS[kinetics.advan],
    )
    required = library_parameters(kinetics.advan)[kinetics.trans]
    kind: Literal["library", "saturable"] = "saturable" if kinetics.advan == 10 else "library"
    return Structure(kinetics, kind, compartments, 0, central, central, required, {})


def _general(kinetics: Kinetics, defined: Collection[str]) -> Structure:
    if kinetics.trans != 1 or not kinetics.compartments:
        raise InputError(
            f"ADVAN{kinetics.advan} needs TRANS1 and a $MODEL record with its compartments",
            "Add $MODEL COMP=(name) for each compartment, and leave TRANS out.",
            kinetics.where,
        )
    is_linear = kinetics.advan in _GENERAL_LINEAR
    names = [compartment.name for compartment in kinetics.compartments]
    return Structure(
        kinetics,
        "linear" if is_linear else "differential",
        kinetics.compartments,
        (kinetics.default_dose or 1) - 1,
        (kinetics.default_observation or 1) - 1,
        names.index("CENTRAL") if "CENTRAL" in names else None,
        (),
        _links(kinetics, defined) if is_linear else {},
    )


def _readings(name: str, n: int) -> list[tuple[int, int]]:
    """The transfers among n compartments that a name such as K12 or K1T12 can stand for."""
    if not re.fullmatch(r"K\d+T?\d+", name):
        return []
    return [
        (source - 1, target - 1 if 0 < target <= n else OUTSIDE)
        for source in range(1, n + 1)
        for target in range(n + 2)
        if source != target and name in (f"K{source}{target}", f"K{source}T{target}")
    ]


def _links(kinetics: Kinetics, defined: Collection[str]) -> dict[str, tuple[int, int]]:
    links: dict[str, tuple[int, int]] = {}
    for name in sorted(defined):
        readings = _readings(name, len(kinetics.compartments))
        if len(readings) > 1 or (readings and readings[0] in links.values()):
            raise InputError(
                f"the rate constant {name} is ambiguous, or repeats another",
                "Define each transfer once, with a T between the compartments, as in K1T12.",
                kinetics.where,
            )
        links |= dict.fromkeys([name], readings[0]) if readings else {}
    if not links:
        raise InputError("$PK defines no rate constant", "Assign K12, K20 and the like.", kinetics.where)
    return links
