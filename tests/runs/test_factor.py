"""`factor` and `Factor`, against dense algebra and SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gaussjax as gj
from gaussjax._src.backend import engine, threads
from tests.helpers import KEY
from tests.sparse import FEW, PLANE, SITES, covariance_of, exponential, plane, worst_entry

MEAN = PLANE[:, 0] + 3
NORMALS = np.random.default_rng(0).normal(size=(6, SITES))
VALUES = MEAN + NORMALS @ np.linalg.cholesky(exponential(nugget=0.1)).T
both = pytest.mark.parametrize("method", [gj.Cholesky(), FEW], ids=["dense", "sparse"])


def target(length_scale=0.3, variance=2.0, nugget=0.1):
    return plane(length_scale, variance, mean=MEAN, nugget=nugget)


@both
def test_the_maps_and_the_density_agree_with_scipy(method, dtype):
    factor = gj.factor(target(), method=method)
    covariance, tol = covariance_of(factor), 1e-4 if dtype == "float32" else 1e-10
    assert factor.method == method
    assert worst_entry(covariance, exponential(nugget=0.1)) <= 2 * factor.error.max + tol
    draws = factor.transform(NORMALS)
    assert draws.dtype == factor.log_prob(VALUES).dtype == dtype
    np.testing.assert_allclose(factor.whiten(draws), NORMALS, atol=tol)
    expected = stats.multivariate_normal(MEAN, covariance).logpdf(VALUES)
    np.testing.assert_allclose(factor.log_prob(VALUES), expected, rtol=tol)


def test_the_error_is_that_of_dense_algebra():
    factor, truth = gj.factor(target(), method=FEW), exponential(nugget=0.1)
    gap = covariance_of(factor) - truth
    assert 0.5 <= factor.error.max / (np.abs(gap).max() / 2.1) <= 1.001
    assert 0.2 < factor.error.mean / (np.abs(np.diag(gap)).mean() / 2.1) < 5
    near = np.argsort(-truth, axis=1)[:, 1]
    steps = np.eye(SITES) - np.eye(SITES)[near]
    local = np.abs(np.diag(steps @ gap @ steps.T) / np.diag(steps @ truth @ steps.T)).max()
    assert 0.5 <= factor.error.local / local <= 1.01  # only some pairs are searched
    assert "Vecchia(neighbors=16)" in repr(factor)


@both
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)], ids=str)
def test_any_batch_shape(method, batch):
    factor, count = gj.factor(target(), method=method), int(np.prod(batch))
    for call in (factor.transform, factor.whiten, factor.log_prob):
        whole = np.asarray(call(VALUES))
        found = call(VALUES[:count].reshape(*batch, SITES))
        assert found.shape == batch + whole.shape[1:]
        np.testing.assert_allclose(np.ravel(found), whole[:count].ravel(), rtol=1e-5, atol=1e-4)


def test_a_large_mean_costs_the_density_no_digits():
    shifted = gj.factor(plane(mean=MEAN + 1e7, nugget=0.1)).log_prob(VALUES + 1e7)
    np.testing.assert_allclose(shifted, gj.factor(target()).log_prob(VALUES), rtol=1e-5)


def test_many_rows_go_in_batches(monkeypatch):
    factor, rows = gj.factor(target(), method=FEW), np.tile(VALUES, (17, 1))[:101]
    expected = np.tile(factor.log_prob(VALUES), 17)[:101]
    monkeypatch.setattr(engine, "batch_entries", lambda: 1)
    np.testing.assert_allclose(factor.log_prob(rows), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(factor.log_prob)(rows), expected, rtol=1e-5)


@both
def test_a_factor_survives_pickle_and_jit(method):
    factor = gj.factor(target(), method=method)
    expected = factor.log_prob(VALUES)
    for copy in (pickle.loads(pickle.dumps(factor)), jax.jit(lambda same: same)(factor)):
        np.testing.assert_allclose(copy.log_prob(VALUES), expected, rtol=1e-6)
        assert copy.error.max == pytest.approx(factor.error.max, rel=1e-3)
    inside = jax.jit(jax.vmap(gj.Factor.log_prob, (None, 0)))(factor, VALUES)
    np.testing.assert_allclose(inside, expected, rtol=1e-5)


@both
def test_update_gives_the_factor_of_the_new_target(method):
    new = plane(0.1, 0.5, nugget=0.3, mean=-1.0)
    updated, fresh = gj.factor(target(), method=method).update(new), gj.factor(new, method=method)
    np.testing.assert_allclose(updated.transform(NORMALS), fresh.transform(NORMALS), atol=1e-5)
    assert updated.error.max == pytest.approx(fresh.error.max, rel=1e-3)


THETA = np.array([0.3, 2.0, 0.1])


def log_density(factor, theta):
    return factor.update(target(*theta)).log_prob(VALUES).sum()


def differences(function, at, step):
    moves = np.diag(step * at)
    return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in moves])


@functools.cache
def derivatives(method):
    """By finite differences of the eager density, in float64."""
    with threads.x64(True):
        factor = gj.factor(target(), method=method)

        def value(theta):
            return float(log_density(factor, theta))

        def slope(theta):
            return differences(value, theta, 1e-4)

        return value(THETA), slope(THETA), differences(slope, THETA, 1e-3)


@both
def test_the_gradient_of_the_density(method, dtype):
    value, slope, _ = derivatives(method)
    factor = gj.factor(target(), method=method)
    found = jax.jit(jax.value_and_grad(log_density, 1))(factor, THETA)
    assert found[0].dtype == found[1].dtype == dtype
    np.testing.assert_allclose(found[0], value, rtol=1e-5)
    np.testing.assert_allclose(found[1], slope, atol=0.02 if dtype == "float32" else 1e-3)


TRANSFORMS = {
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "jacfwd": lambda f: jax.jit(jax.jacfwd(f)),
    "vmap of grad": lambda f: lambda x: jax.jit(jax.vmap(jax.grad(f)))(np.stack([2 * x, x]))[1],
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_transforms_compose(transform):
    density = functools.partial(log_density, gj.factor(target(), method=FEW))
    np.testing.assert_allclose(transform(density)(THETA), derivatives(FEW)[1], atol=0.02)


@pytest.mark.slow
def test_the_hessian_of_the_density():
    found = jax.jit(jax.hessian(log_density, 1))(gj.factor(target(), method=FEW), THETA)
    np.testing.assert_allclose(found, derivatives(FEW)[2], rtol=2e-3)


def test_the_gradient_in_the_values_is_the_precision_times_them():
    factor = gj.factor(target(), method=FEW)
    expected = np.linalg.solve(covariance_of(factor), MEAN - VALUES[0])
    np.testing.assert_allclose(jax.grad(factor.log_prob)(VALUES[0]), expected, atol=2e-3)


def test_a_batch_of_factors():
    factor, scales = gj.factor(target(), method=FEW), np.array([0.1, 0.3])
    batch = jax.jit(jax.vmap(lambda scale: factor.update(target(scale))))(scales)
    expected = [factor.update(target(scale)).transform(NORMALS) for scale in scales]
    found = jax.vmap(gj.Factor.transform, (0, None))(batch, NORMALS)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert "300" in repr(batch)


@both
def test_factor_itself_runs_under_jit(method):
    def density(target):
        return gj.factor(target, method=method).log_prob(VALUES)

    expected = density(target())
    np.testing.assert_allclose(jax.jit(density)(target()), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda: density(target()))(), expected, rtol=1e-5)


def test_a_tolerance_inside_jit_needs_a_concrete_target():
    def density(target):
        return gj.factor(target, method=gj.Vecchia()).log_prob(VALUES)

    known = target()
    np.testing.assert_allclose(jax.jit(lambda: density(known))(), density(known), rtol=1e-5)
    with pytest.raises(ValueError, match=r"Vecchia\(neighbors=m\)"):
        jax.jit(density)(known)


@both
def test_sites_without_variance_are_left_out(method):
    times = np.linspace(0, 1, SITES)
    factor = gj.factor(gj.Gaussian.from_points(times, gj.kernels.Brownian()), method=method)
    paths = np.asarray(factor.transform(NORMALS), np.float64)
    assert not paths[:, 0].any() and not np.asarray(factor.whiten(paths))[:, 0].any()
    expected = stats.multivariate_normal(cov=covariance_of(factor)[1:, 1:]).logpdf(paths[:, 1:])
    np.testing.assert_allclose(factor.log_prob(paths), expected, rtol=1e-4)


def test_a_singular_target_has_draws_but_no_density():
    factor = gj.factor(plane(points=np.repeat(PLANE[:150], 2, axis=0)))
    draws = np.asarray(factor.transform(NORMALS))
    np.testing.assert_allclose(draws[:, ::2], draws[:, 1::2], atol=1e-4)
    with pytest.warns(gj.ConvergenceWarning, match="nugget"):
        factor.log_prob(draws)


def test_a_matrix_has_a_dense_factor():
    factor = gj.factor(gj.Gaussian.from_matrix(exponential(nugget=0.1), mean=MEAN))
    expected = stats.multivariate_normal(MEAN, exponential(nugget=0.1)).logpdf(VALUES)
    np.testing.assert_allclose(factor.log_prob(VALUES), expected, rtol=1e-5)
    assert factor.method == gj.Cholesky() and factor.error.max == 0


def test_a_factor_gives_the_draws_of_sample():
    draws = gj.sample(KEY, target(), 6, method=FEW).values
    normals = np.ravel(gj.factor(target(), method=FEW).whiten(draws))
    assert stats.kstest(normals, "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.transform(np.zeros(7)), "z has shape .* 300 sites"),
        (lambda f: f.whiten(1.0), "x has shape"),
        (lambda f: f.log_prob(np.full(SITES, np.nan)), "x has NaN"),
        (lambda f: f.log_prob(jnp.zeros(SITES, complex)), "x is complex"),
        (lambda f: f.update(plane(points=PLANE[:40])), "target has 40 sites"),
        (lambda f: f.update(exponential()), "target must be a Gaussian"),
        (lambda f: gj.factor(target(), method=gj.Sweep()), "is a chain, and has no factor"),
        (lambda f: gj.factor(gj.Gaussian.from_matrix(np.eye(3)), method=FEW), "has none"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(gj.factor(target(), method=FEW))


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["traced", "concrete"])
def test_a_default_factor_is_updated_to_a_singular_target(transform):
    line = np.linspace(0, 10, 100)

    def target(length):
        return gj.Gaussian.from_points(line, gj.kernels.SquaredExponential(length))

    planned = gj.factor(target(0.1))
    assert planned.method == gj.Cholesky()

    def covariance(length):
        rows = planned.update(target(0.2)).update(target(length)).transform(np.eye(100))
        return rows.T @ rows

    gaps = np.subtract.outer(line, line) ** 2
    np.testing.assert_allclose(transform(covariance)(0.5), np.exp(-2 * gaps), atol=1e-5)
    slope = transform(jax.grad(lambda length: covariance(length)[50, 55]))(0.5)
    np.testing.assert_allclose(slope, 8 * gaps[50, 55] * np.exp(-2 * gaps[50, 55]), rtol=1e-2)
