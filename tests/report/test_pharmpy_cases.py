"""Pharmpy reads our evaluation at NONMEM's estimates wherever it reads NONMEM's own run.

The runs are other people's, so they are not part of the project. Each is a folder with model.ctl, its data
and nonmem.*, two levels below ../shared/cases. Those that take minutes run only if NLMESTEP_HARD is set.
"""

import os
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from helpers.workspace import ROOT, nlmestep, record

pytestmark = pytest.mark.filterwarnings("ignore")
CASES = sorted(path.parent for path in (ROOT.parent / "shared" / "cases").glob("*/*/nonmem.ext"))
CASES = [case for case in CASES if case.parent.name != "hard" or os.environ.get("NLMESTEP_HARD")]


@contextmanager
def skipped_if_unreadable():
    try:
        yield
    except Exception as error:
        pytest.skip(f"Pharmpy cannot read NONMEM's own run: {error!r:.80}")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_pharmpy_reads_ours_if_it_reads_nonmems(case, tmp_path):
    nonmem = pytest.importorskip("pharmpy.tools.external.nonmem")
    from pharmpy.modeling import read_model

    home = shutil.copytree(case, tmp_path / "case", copy_function=shutil.copyfile)
    home.chmod(0o755)
    with skipped_if_unreadable():
        model = read_model(home / "model.ctl")
    options = ["--init", home / "nonmem.ext", "--maxeval", 0, "--no-cov", "--threads", 1, "--force"]
    assert nlmestep("run", home / "model.ctl", "--out", home, *options) == 0
    with skipped_if_unreadable():  # only now, since few cases have NONMEM's tables and Pharmpy wants some
        theirs = nonmem.parse_modelfit_results(model, home / "nonmem.lst")
        assert np.isfinite(theirs.ofv)
    ours, found = nonmem.parse_modelfit_results(model, home / "model.lst"), record(home / "model.json")
    assert ours.ofv == [part["ofv"] for part in (found, *found["later"]) if part["ofv"] is not None][-1]
    # After SAEM, NONMEM's file has the copies of a SAME block among the estimated parameters.
    expected = theirs.parameter_estimates.drop_duplicates()
    np.testing.assert_allclose(ours.parameter_estimates[expected.index], expected, rtol=2e-5)
    for name in ("individual_estimates", "individual_ofv", "eta_shrinkage"):
        if (expected := getattr(theirs, name)) is not None:
            assert len(getattr(ours, name)) == len(expected), name
