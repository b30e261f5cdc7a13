"""The commands and their options. Nothing heavy is imported here, so that `--help` is instant.

To add a command, write `commands/NAME.py` with `execute(arguments) -> Status` and add a line to COMMANDS.
"""

import re
from argparse import REMAINDER, ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nlmestep import __version__

Options = dict[str, dict[str, Any]]  # by name, the keywords of `add_argument`


def _whole_number(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text} is not a whole number of {least} or more")
        return int(text)

    return convert


def _probability(text: str) -> float:
    if not text.replace(".", "", 1).isdecimal() or not 0 < float(text) < 1:
        raise ArgumentTypeError(f"{text} is not between 0 and 1, as 0.95 is")
    return float(text)


def _bins(text: str) -> int | list[float]:
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise ArgumentTypeError(f"{text} is neither a number of bins nor edges such as 0,2,6,24") from None


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _name(text: str) -> str:
    if not re.fullmatch(r"\w[\w-]{0,59}", text):
        raise ArgumentTypeError(f"{text} is not a name of up to 60 letters, digits, - and _")
    return text


def _label(text: str) -> tuple[str, str]:
    """The key may hold an equals sign of its own, as in `CMT=2=Drug`."""
    if not (found := re.fullmatch(r"([^=]+(?:=-?[\d.]+(?==))?)=(.+)", text)):
        raise ArgumentTypeError(f'{text} is not a key and a text, as "TIME=Time (h)" is')
    return found[1], found[2].strip()


def _option(name: str, help: str, **keywords: Any) -> Options:
    return {name: {"help": help, **keywords}}


def _number(name: str, help: str, least: int, default: int | None = None) -> Options:
    help += "" if default is None else f" (default {default})"
    return _option(name, help, type=_whole_number(least), metavar="N", default=default)


def _switch(name: str, help: str) -> Options:
    return _option(name, help, action="store_true")


_METHODS = (
    "fo",
    "foce",
    "focei",
    "laplace",
    "laplacei",
    "exact",
    "bayes",
    "ml",
    "ls",
    "mlr",
    "mlm",
    "gls",
    "wls",
    "wlsmv",
)
_OPTIMIZERS = ("bfgs", "newton", "bhhh", "gauss-newton", "nelder-mead", "lbfgsb")
_MATRICES = ("RSR", "R", "S", "EXPECTED")

