"""Seeded structural equation models that mix features, and their comparison with lavaan's figures."""

import json
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from nlmestep import RAM, CovStep, EstStep, InitStep, PostHocEta, likelihood_ratio_test

METHODS = ("wlsmv", "mlr", "mlm", "wlsmv", "gls", "wls", "mlr", "wlsmv", "ml", "wlsmv")
SEEDS = (2, 3, 4, 17, 21, 22, 23, 28, 30, 32, 33, 35, 44, 50, 56, 59, 78, 85, 101, 102)
SCORED_ROWS = 4
DATA = Path(__file__).parents[2] / "data"
STORED = Path(__file__).with_name("lavaan_generated.json")
_PRELUDE = """
suppressMessages(library(lavaan))
figures <- function(stem, model, nested, scores) {
  data <- read.csv(paste0(stem, ".csv"))
  run <- function(arguments) do.call("sem", c(arguments, list(data = data, warn = FALSE)))
  fit <- run(model)
  if (!lavInspect(fit, "converged")) stop("no convergence")
  named <- function(table, column) {
    group <- if (is.null(table$group)) 1 else table$group
    path <- paste0(table$lhs, table$op, table$rhs, ifelse(group > 1, paste0(".g", group), ""))
    names <- ifelse(table$op == ":=", table$lhs, path)
    as.list(setNames(table[[column]], names)[!table$op %in% c("==", "<", ">")])
  }
  table <- parTable(fit)
  standardized <- standardizedSolution(fit)
  out <- list(estimate = named(table, "est"), se = named(table[table$free > 0 | table$op == ":=", ], "se"),
              standardized = named(standardized, "est.std"), standardized_se = named(standardized, "se"),
              fit = as.list(fitMeasures(fit)))
  if (length(nested)) {
    out$test <- list(statistic = lavTestLRT(fit, run(nested))[2, "Chisq diff"])
  }
  for (method in scores) out[[method]] <- as.list(as.data.frame(head(lavPredict(fit, method = method), %d)))
  out
}
store <- function(stem, ...) {
  out <- tryCatch(suppressWarnings(figures(stem, ...)), error = function(e) list(error = conditionMessage(e)))
  jsonlite::write_json(out, paste0(stem, ".json"), digits = I(7), auto_unbox = TRUE, na = "null")
}
""".replace("%d", str(SCORED_ROWS))


@dataclass(frozen=True)
class Generated:
    method: str
    syntax: str
    frame: pd.DataFrame
    options: dict
    nested: str | dict = ""  # a further statement or other options, for a difference test
    scores: tuple[str, ...] = ()

    @property
    def title(self):
        return f"{self.method} {self.syntax} {self.options}"

    def restricted(self):
        if isinstance(self.nested, dict):
            return replace(self, options=self.options | self.nested)
        return replace(self, syntax=self.syntax + self.nested)

    def fit(self):
        return EstStep(InitStep(RAM(self.syntax, self.frame, **self.options), method=self.method))


def written():
    """What the generator does not reach."""
    frame = pd.read_csv(DATA / "ratings.csv")
    rare = frame.assign(rare=((frame.worry1 == 5) & (frame.sleep2 == 1)).astype(int))
    worry, sleep = (f"{name} =~ {' + '.join(f'{name}{k}' for k in '1234')}" for name in ("worry", "sleep"))
    ordinal, groups = {"ordered": True}, {"ordered": True, "group": "shifts"}
    scalar, theta = {"equal": ["loadings", "thresholds"]}, {"parameterization": "theta"}
    gappy = frame.assign(
        age=frame.age.mask(frame.index % 7 == 0), worry1=frame.worry1.mask(frame.index % 5 == 0)
    )
    cases = {
        "empty cell": ("f =~ sleep1 + sleep2 + sleep3 + sleep4 + rare", rare, ordinal),
        "thresholds": (f"{worry}; worry1 | a*t1 + -0.2*t2; worry3 | a*t1 + b*t4; d := b - a", frame, ordinal),
        "scales": (f"{worry}; worry2 ~*~ NA*worry2; worry1 | a*t1; worry2 | a*t1", frame, ordinal),
        "mediator": (
            "worry1 ~ a*age; sleep1 ~ b*worry1 + shifts; d := a*b",
            frame,
            {"ordered": ["worry1", "sleep1"]},
        ),
        "second order": (f"{worry}; {sleep}; g =~ 1*worry + 1*sleep", frame, ordinal),
        "metric": (f"{worry}; {sleep}", frame, groups, {"equal": ["loadings"]}),
        "scalar": (worry, frame, groups | scalar | {"partial": ["worry2|t1"]}, {"partial": []}),
        "strict": (worry, frame, groups | scalar | theta, {"equal": ["loadings", "thresholds", "residuals"]}),
        "pairwise": (f"{worry} + age", gappy, {"ordered": ["worry2", "worry3", "worry4"], "pairwise": True}),
    }
    return {name: Generated("wlsmv", *parts) for name, parts in cases.items()}


