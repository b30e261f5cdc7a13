import os

import pytest
from helpers.workspace import furnish


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """Each test runs in a folder with theo.ctl, normal.ctl and their data."""
    monkeypatch.chdir(furnish(tmp_path))
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.setenv(name, os.environ.get(name, "1"))  # so that what `main` sets is undone
    return tmp_path
