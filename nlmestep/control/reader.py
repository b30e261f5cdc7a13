"""A whole control file, put together from its records."""

import re
from dataclasses import replace
from pathlib import Path

from nlmestep.base.errors import InputError, Location
from nlmestep.base.limits import MAX_CONTROL_BYTES
from nlmestep.base.text import read_text, tidy
from nlmestep.control.abbreviations import Abbreviations, read_abbreviations
from nlmestep.control.code import read_code, statement_lines
from nlmestep.control.estimation import read_covariance, read_steps, skip_nonparametric
from nlmestep.control.given_etas import read_given_etas
from nlmestep.control.includes import with_included_text
from nlmestep.control.inputs import read_data, read_input
from nlmestep.control.kinetics import read_kinetics
from nlmestep.control.notes import Notes
from nlmestep.control.priors import Blocks, Estimates, read_prior
from nlmestep.control.ram import read_ram
from nlmestep.control.records import Records, split_problems
from nlmestep.control.scanner import QUOTED, Scanner, unquote
from nlmestep.control.simulation import read_simulation
from nlmestep.control.spec import Spec
from nlmestep.control.tables import TableContext, read_tables
from nlmestep.control.thetas import read_thetas
from nlmestep.control.variances import read_variances
from nlmestep.control.verbatim import check_infn, check_verbatim

_CODE = ("PRED", "PK", "ERROR", "DES", "MIX")
_IGNORED = ("SIZES", "WARNINGS", "DEFAULT", "CONTR", "ANNEAL", "SCATTERPLOT")
_REFUSED = {
    "AES AESINITIAL": "Write the equilibrium as an explicit formula in $DES.",
    "THETAI THETAR": "Transform the thetas in the model's code.",
    "BIND CHAIN DESIGN INDEX LEVEL OMIT SUPER RCOV RCOVI OLKJDF SLKJDF OVARF SVARF TTDF": (
        "It would change the results. Remove it to run without."
    ),
}
# All that a later problem may hold, if it is to run on the first one's model and estimates.
_FOLLOWER_RECORDS = (
    "PROBLEM",
    "INPUT",
    "DATA",
    "MSFI",
    "ESTIMATION",
    "COVARIANCE",
    "SIMULATION",
    "TABLE",
    *_IGNORED,
)
_UNCONSTRAINED = ((1e6,),)


def read_control(path: str | Path) -> Spec:
    return parse_control(read_text(Path(path), MAX_CONTROL_BYTES), path)


def parse_control(text: str, path: str | Path) -> Spec:
    """`path` names the text in messages, and $DATA and INCLUDE are relative to it."""
    source, notes = with_included_text(tidy(text), str(path)), Notes()
    first, *later = split_problems(source.lines, str(path))
    _screen(first, notes)
    if msfi := first.joined("MSFI"):
        remedy = (
            "Give $THETA, $OMEGA and $SIGMA instead, and start from the earlier run with --init FILE.ext."
        )
        raise InputError("$MSFI in the first problem is not supported", remedy, msfi.where)
    spec = Spec(_place(first, str(path)), source.text, n_problems=1 + len(later))
    spec = _with_data(replace(spec, included=tuple(source.included)), first, notes)
    spec = _with_tasks(spec, first, notes)
    spec, context = _with_model(spec, first, notes)
    spec = replace(spec, tables=read_tables(first.named("TABLE"), context, notes))
    followers = []
    for number, records in enumerate(later, start=2):
        try:
            _check_data_are_known(records, [first, *later[: number - 2]])
            followers.append(_follower(replace(spec, number=number), records, context, notes))
        except InputError as error:
            message = f"problem {number} is not run: {error.cause}. Put it in a control file of its own."
            notes.warn("problem-skipped", error.where or records.items[0].where, message)
    ignored, diagnostics = tuple(notes.ignored), tuple(notes.diagnostics)
    return replace(spec, ignored_options=ignored, diagnostics=diagnostics, followers=tuple(followers))


def _place(records: Records, file: str) -> Location:
    """Where a problem starts. It always names the control file, since results take that file's name."""
    where = records.items[0].where
    return where if where.file == file else Location(file)


