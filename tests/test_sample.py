import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from benchmarks import models
from gaussjax._src import hardware
from gaussjax._src.linalg import dense
from tests.helpers import DIM, DRAWS, KEY, METHODS, SWEEP, field, has_law

each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@each_method
def test_draws_have_the_targets_law(method, dtype):
    target = field(mean=np.arange(DIM), nugget=np.linspace(0, 2, DIM))
    values = gj.sample(KEY, target, DRAWS, method=method).values
    assert values.shape == (DRAWS, DIM)
    assert values.dtype == dtype
    assert has_law(values, target.mean, target.dense())
    assert not has_law(values, target.mean, 0.85 * target.dense())


@each_method
def test_variances_from_zero_to_huge(method):
    deviation = np.logspace(-6, 6, DIM) * (np.arange(DIM) % 7 > 0)
    matrix = np.asarray(field().dense(), float) * np.outer(deviation, deviation)
    mean = np.where(deviation > 0, 0, 3)
    draws = gj.sample(KEY, gj.Gaussian.from_matrix(matrix, mean=mean), DRAWS, method=method)
    assert has_law(draws.values, mean, matrix)
    assert draws.error.max < 1e-2


@each_method
def test_no_variance_at_all(method):
    draws = gj.sample(KEY, field(variance=0, nugget=0, mean=2), DRAWS, method=method)
    np.testing.assert_array_equal(draws.values, 2)
    assert draws.error.max == draws.error.wasserstein == 0


@each_method
def test_the_key_decides_the_draws_and_nothing_recompiles(method, compilations):
    def draw(key, **options):
        return np.asarray(gj.sample(key, field(**options), DRAWS, method=method))

    first = draw(jax.random.key(1))
    compilations.clear()
    again, other = draw(jax.random.key(1)), draw(KEY, length_scale=0.4, variance=3, mean=1.0)
    assert not compilations
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(first, draw(jax.random.PRNGKey(1)))
    assert abs(np.corrcoef(first[:, 0], other[:, 0])[0, 1]) < 4 / np.sqrt(DRAWS)


def test_a_results_method_repeats_it():
    draws = gj.sample(KEY, field(), DRAWS, method=SWEEP)
    again = gj.sample(KEY, field(), DRAWS, method=draws.method)
    np.testing.assert_allclose(again.values, draws.values, atol=1e-4)
    assert again.error.max == pytest.approx(draws.error.max, rel=1e-3)


def singular_targets():
    factor = np.random.default_rng(0).normal(size=(500, 3)).astype(np.float32)
    return {
        "smooth": lambda: gj.Gaussian.from_points(
            np.linspace(0, 10, 1000), gj.kernels.SquaredExponential(1.6)
        ),
        "rank 3": lambda: gj.Gaussian.from_matrix(factor @ factor.T),
        "twice": lambda: gj.Gaussian.from_points(
            np.tile(models.uniform_points(300), (2, 1)), gj.kernels.Exponential(0.2)
        ),
    }


@pytest.mark.parametrize("build", singular_targets().values(), ids=singular_targets())
def test_singular_covariances_need_no_jitter(build):
    target = build()
    with pytest.raises(ValueError, match=r"singular.*Sweep"):
        gj.sample(KEY, target, method=gj.Cholesky())
    draws = gj.sample(KEY, target, DRAWS)
    assert isinstance(draws.method, gj.Sweep)
    assert has_law(draws.values, 0, target.dense())
    # Jitter would show in the directions that have no variance.
    eigenvalues, vectors = np.linalg.eigh(np.asarray(target.dense(), float))
    assert np.mean((np.asarray(draws) @ vectors[:, eigenvalues < 1e-7]) ** 2) < 2e-6


def test_cholesky_refuses_a_matrix_that_cannot_fit():
    target = gj.Gaussian.from_points(np.linspace(0, 1, 2_000_000), gj.kernels.Exponential())
    with pytest.raises(ValueError, match=r"GB.*Sweep"):
        gj.sample(KEY, target, method=gj.Cholesky())
    with pytest.raises(MemoryError):
        target.dense()


@pytest.mark.parametrize("most_columns", [7, 20, 39])
def test_a_factor_by_panels_is_lapacks(most_columns):
    matrix = field().dense()
    lower = jax.jit(dense.cholesky_by_panels, static_argnums=1)(matrix, most_columns)
    np.testing.assert_allclose(lower, np.linalg.cholesky(np.asarray(matrix, float)), atol=1e-5)


def test_lapack_never_gets_a_matrix_that_can_crash_it():
    covariance = models.exponential_model(30_000)._model.covariance
    program = str(dense.factorise.trace(covariance, covariance.scale()).jaxpr)
    rows = [int(size) for size in re.findall(r"f32\[(\d+),\d+\] = cholesky", program)]
    assert rows and max(rows) < 15_000


def test_the_default_method_weighs_size_draws_and_memory(monkeypatch):
    target = models.exponential_model(3100)
    assert isinstance(gj.sample(KEY, target, 1).method, gj.Sweep)
    many = gj.sample(KEY, target, 100)
    assert many.method == gj.Cholesky()
    assert many.error.max == many.error.mean == many.error.wasserstein == 0
    monkeypatch.setattr(hardware, "free_memory", lambda: 10_000)
    assert isinstance(gj.sample(KEY, field(), DRAWS).method, gj.Sweep)


def test_samples_act_as_an_array_and_pickle():
    draws = gj.sample(KEY, field(), DRAWS, method=gj.Sweep(sweeps=2, block_size=16))
    assert np.asarray(draws, np.float64).dtype == np.float64
    assert len(draws) == DRAWS
    copy = pickle.loads(pickle.dumps(draws))
    np.testing.assert_array_equal(copy, draws.values)
    assert repr(copy) == repr(draws)
    assert f"({DRAWS}, {DIM})" in repr(draws)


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


def test_the_check_without_a_factor_tells_valid_from_invalid():
    with pytest.raises(ValueError, match=r"eigenvalue of -0\.[45]"):
        gj.sample(KEY, hidden_negative_eigenvalue(4500), method=gj.Sweep(sweeps=1))
    factor = np.random.default_rng(0).normal(size=(4500, 3)).astype(np.float32)
    draw = gj.sample(KEY, gj.Gaussian.from_matrix(factor @ factor.T), method=gj.Sweep(sweeps=1))
    assert np.linalg.lstsq(factor, draw.values[0])[1] / 4500 < 1e-5


def test_diverging_chains_raise_even_if_the_check_missed_them(monkeypatch):
    monkeypatch.setattr("gaussjax._src.targets.model.require_semidefinite", lambda _: None)
    for method in (gj.Sweep(sweeps=50, block_size=1), gj.Coordinate()):
        with pytest.raises(ValueError, match="diverge"):
            gj.sample(KEY, INDEFINITE["three"](), method=method)
