"""The ways in: lavaan's syntax, labelled matrices, and a control file's $RAM record."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import pandas as pd

from nlmestep.base.errors import Diagnostic, InputError, Location
from nlmestep.control.spec import RamRecord, Spec
from nlmestep.dataset import filter_frame, read_frame, read_matrix
from nlmestep.models.ram.defaults import Roles, complete
from nlmestep.models.ram.diagram import Diagram
from nlmestep.models.ram.labelled import Cell, diagram_of_matrices
from nlmestep.models.ram.model import RamModel
from nlmestep.models.ram.observations import Rows, read_covariances, read_rows, require_columns
from nlmestep.models.ram.sample import Sample
from nlmestep.models.ram.syntax import Relation, numbered_lines, read_syntax


class RAM(RamModel):
    """A structural equation model in lavaan's syntax, with the defaults of its `sem()`.

    `data` holds rows or, if their number `n` is given, a labelled covariance or correlation matrix.
    `fiml` keeps incomplete rows, `group` names the column of groups, `equal` lists what they share
    (such as "loadings"), `means` adds intercepts, and `positive` keeps variances above zero.
    """

    def __init__(
        self,
        syntax: str,
        data: pd.DataFrame,
        *,
        n: int | None = None,
        fiml: bool = False,
        group: str | None = None,
        equal: Collection[str] = (),
        means: bool = False,
        positive: bool = False,
    ) -> None:
        lines = tuple(numbered_lines(syntax, "model"))
        kinds = (equal,) if isinstance(equal, str) else tuple(equal)
        record = RamRecord(lines, Location("model"), fiml, group, kinds, means, positive)
        diagram, observations, diagnostics = _read(record, data, n, None)
        super().__init__(diagram, observations, positive, diagnostics, record.where)

    @staticmethod
    def from_matrices(
        B: pd.DataFrame,
        D: pd.DataFrame,
        data: pd.DataFrame,
        *,
        latent: Collection[str] = (),
        intercepts: Mapping[str, Cell] | None = None,
        formulas: str = "",
        n: int | None = None,
        fiml: bool = False,
        positive: bool = False,
    ) -> RamModel:
        """The model v = Bv + u, where B[i, j] is the path from j to i and D is the covariance of u.

        A cell holds a fixed number or a parameter's name; blanks are 0. D labels every variable, and
        may be one triangle. `intercepts` adds means, 0 for those left out. `formulas` holds := and ==.
        """
        diagram = diagram_of_matrices(
            B, D, [latent] if isinstance(latent, str) else latent, intercepts, formulas
        )
        if fiml and intercepts is None:
            raise InputError("FIML needs a mean structure", "Give each observed variable an intercept.")
        _check_data(data, n, diagram.means, None)
        if n is not None:
            return RamModel(diagram, read_covariances(data, diagram.observed, n, None), positive, (), None)
        rows, diagnostics = read_rows(data, diagram.observed, (), group=None, fiml=fiml, where=None)
        return RamModel(diagram, rows, positive, diagnostics, None)


def ram_from_spec(spec: Spec, data: pd.DataFrame | None) -> RamModel:
    """The model of a control file. `data`, if given, replaces the file that $DATA names."""
    assert spec.ram is not None
    n, where = (spec.data.matrix_n, spec.data.where) if spec.data else (None, None)
    if data is None:
        if spec.data is None:
            raise InputError("there are no data", "Add a $DATA record.", spec.where)
        data = read_frame(spec.data) if n is None else read_matrix(spec.data)
    elif spec.data and n is None:
        data = filter_frame(data, spec.data)
    diagram, observations, diagnostics = _read(spec.ram, data, n, where)
    return RamModel(diagram, observations, spec.ram.positive, diagnostics, spec.ram.where)


def check_syntax(record: RamRecord) -> None:
    """Refuses what can be refused without the data."""
    read_syntax(record.statements)


def _read(
    record: RamRecord, frame: pd.DataFrame, n: int | None, where: Location | None
) -> tuple[Diagram, Rows | Sample, list[Diagnostic]]:
    syntax = read_syntax(record.statements)
    roles = Roles.of(syntax.relations)
    if not roles.observed:
        raise InputError("the model has no observed variable", "Write one, as in f =~ x1 + x2.", record.where)
    means = record.means or record.fiml or record.group is not None
    _check_data(frame, n, means or any(relation.op == "~1" for relation in syntax.relations), record.where)
    _check_names(syntax.relations, roles, frame)
    data: Rows | Sample
    if n is None:
        data, diagnostics = read_rows(
            frame, roles.observed, roles.covariates, group=record.group, fiml=record.fiml, where=where
        )
    else:
        data, diagnostics = read_covariances(frame, roles.observed, n, where), []
    n_groups = len(data.labels) if isinstance(data, Rows) else 1
    diagram = complete(syntax, roles, n_groups=n_groups, equal=record.equal, means=means, where=record.where)
    return diagram, data, [*frame.attrs.get("diagnostics", ()), *diagnostics]


def _check_data(frame: pd.DataFrame, n: int | None, means: bool, where: Location | None) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError("the data are not a DataFrame", "Pass one whose columns name the variables.")
    if n is not None and means:
        raise InputError(
            "intercepts, groups and FIML need rows, and the data are a covariance matrix",
            "Give the raw data, or leave these out.",
            where,
        )


def _check_names(relations: list[Relation], roles: Roles, frame: pd.DataFrame) -> None:
    """Refuses a name at the statement that first uses it."""
    columns = set(frame.columns)
    for relation in relations:
        for name in filter(None, (relation.lhs, relation.rhs)):
            if name in roles.latent and name in columns:
                cause = f"{name} is both a latent variable and a column of the data"
                raise InputError(cause, "Rename the latent variable.", relation.where)
            if name not in roles.latent and name not in columns:
                require_columns(frame, [name], relation.where)