def generated(seed):
    random, method = np.random.default_rng(seed), METHODS[seed % len(METHODS)]

    def chance(share):
        return bool(random.random() < share)

    n, sizes = int(random.integers(500, 1100)), random.integers(3, 5, 2)
    frame = _rows(random, n, sizes, skewed=method != "wlsmv")
    first, second = (
        [f"{letter}{k + 1}" for k in range(size)] for letter, size in zip("uv", sizes, strict=True)
    )
    if method == "wls":  # which has no weights for a variable with two values
        frame["w"] += random.normal(size=n).round(4)
    options, items = {}, first + second
    if grouped := chance(0.35):
        options["group"] = "sample" if chance(0.7) else "site"
        options["equal"] = ["loadings", "intercepts", "residuals"][: random.integers(0, 4)]
        if "intercepts" in options["equal"] and chance(0.4):
            options["partial"] = ["u=~u2"]
    a, b = ("", "") if grouped else ("a*", "b*")
    syntax = f"u =~ {' + '.join(first)}; v =~ {' + '.join(second)}"
    if covariates := chance(0.5):
        product = " + x:w" * (method != "wlsmv" and chance(0.3))
        syntax += f"; u ~ {a}x + w; v ~ {b}u + x{product}" + "; y ~ v + w" * chance(0.4)
        syntax += "" if grouped else "; indirect := a*b"
        if not grouped and chance(0.35):
            syntax += "; " + str(random.choice(["a*b == 0.2", "a > b + 0.1", "a^2 + b^2 < 0.25", "a*b > 0"]))
        if method.startswith("ml") and chance(0.3):
            options["fixed_x"] = False
    # Without a marker, turning a factor round would escape from an inequality.
    options |= {"std_lv": True} if chance(0.3) and ">" not in syntax else {}
    options |= {"orthogonal": True} if not covariates and chance(0.1) else {}
    options |= {"means": True} if chance(0.3) else {}
    if (method == "wlsmv" and not chance(0.1)) or (method == "wls" and chance(0.3)):
        _make_ordinal(random, frame, options, items[: len(items) - 2 * chance(0.35)])
    elif method.startswith("ml") and chance(0.7 if method == "ml" else 0.25):
        options["cluster"] = "cluster"
    gaps = "pairwise" if "ordered" in options else "fiml" if method in ("ml", "mlr") else None
    if gaps and method != "wls" and chance(0.15 if gaps == "pairwise" else 0.4):
        options[gaps] = True
        gappy = items[1:] + ["x"] * (options.get("fixed_x") is False)
        frame[gappy] = frame[gappy].mask(random.random((n, len(gappy))) < 0.1)
    simple = not (
        grouped or options.keys() & {"pairwise", "orthogonal"} or set("<>") & set(syntax) or "==" in syntax
    )
    kinds = ("EBM",) if "ordered" in options else ("regression", "Bartlett")
    kinds = () if "parameterization" in options else kinds  # lavaan's own differ from those under delta
    nested = ""
    if simple and chance(0.6):
        syntax, nested = syntax + "; u1 ~~ r*u2", "; r == 0"
    return Generated(method, syntax, frame, options, nested, kinds if simple and not nested else ())


