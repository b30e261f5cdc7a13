"""The listing's account of one estimation step: its settings, its search and how it ended."""

import math

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.covariance.result import Covariance
from nlmestep.protocol.model import Individuals
from nlmestep.report.layout import Layout, SearchPath, has_errors, method_title
from nlmestep.report.listing.blocks import Lines, indented, labelled_row, setting, wrapped
from nlmestep.steps.printing import paragraph
from nlmestep.steps.results import Fit


def search_lines(number: int, fit: Fit, covariance: Covariance | None) -> Lines:
    yield from ("1", f" #TBLN:{number:7d}", f" #METH: {method_title(fit)}", "")
    yield from _settings(fit)
    if fit.converged is not None:
        yield from _monitoring(fit)
    yield from ("", " #TERM:")
    yield from _termination(fit)
    if individuals := fit.findings.individuals:
        if individuals.estimated:
            yield from _eta_summaries(individuals)
        yield from _constant(fit.ofv, individuals)
    yield from (" #TERE:", f" Elapsed estimation  time in seconds:{fit.seconds:9.2f}")
    if covariance and has_errors(covariance):  # other programs take this line for success
        yield f" Elapsed covariance  time in seconds:{covariance.seconds:9.2f}"
    elif covariance:
        yield "0THE COVARIANCE STEP GAVE NO STANDARD ERRORS: THE DIAGNOSTICS ABOVE SAY WHY"


def _settings(fit: Fit) -> Lines:
    yield setting("ESTIMATION STEP OMITTED", fit.converged is None)
    if fit.step.requested:
        yield setting("METHOD ASKED FOR", fit.step.requested.upper())
        yield setting("METHOD RUN", fit.model.method.upper())
    if fit.ofv_error is not None:
        yield setting("EPS-ETA INTERACTION", fit.step.integration.interaction)
        yield setting("INTEGRATION ERROR OF OBJ. FUNC.", f"{fit.ofv_error:.2G}")
    elif individuals := fit.findings.individuals:
        yield setting("CONDITIONAL ESTIMATES USED", fit.model.method != "fo")
        yield setting(
            "EPS-ETA INTERACTION", fit.model.method in ("focei", "laplacei") or fit.step.fo_interaction
        )
        yield setting("LAPLACIAN OBJ. FUNC.", fit.model.method in ("laplace", "laplacei"))
        if fit.model.method == "fo":
            yield setting("POP. ETAS OBTAINED POST HOC", individuals.estimated)
    yield setting("PRIOR USED", fit.model.has_prior)
    if fit.converged is not None:
        yield setting("OPTIMIZER", (fit.step.optimizer or fit.model.default_optimizer).upper())
        yield setting("NO. OF FUNCT. EVALS. ALLOWED", fit.step.maxeval or "DEFAULT")


def _monitoring(fit: Fit) -> Lines:
    parameters, path = fit.model.parameters, SearchPath.of(fit)
    order = [
        index for index in Layout.of(parameters).by_columns or parameters.free if index in parameters.free
    ]
    places = np.searchsorted(parameters.free, order)
    yield from ("", " MONITORING OF SEARCH:", "")
    yield from indented(paragraph(" ".join(parameters.names[index] for index in order), "IN THE ORDER "))
    last, spent = len(path.ofv) - 1, np.diff(path.evaluations, prepend=0)
    for n in (*range(0, last, fit.step.print_every or last + 1), last):
        value = f"OBJECTIVE VALUE:   {path.ofv[n]:<#22.15g}"
        yield from ("", f"0ITERATION NO.:{n:5d}    {value}  NO. OF FUNC. EVALS.:{spent[n]:4.0f}")
        yield f" CUMULATIVE NO. OF FUNC. EVALS.:{path.evaluations[n]:9.0f}"
        yield from labelled_row("NPARAMETR:", path.points[n, places], 10)
        yield from labelled_row("GRADIENT:", path.gradients[n, places], 10)


def _termination(fit: Fit) -> Lines:
    if fit.converged is None:
        yield "1OBJECTIVE FUNCTION IS TO BE EVALUATED, NOT MINIMIZED"
        return
    yield "0MINIMIZATION SUCCESSFUL" if fit.converged else "0MINIMIZATION TERMINATED"
    if any(diagnostic.code == "evaluation-limit" for diagnostic in fit.diagnostics):
        yield " DUE TO MAX. NO. OF FUNCTION EVALUATIONS EXCEEDED"
    yield from indented(paragraph(fit.message.upper()))
    yield f" NO. OF FUNCTION EVALUATIONS USED:{SearchPath.of(fit).evaluations[-1]:9.0f}"


def _eta_summaries(individuals: Individuals) -> Lines:
    yield from (
        "",
        " ETABAR IS THE MEAN OF THE ETA ESTIMATES; THE P-VALUE TESTS WHETHER THE TRUE MEAN IS 0.",
        "",
    )
    if not individuals.by_subpopulation:
        yield from _shrinkage(individuals)
    for number, members in enumerate(individuals.by_subpopulation, 1):
        yield from (f" SUBMODEL{number:5d}", "", *_shrinkage(members), "")


def _shrinkage(individuals: Individuals) -> Lines:
    counts = individuals.eta_counts
    if counts is None:
        counts = np.full(len(individuals.etabar), len(individuals.ids))

    def shown(values: Floats, unused: float) -> Floats:
        """With what NONMEM prints for an eta that the subpopulation does not use."""
        return np.where(counts > 0, values, unused)

    yield from labelled_row("ETABAR:", shown(individuals.etabar, 0.0))
    yield from labelled_row("SE:", shown(individuals.etabar_se, 0.0))
    yield from wrapped(f" {'N:':<14}", [f"{count:12d}" for count in counts], per_line=10)
    yield ""
    yield from labelled_row("P VAL.:", shown(individuals.etabar_p, 1.0))
    yield ""
    kinds = {
        "ETA": shown(individuals.eta_shrinkage, 100.0),
        "EBV": shown(individuals.ebv_shrinkage, 100.0),
        "EPS": individuals.eps_shrinkage,
    }
    for kind, percent in kinds.items():
        # NONMEM prints a negative shrinkage as 1E-10.
        yield from labelled_row(f"{kind}SHRINKSD(%)", np.maximum(percent, 1e-10))
        yield from labelled_row(f"{kind}SHRINKVR(%)", np.maximum(100 - (100 - percent) ** 2 / 100, 1e-10))


def _constant(ofv: float, individuals: Individuals) -> Lines:
    constant = individuals.n_normal * math.log(2 * math.pi)
    yield ""
    yield f" TOTAL DATA POINTS NORMALLY DISTRIBUTED (N):{individuals.n_normal:13d}"
    yield f" N*LOG(2PI) CONSTANT TO OBJECTIVE FUNCTION:    {constant:.15g}"
    yield f" OBJECTIVE FUNCTION VALUE WITHOUT CONSTANT:    {ofv:.15g}"
    yield f" OBJECTIVE FUNCTION VALUE WITH CONSTANT:       {ofv + constant:.15g}"
    yield from (" REPORTED OBJECTIVE FUNCTION DOES NOT CONTAIN CONSTANT", "")
    yield from (f" TOTAL EFFECTIVE ETAS (NIND*NETA):{individuals.etas.size:30d}", "")
