"""Fits every case with lavaan's sem() and stores the figures in two JSON files. Needs Rscript."""

import json
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from generated_sem import STORED, lavaan_figures, our_figures, stored_cases
from lavaan_cases import CASES, FIGURES

PRELUDE = """
suppressMessages(library(lavaan))
store <- function(stem, syntax, ...) {
  data <- read.csv(paste0(stem, ".csv"))
  options <- list(syntax, data = data, control = list(rel.tol = 1e-14, x.tol = 1e-12), optim.attempts = 1,
                  optim.force.converged = TRUE, warn = FALSE, ...)
  fit <- do.call("sem", options)
  table <- parTable(fit)
  default <- paste0(table$lhs, table$op, table$rhs, ifelse(table$group > 1, paste0(".g", table$group), ""))
  first <- default[match(table$label, table$plabel)]
  name <- ifelse(table$label == "", default, ifelse(is.na(first), table$label, first))
  out <- data.frame(name, estimate = table$est)
  out$standardized <- lavaan:::lav_standardize_all(fit)
  if (is.null(options$estimator)) {
    errors <- function(...) parTable(do.call("sem", c(options, list(...))))$se
    out$EXPECTED <- errors(information = "expected")
    out$R <- errors(information = "observed")
    out$S <- errors(information = "first.order")
    out$RSR <- errors(information = "observed", se = "robust.huber.white")
  }
  write.csv(out[table$op != "==", ], paste0(stem, ".table"), row.names = FALSE)
  write.csv(c(unclass(fitMeasures(fit)), n = nobs(fit)), paste0(stem, ".fit"))
}
"""
INDICES = {
    "ml": "n logl chisq df pvalue cfi tli rmsea rmsea.ci.lower rmsea.ci.upper srmr aic bic baseline.df",
    "ls": "n df srmr",
}


def call(stem, case):
    options = case.options
    arguments = [json.dumps(str(stem)), json.dumps(case.syntax)]
    arguments += ['missing = "ml"'] if options.get("fiml") else []
    arguments += ["meanstructure = TRUE"] if options.get("means") else []
    arguments += [f'group = "{options["group"]}"'] if "group" in options else []
    arguments += [f"group.equal = c({json.dumps(options['equal'])[1:-1]})"] if "equal" in options else []
    arguments += ['estimator = "ULS"'] if case.method == "ls" else []
    return f"store({', '.join(arguments)})\n"


def figures(stem, case):
    def rounded(values):
        return [float(f"{value:.8g}") for value in values]

    table = pd.read_csv(f"{stem}.table").drop_duplicates("name").set_index("name")
    indices = pd.read_csv(f"{stem}.fit", index_col=0)["x"][INDICES[case.method].split()].dropna()
    columns = {column: rounded(table[column]) for column in table}
    return {
        "names": list(table.index),
        **columns,
        "fit": dict(zip(indices.index, rounded(indices), strict=True)),
    }


with tempfile.TemporaryDirectory() as folder:
    stems = {name: Path(folder) / str(number) for number, name in enumerate(CASES)}
    for name, case in CASES.items():
        case.frame().to_csv(f"{stems[name]}.csv", index=False)
    script = PRELUDE + "".join(call(stems[name], case) for name, case in CASES.items())
    subprocess.run(["Rscript", "-"], input=script, text=True, check=True)
    lines = [f"{json.dumps(name)}: {json.dumps(figures(stems[name], case))}" for name, case in CASES.items()]
FIGURES.write_text("{\n" + ",\n".join(lines) + "\n}\n")

with tempfile.TemporaryDirectory() as folder:
    cases, lines = stored_cases(), []
    for name, found in lavaan_figures(cases, Path(folder)).items():
        reported = our_figures(cases[name])[1]["fit"]
        found["fit"] = {index: value for index, value in found["fit"].items() if index in reported}
        lines.append(f"{json.dumps(name)}: {json.dumps(found, separators=(',', ':'))}")
STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