FILE = _option("file", "a control file", type=Path, metavar="FILE")
FILES = _option("files", "control files", type=Path, nargs="+", metavar="FILE")
RUNS = _option(
    "files", "control files, results folders or JSON records", type=Path, nargs="+", metavar="FILE"
)
FORCE = _switch("--force", "replace files that nlmestep did not write")
RUN = (
    _option("--out", "the results folder (default <stem>_results)", type=Path, metavar="DIR")
    | _option("--init", "start from the final estimates in an .ext file", type=Path, metavar="FILE.ext")
    | _number("--maxeval", "the most evaluations of the objective; 0 evaluates only", 0)
    | _option("--method", "one step in place of all $EST records", type=str.lower, choices=_METHODS)
    | _option("--optimizer", "the search algorithm", type=str.lower, choices=_OPTIMIZERS)
    | _option("--matrix", "run the covariance step with this matrix", type=str.upper, choices=_MATRICES)
    | _switch("--no-cov", "leave out the covariance step")
    | _switch("--quiet", "print only errors")
    | _number("--threads", "threads for one fit (default: every core)", 1)
    | FORCE
)
FIT = RUN | _switch("--stored", "use the fit in the results folder, whatever options made it")
WORKERS = _number("--jobs", "local processes (default: one for each core)", 1) | _option(
    "--scheduler", "the address of a Dask scheduler, in place of local processes", metavar="ADDRESS"
)
LEVEL = _option("--level", "the intervals' confidence level (default 0.95)", type=_probability, default=0.95)
DRAWS = _number("--samples", "how many to draw", 2, 1000) | _number("--seed", "the random seed", 0, 1)
NO_DATA = _switch("--no-data", "check the control file alone")
HYPOTHESES = _option("hypotheses", 'tested jointly, such as "CL + V = 25"', nargs="+", metavar="HYPOTHESIS")
EXPRESSIONS = _option("expressions", 'such as "HALF_LIFE = LOG(2)/K"', nargs="+", metavar="EXPRESSION")
NAMES = _option("names", "names or labels (default: every estimated parameter)", nargs="*", metavar="NAME")
STRATIFY = _option("--stratify", "resample within each value of this data item", metavar="COLUMN")
DIRECTORY = _option("directory", "where to put them", type=Path, metavar="DIR")
AXES = _option("--x", "the independent variable (default TIME)", metavar="ITEM") | _option(
    "--stratify", "a panel for each value of these items, such as SEX,DOSE", metavar="ITEMS"
)
HAZARD = _option(
    "--hazard", "the variable that holds the hazard, if its likelihood does not show it", metavar="NAME"
)
CHECK = (
    _option("--bins", "how many, or edges such as 0,2,6,24 (default: automatic)", type=_bins)
    | _switch("--predcorr", "scale each value by its bin's median PRED over its own")
    | _option(
        "--predcorr-additive",
        "shift it by their difference, as suits a logarithm",
        action="store_const",
        const="additive",
        dest="predcorr",
    )
    | _option("--lloq", "leave out values below this number or item", type=_number_or_name)
    | _option("--name", "keep this check beside the others under this name", type=_name)
)
LABELS = (
    _option(
        "--label",
        'a name and unit, such as "TIME=Time (h)" or "CMT 2=Drug (mg/L)"; may be repeated',
        type=_label,
        action="append",
        metavar="KEY=TEXT",
    )
    | _option("--log", "draw the response on logarithmic axes", action="store_const", const=True)
    | _option("--linear", "draw it on linear axes", action="store_const", const=False, dest="log")
    | _option(
        "--log-axis",
        'an endpoint or item, such as "CMT 2", to draw on a logarithmic axis; may be repeated',
        action="append",
        metavar="KEY",
    )
)
LAUNCHER = _option("listing", "the listing's name", type=Path, metavar="LISTING") | _option(
    "options", "those of nmfe, such as -background, and those of run", nargs=REMAINDER, metavar="OPTION"
)
HOME = _option("directory", "a new folder", type=Path, metavar="DIR")

COMMANDS: dict[str, tuple[str, Options]] = {
    "run": ("estimate, covariance step and tables, as the control file asks", FILES | RUN | WORKERS),
    "check": ("read everything, print the counts and the initial objective", FILE | NO_DATA | RUN),
    "test": ("Wald, likelihood-ratio and score tests", FILE | HYPOTHESES | FIT),
    "delta": ("standard errors of expressions in the parameters", FILE | EXPRESSIONS | LEVEL | FIT),
    "profile": ("profile-likelihood intervals", FILE | NAMES | LEVEL | FIT | WORKERS),
    "bootstrap": (
        "intervals from refits on resampled units",
        FILE | DRAWS | STRATIFY | LEVEL | FIT | WORKERS,
    ),
    "sir": ("intervals from sampling importance resampling", FILE | DRAWS | LEVEL | FIT | WORKERS),
    "approximation": ("how far FO, FOCE or Laplace is from the exact likelihood", FILE | FIT),
    "vpc": ("a visual predictive check", FILE | DRAWS | AXES | CHECK | HAZARD | LABELS | LEVEL | FIT),
    "report": ("one HTML page on the fit", FILE | AXES | LABELS | FIT),
    "invariance": ("the configural, metric, scalar and strict models of a RAM model", FILE | FIT),
    "compare": ("runs side by side", RUNS | FIT),
    "nmfe": ("a run as NONMEM's launcher makes it, with the results in the current folder", FILE | LAUNCHER),
    "launcher": ("lay out a folder that PsN, Pharmpy and bbr take for NONMEM", HOME),
    "examples": ("copy the example control files and data", DIRECTORY | FORCE),
}


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="nlmestep",
        description="Fit mixed, likelihood, least-squares and RAM models from NONMEM-style control files.",
        epilog="Exit codes: 0 done, 1 not converged, 2 input refused, 70 a fault of ours, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"nlmestep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, options) in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for option, keywords in options.items():
            command.add_argument(option, **keywords)
    return parser
