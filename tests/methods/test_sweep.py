import numpy as np
import pytest

import gaussjax as gj
from benchmarks import exact
from gaussjax._src.backend import hardware
from tests.helpers import DIM, KEY, field, has_law


def test_draws_have_the_exact_covariance_of_their_blocks():
    target = field()
    missing = next(exact.missing_factors(KEY, target, block_size=1))
    draws = gj.sample(KEY, target, 200_000, method=gj.Sweep(sweeps=1, block_size=1))
    assert has_law(draws.values, 0, target.dense() - missing @ missing.T)
    assert not has_law(draws.values, 0, target.dense())


@pytest.mark.parametrize("dim", [1, 2, 15, 17, 97])
def test_any_dimension(dim):
    target = gj.Gaussian.from_function(lambda i, j: 0.8 ** abs(i - j).astype(float), dim, mean=1)
    draws = gj.sample(KEY, target, 4000, method=gj.Sweep(sweeps=4, block_size=16))
    assert has_law(draws.values, 1, 0.8 ** np.abs(np.subtract.outer(range(dim), range(dim))))


@pytest.mark.parametrize(
    "method", [gj.Sweep(block_size=16), gj.Cholesky(), gj.Coordinate(50)], ids=repr
)
def test_batches_do_not_change_the_draws(method, monkeypatch):
    whole = gj.sample(KEY, field(), 100, method=method)
    monkeypatch.setattr(hardware, "batch_entries", lambda: 34 * DIM)
    batched = gj.sample(KEY, field(), 100, method=method)
    np.testing.assert_allclose(batched.values, whole.values, atol=1e-4)
    assert batched.method == whole.method
