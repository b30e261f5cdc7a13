import zlib
from collections import defaultdict

import pytest
from helpers.workspace import furnish

from nlmestep import EstStep, InitStep
from nlmestep.control.reader import parse_control

QUICK_PER_FILE = 4


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help=f"run {QUICK_PER_FILE} tests of each file")


def pytest_collection_modifyitems(config, items):
    """A hash of their names picks the quick tests, so a new file joins them and the choice is stable."""
    if not config.getoption("quick"):
        return
    chosen = defaultdict(dict)  # by file, one case of each of a few functions
    for item in sorted(items, key=lambda item: zlib.crc32(item.name.encode())):
        if len(chosen[item.path]) < QUICK_PER_FILE:
            chosen[item.path].setdefault(getattr(item, "originalname", item.name), item)
    kept = {item for functions in chosen.values() for item in functions.values()}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


@pytest.fixture
def problem_of():
    """A control file's text, after its $INPUT and $DATA, on a DataFrame."""

    def make(text, data, **options):
        header = f"$PROBLEM\n$INPUT {' '.join(data.columns)}\n$DATA rows.csv\n"
        return InitStep(parse_control(header + text, "model.ctl"), data=data, **options)

    return make


@pytest.fixture
def fit_of(problem_of):
    return lambda text, data, **options: EstStep(problem_of(text, data, **options))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return furnish(tmp_path)
