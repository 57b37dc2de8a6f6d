import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from benchmarks import models
from tests.helpers import KEY


def hidden_negative_eigenvalue(dim):
    direction = np.random.default_rng(0).choice([-1, 1], dim) / np.sqrt(dim)
    return gj.Gaussian.from_matrix(np.eye(dim) - 1.5 * np.outer(direction, direction))


def l1_matern(x, y):
    z = 3**0.5 * jnp.abs(x - y).sum()
    return (1 + z) * jnp.exp(-z)


INDEFINITE = {
    "three": lambda: gj.Gaussian.from_matrix([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]),
    "hidden": lambda: hidden_negative_eigenvalue(2000),
    "l1": lambda: gj.Gaussian.from_points(
        2 * models.uniform_points(100) - 1, gj.kernels.Custom(l1_matern)
    ),
    "constant site": lambda: gj.Gaussian.from_matrix([[0, 0.1], [0.1, 1]]),
}


@pytest.mark.parametrize("build", INDEFINITE.values(), ids=INDEFINITE)
def test_indefinite_covariances_are_refused_by_every_method(build):
    target = build()
    for method in (None, gj.Sweep(), gj.Sweep(sweeps=1), gj.Coordinate(10), gj.Cholesky()):
        with pytest.raises(ValueError, match="not positive semi-definite"):
            gj.sample(KEY, target, method=method)
        with pytest.raises(ValueError, match="not positive semi-definite"):
            gj.estimate(KEY, target, jnp.max, method=method)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        jax.jit(lambda key: gj.sample(key, target, method=gj.Sweep(sweeps=1)).values)(KEY)


@pytest.mark.slow
def test_the_check_without_a_factor_tells_valid_from_invalid():
    with pytest.raises(ValueError, match=r"eigenvalue of -0\.[45]"):
        gj.sample(KEY, hidden_negative_eigenvalue(4500), method=gj.Sweep(sweeps=1))
    factor = np.random.default_rng(0).normal(size=(4500, 3)).astype(np.float32)
    draw = gj.sample(KEY, gj.Gaussian.from_matrix(factor @ factor.T), method=gj.Sweep(sweeps=1))
    assert np.linalg.lstsq(factor, draw.values[0])[1] / 4500 < 1e-5


def test_diverging_chains_raise_even_if_the_check_missed_them(monkeypatch):
    monkeypatch.setattr("gaussjax._src.targets.model.refuse_indefinite", lambda _: None)
    for method in (gj.Sweep(sweeps=50, block_size=1), gj.Coordinate()):
        with pytest.raises(ValueError, match="diverge"):
            gj.sample(KEY, INDEFINITE["three"](), method=method)