def _screen(records: Records, notes: Notes) -> None:
    """Deals with the records that add nothing to a Spec."""
    for record in records.items:
        for names, remedy in _REFUSED.items():
            if record.name in names.split():
                raise InputError(f"${record.name} is not supported", remedy, record.where)
        if record.name in _IGNORED:
            notes.ignore(f"${record.name}")
    if nonparametric := records.joined("NONPARAMETRIC"):
        skip_nonparametric(nonparametric, notes)
    if infn := records.joined("INFN"):
        check_infn(infn, notes)


def _with_data(spec: Spec, records: Records, notes: Notes) -> Spec:
    problem, record = records.joined("PROBLEM"), records.joined("DATA")
    columns = read_input(records.joined("INPUT"), keep_case=bool(spec.ram or records.named("RAM")))
    data = spec.data
    if record and (_names_data(records) or not data):
        columns = columns or (data.columns if data else ())
        data = read_data(record, columns, Path(spec.where.file).parent, notes)
    elif data and columns:
        data = replace(data, columns=columns)
    return replace(spec, title=problem.lines[0].text.strip() if problem else "", data=data)


def _with_tasks(spec: Spec, records: Records, notes: Notes) -> Spec:
    etas = read_given_etas(records, Path(spec.where.file).parent, notes)
    steps, allows_covariance = read_steps(records.named("ESTIMATION"), etas, notes)
    covariance = read_covariance(records.joined("COVARIANCE"), notes)
    if covariance and steps and steps[-1].etas_are_final:
        message = "$COVARIANCE was skipped, because nothing is estimated under FNLETA=2. Remove one of them."
        notes.warn("record-skipped", records.named("COVARIANCE")[0].where, message)
        covariance = None
    return replace(
        spec,
        steps=steps,
        covariance=covariance if allows_covariance else None,
        simulation=read_simulation(records.joined("SIMULATION"), notes),
    )


def _with_model(spec: Spec, records: Records, notes: Notes) -> tuple[Spec, TableContext]:
    columns = spec.data.columns if spec.data else ()
    items = {label for column in columns for label in column.labels}
    abbreviations = read_abbreviations(records.named("ABBREVIATED"), records.joined("SIZES"), items, notes)
    spec = _with_parameters(spec, records, abbreviations, notes)
    kinetics = read_kinetics(records, notes)
    names = [compartment.name for compartment in kinetics.compartments] if kinetics else []
    abbreviations.name_subscripts(("A", "DADT", "A_0"), {name: names.index(name) + 1 for name in names})
    sources = [record for name in _CODE if (record := records.joined(name))]
    derivatives = check_verbatim(sources, notes)
    spec = replace(
        spec,
        code={record.name: read_code(record, abbreviations, notes) for record in sources},
        kinetics=kinetics,
        ram=read_ram(records.named("RAM"), notes),
        protect=abbreviations.protect,
        arrays=abbreviations.arrays,
        integers=frozenset(abbreviations.integers),
    )
    _check_one_model(spec)
    code = "\n".join(text for record in sources for text, _ in statement_lines(record))
    variables = frozenset(re.findall(r"\b(\w+)\s*=(?!=)", code))
    n_etas = sum(block.size for block in spec.omega)
    return spec, TableContext(columns, variables, n_etas, abbreviations, derivatives)


def _with_parameters(spec: Spec, records: Records, abbreviations: Abbreviations, notes: Notes) -> Spec:
    thetas, theta_names = read_thetas(records.named("THETA"), notes)
    omega, eta_names = read_variances(records.named("OMEGA"), notes)
    sigma, epsilon_names = read_variances(records.named("SIGMA"), notes)
    abbreviations.name_subscripts(("THETA",), theta_names)
    abbreviations.name_subscripts(("ETA",), eta_names)
    abbreviations.name_subscripts(("EPS", "ERR"), epsilon_names)
    own, prior = read_prior(records, Estimates(thetas, omega, sigma), notes)
    if own.omega and all(block.fixed and block.values == _UNCONSTRAINED for block in own.omega):
        cause = "unconstrained etas, asked for by OMEGA fixed at 1E+06, are not supported"
        raise InputError(cause, "Fit each subject on its own, or estimate OMEGA.", own.omega[0].where)
    labels = abbreviations.labels
    thetas = tuple(
        replace(t, label=labels.get(("THETA", n), t.label)) for n, t in enumerate(own.thetas, start=1)
    )
    omega, sigma = _labelled(own.omega, "ETA", labels), _labelled(own.sigma, "EPS", labels)
    return replace(spec, thetas=thetas, omega=omega, sigma=sigma, prior=prior)