def _rows(random, n, sizes, skewed):
    def noise(*shape):
        return random.gamma(4, 0.5, shape) - 2 if skewed else random.normal(size=shape)

    cluster = random.integers(0, 60, n)
    x, w = noise(n), random.integers(0, 2, n)
    u = 0.45 * x + 0.3 * w + 0.4 * random.normal(size=60)[cluster] + 0.8 * noise(n) + 0.2 * (cluster % 2)
    v = 0.5 * u + 0.2 * x + 0.8 * noise(n)
    columns = {"x": x, "w": w, "y": 0.5 * v + noise(n), "cluster": cluster}
    for letter, size, own, other in (("u", sizes[0], u, v), ("v", sizes[1], v, u)):
        for k in range(size):
            cross = random.normal(0, 0.07)
            columns[f"{letter}{k + 1}"] = random.uniform(0.6, 1) * own + cross * other + 0.9 * noise(n)
    return pd.DataFrame(columns).round(4).assign(sample=np.minimum(cluster % 5, 2) // 2, site=cluster % 3)


def _make_ordinal(random, frame, options, names):
    # With equal thresholds, a binary item's scale in the later groups is not identified.
    fewest = 3 if "intercepts" in options.get("equal", ()) else 2
    for name in names:
        shares = np.cumsum(random.uniform(1, 3, random.integers(fewest, 6)))
        frame[name] = 1 + np.searchsorted(np.quantile(frame[name], shares[:-1] / shares[-1]), frame[name])
    options["ordered"] = names
    if "residuals" in options.get("equal", ()) or random.random() < 0.2:
        options["parameterization"] = "theta"


def lavaan_figures(cases, folder):
    """For cases by name. Those that the folder lacks are made, by one R process."""
    folder.mkdir(parents=True, exist_ok=True)
    calls = []
    for name, case in cases.items():
        if not (folder / f"{name}.json").exists():
            case.frame.to_csv(folder / f"{name}.csv", index=False)
            nested = _arguments(case.restricted()) if case.nested else "NULL"
            stem, scores = json.dumps(str(folder / str(name))), json.dumps(case.scores)[1:-1]
            calls.append(f"store({stem}, {_arguments(case)}, {nested}, c({scores}))\n")
    if calls:
        subprocess.run(["Rscript", "-"], input=_PRELUDE + "".join(calls), text=True, check=True)
    return {name: json.loads((folder / f"{name}.json").read_text()) for name in cases}


def _arguments(case):
    def in_r(value):
        if isinstance(value, list | tuple):
            return f"c({', '.join(map(in_r, value))})"
        return str(value).upper() if isinstance(value, bool) else json.dumps(value)

    names = {"equal": "group.equal", "partial": "group.partial", "means": "meanstructure"}
    options = {
        names.get(key, key.replace("_", ".")): value for key, value in case.options.items() if value != []
    }
    options |= {"missing": "ml"} if options.pop("fiml", False) else {}
    options |= {"missing": "pairwise"} if options.pop("pairwise", False) else {}
    # Our ML has the sandwich by default, which lavaan's has only with clusters.
    options["estimator"] = "MLR" if case.method == "ml" and "cluster" not in options else case.method.upper()
    named = ", ".join(f"{key} = {in_r(value)}" for key, value in options.items())
    return f"list({in_r(case.syntax)}, {named})"


def our_figures(case):
    covariance = CovStep(case.fit())
    fit, paths = covariance.fit, covariance.fit.findings.paths
    names = dict(zip(covariance.standardized.index, paths["name"], strict=False))
    errors = covariance.se.to_dict() | covariance.derived["se"].to_dict()
    figures = {
        "estimate": dict(zip(names, paths["estimate"], strict=True))
        | covariance.derived["estimate"].to_dict(),
        "se": errors | {path: errors[name] for path, name in names.items() if name in errors},
        "standardized": covariance.standardized["estimate"].to_dict(),
        "standardized_se": covariance.standardized["se"].to_dict(),
        "fit": {lavaan_name(name): value for name, value in fit.findings.statistics.items()},
    }
    if case.nested:
        figures["test"] = likelihood_ratio_test(case.restricted().fit(), fit).to_dict()
    for kind in case.scores:
        scores = PostHocEta(fit, method=kind.replace("EBM", "regression"))
        figures[kind] = scores.head(SCORED_ROWS).to_dict("list")
    return fit, figures


def lavaan_name(statistic):
    for ours, theirs in (("_lower", ".ci.lower"), ("_upper", ".ci.upper"), ("scaling", "chisq.scaling")):
        statistic = statistic.replace(ours, theirs)
    return statistic.replace("_", ".")


def differences(case, theirs, tolerance=1e-3):
    """A verdict, the number of figures that were compared, and those that differ.

    The tolerance is relative to a figure's size plus 0.05. It leaves room for lavaan's own searches, of which
    those for ordinal factor scores are the roughest.
    """
    fit, ours = our_figures(case)
    found, compared = [] if fit.converged else ["not converged"], 0
    for kind, figures in ours.items():
        for name, expected in theirs[kind].items():
            if expected is None or (kind == "fit" and name not in figures):
                continue
            compared += 1
            value = figures.get(name, np.nan)
            if not np.allclose(
                value, expected, rtol=tolerance, atol=tolerance * (0.5 if kind == "EBM" else 0.05)
            ):
                found.append(f"{kind} {name}: {value} here, {expected} in lavaan")
    gap = ours["fit"]["chisq"] - theirs["fit"]["chisq"]
    if gap > 1e-3 or (gap < -1e-3 and found):
        return "Higher here" if gap > 0 else "Lower here", compared, found
    return "Differ" if found else "Agree", compared, found


def stored_cases():
    """Those whose figures the tests keep. Between them the seeds have each option with each estimator."""
    return {str(seed): generated(seed) for seed in SEEDS} | written()
