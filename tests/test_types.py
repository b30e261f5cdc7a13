"""A user's type checker sees the real type of each public name."""

import inspect
import os
import re
import subprocess
import sys

import pytest
from helpers.workspace import ROOT

import nlmestep

# pandas ships no types and matplotlib's take long to read, so the few classes that we return stand in.
STAND_INS = {
    "pandas.pyi": "class Series: ...\nclass DataFrame: ...\n",
    "matplotlib/__init__.pyi": "",
    "matplotlib/figure.pyi": "class Figure: ...\n",
}

SCRIPT = """\
from typing import assert_type

from matplotlib.figure import Figure
from pandas import DataFrame, Series

import nlmestep
from nlmestep import *
from nlmestep import plots

problem = assert_type(InitStep("model.ctl"), Problem)
fit = assert_type(EstStep(problem, method="focei"), Fit)
covariance = assert_type(CovStep(load_fit("model_results")), Covariance)
assert_type(fit.ofv, float)
assert_type(fit.converged, bool | None)
assert_type(fit.estimates, Series)
assert_type(fit.diagnostics[0].code, str)
assert_type(covariance.se, Series)
assert_type(TabStep(covariance.fit), DataFrame)
assert_type(bootstrap(fit).intervals, DataFrame)
assert_type(nlmestep.plots.vpc(vpc(fit)), Figure)
InitStep(Likelihood(lambda p: [1.0], {"a": 1.0}))

CovStep(problem)  # wrong: arg-type
EstStep(problem, metod="fo")  # wrong: call-arg
fit.estimate  # wrong: attr-defined
fit.message = ""  # wrong: misc
nlmestep.Bootstrapped  # wrong: attr-defined
"""


def everything_public():
    """Each function, and each attribute that a result documents."""
    yield from (f"plots.{name}" for name in nlmestep.plots.__all__)
    for name in nlmestep.__all__:
        yield name
        attributes = getattr(nlmestep, name).__doc__.partition("Attributes\n")[2].partition("\n\n")[0]
        lines = inspect.cleandoc("\n" + attributes).splitlines()
        heads = [line.partition(" : ")[0] for line in lines if line[:1].isalpha()]
        yield from (f"cast({name}, 0).{attribute}" for head in heads for attribute in head.split(", "))


def test_mypy_finds_wrong_uses_and_no_name_without_a_type(tmp_path):
    pytest.importorskip("mypy")
    shown = list(everything_public())
    script = SCRIPT + "from typing import cast\n" + "".join(f"reveal_type({name})\n" for name in shown)
    settings = "[mypy]\nfollow_imports = silent\nignore_missing_imports = True\n"
    for name, text in (STAND_INS | {"script.py": script, "mypy.ini": settings}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-m", "mypy", "--no-site-packages", "--cache-dir", os.devnull, "script.py"]
    environment = os.environ | {"MYPYPATH": str(ROOT), "PYTHONPATH": ""}
    said = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout

    lines = enumerate(script.splitlines(), 1)
    wrong = [(str(number), line.split()[-1]) for number, line in lines if "# wrong" in line]
    assert re.findall(r"script.py:(\d+): error: .*\[(.+)\]$", said, re.MULTILINE) == wrong, said
    types = dict(zip(shown, re.findall(r'Revealed type is "(.*)"', said), strict=True))
    results = {name: kind.rpartition(" -> ")[2] for name, kind in types.items()}
    assert {name: kind for name, kind in results.items() if re.search(r"\bAny\b", kind)} == {}