def _labelled(blocks: Blocks, array: str, labels: dict[tuple[str, int], str]) -> Blocks:
    result, first = [], 1
    for block in blocks:
        given = {(i, i): labels[array, first + i] for i in range(block.size) if (array, first + i) in labels}
        result.append(replace(block, labels={**block.labels, **given}))
        first += block.size
    return tuple(result)


def _check_one_model(spec: Spec) -> None:
    remedy = "Give $PRED, or $RAM, or $SUBROUTINES with $PK and $ERROR."
    uses_library = spec.kinetics or spec.code.keys() & {"PK", "ERROR", "DES"}
    kinds = [kind for kind in ("PRED" in spec.code, spec.ram, uses_library) if kind]
    if len(kinds) != 1:
        cause = "the problem has more than one kind of model" if kinds else "the problem has no model"
        raise InputError(cause, remedy, spec.where)
    others = {"$THETA": spec.thetas, "$OMEGA": spec.omega, "$SIGMA": spec.sigma, "$MIX": spec.code.get("MIX")}
    if spec.ram and (stray := [name for name, record in others.items() if record]):
        remedy = "Remove it. In $RAM, start(0.8)*x gives a starting value and 0.8*x a fixed one."
        raise InputError(f"a RAM model has no {stray[0]}", remedy, spec.ram.where)
    present = {"$SUBROUTINES": spec.kinetics, "$PK": spec.code.get("PK"), "$ERROR": spec.code.get("ERROR")}
    if uses_library and (missing := [name for name, record in present.items() if not record]):
        raise InputError(f"the problem has no {missing[0]}", remedy, spec.where)


def _follower(first: Spec, records: Records, context: TableContext, notes: Notes) -> Spec:
    where = _place(records, first.where.file)
    _check_follows(records, notes.saved_as, where)
    own = Notes()
    _screen(records, own)
    spec = _with_tasks(_with_data(replace(first, where=where), records, own), records, own)
    _check_rewound(first, spec, own)
    context = replace(context, columns=spec.data.columns if spec.data else ())
    tables = read_tables(records.named("TABLE"), context, own)
    notes.diagnostics += own.diagnostics
    return replace(spec, tables=tables, ignored_options=tuple(own.ignored))


def _names_data(records: Records) -> bool:
    record = records.joined("DATA")
    return record is not None and not record.lines[0].text.startswith("*")


def _check_data_are_known(records: Records, earlier: list[Records]) -> None:
    """Without a file of its own, a problem has the data as the one before left them."""
    if _names_data(records):
        return
    where, remedy = records.items[0].where, "Give it a $DATA record."
    if any(map(_names_data, earlier[1:])):
        raise InputError("it takes over the data of a problem other than the first", remedy, where)
    if not records.named("SIMULATION") and any(problem.named("SIMULATION") for problem in earlier):
        raise InputError("it takes over data that an earlier problem simulated", remedy, where)


def _check_rewound(first: Spec, later: Spec, notes: Notes) -> None:
    """Unless told to rewind a file that was read in part, NM-TRAN reads on from where it stopped."""
    before, after = first.data, later.data
    is_read_again = before and after and before.path == after.path and before.where != after.where
    if is_read_again and before and before.records and "REWIND" not in notes.ignored:
        raise InputError("it reads on from the first problem's RECORDS", "Add REWIND to $DATA.", later.where)


def _check_follows(records: Records, saved_as: str | None, where: Location) -> None:
    remedy = "Put it in a control file of its own."
    if (msfi := records.joined("MSFI")) is None:
        raise InputError("it does not take the first problem's estimates through $MSFI", remedy, where)
    scanner = Scanner(msfi)
    scanner.take("=")
    name = unquote(scanner.expect(rf"{QUOTED}|[^\s,]+", "a file's name")[0])
    if name.upper() != (saved_as or "").upper():
        raise InputError(f"the first problem has no MSFO={name}", remedy, msfi.where)
    for record in records.items:
        if record.name not in _FOLLOWER_RECORDS:
            raise InputError(f"it has its own ${record.name}", remedy, record.where)
