import pytest
from helpers.workspace import furnish

from nlmestep import EstStep, InitStep
from nlmestep.control.reader import parse_control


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
