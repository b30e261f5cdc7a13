from types import SimpleNamespace

import numpy as np
import pytest

from nlmestep.optimize.false_convergence import diverged_along_path


@pytest.mark.parametrize(("curvature", "escaping"), [(1e3, (0,)), (1e-3, ())])
def test_slow_growth_to_a_negligible_value_is_not_divergence(curvature, escaping):
    path = [SimpleNamespace(x=np.array([size]), ofv=1e-3 / size) for size in np.geomspace(1e-3, 1, 100)]
    state = SimpleNamespace(
        path=path,
        x=path[-1].x,
        ofv=path[-1].ofv,
        dispersion=1.0,
        domain=SimpleNamespace(lower=np.array([-np.inf]), upper=np.array([np.inf])),
        slope=SimpleNamespace(curvature=np.array([[curvature]])),
    )
    assert diverged_along_path(state) == escaping
