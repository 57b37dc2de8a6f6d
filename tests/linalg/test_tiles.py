import jax
import numpy as np
import pytest

import gaussjax as gj
from benchmarks import exact, models
from benchmarks.exact import model_of
from gaussjax._src.backend import precision
from gaussjax._src.linalg import tiles
from tests.helpers import KEY


@pytest.mark.parametrize(
    "kernel", [gj.kernels.Wendland(0.05), gj.kernels.Matern(1.5, [0.01, 0.003], rotation=1.0)]
)
def test_skipping_far_cells_changes_nothing(kernel, monkeypatch):
    target = gj.Gaussian.from_points(models.uniform_points(5000), kernel)
    method = gj.Sweep(sweeps=1)
    whole = gj.sample(KEY, target, 2, method=method).values
    monkeypatch.setattr(tiles, "_MIN_SITES_TO_SKIP", 0)
    np.testing.assert_allclose(gj.sample(KEY, target, 2, method=method).values, whole, atol=2e-3)

    chains = exact.sweep_chains(KEY, target)
    with precision.scope():
        columns = jax.tree.map(lambda x: x[chains.sweeper._plan(0)[0]], chains.system.sites)
        cells, reached = tiles._cells_in_reach(
            model_of(target).covariance, chains.system.rows.boxes, columns
        )
    assert int(reached) < 0.6 * len(cells)
