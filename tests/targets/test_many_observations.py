"""Conditioning by a sparse factor, against dense algebra. Small limits make small cases take it."""

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

import gaussjax as gj
from benchmarks import workloads
from benchmarks.models import uniform_points
from gaussjax._src.backend import precision
from gaussjax._src.kriging import mean_error, variance
from gaussjax._src.targets import approximation, model, refinement
from gaussjax._src.targets.refinement import Refiner
from gaussjax._src.targets.working_precision import model_for
from tests.helpers import KEY

CLOUD = uniform_points(6000)
SEEN = CLOUD[np.linalg.norm(CLOUD - [0.4, 0.55], axis=1) > 0.25][:3000]  # round a large gap
WANTED = np.vstack([uniform_points(590, seed=1), SEEN[:10]])


def matern52(z):
    return (1 + 5**0.5 * z + 5 * z**2 / 3) * np.exp(-(5**0.5) * z)


CASES = {
    "a little noise": (gj.kernels.Exponential(0.3), lambda r: np.exp(-r / 0.3), 0.01),
    "heavy noise": (gj.kernels.Exponential(0.3), lambda r: np.exp(-r / 0.3), 4.0),
    "smooth, no noise": (gj.kernels.Matern(2.5, 0.1), lambda r: matern52(r / 0.1), 0.0),
}


def forecast(monkeypatch, sparse, sweep):
    for module in ("targets.moments", "methods.vecchia", "methods.sweep"):
        name = f"gaussjax._src.{module}"
        monkeypatch.setattr(f"{name}.sparse_seconds", lambda _: sparse, raising=False)
        monkeypatch.setattr(f"{name}.sweep_seconds", lambda _: sweep, raising=False)


@pytest.fixture(autouse=True)
def sparse_from_small_sizes(monkeypatch):
    monkeypatch.setattr(model, "FACTORISED_OBSERVATIONS", 1000)
    forecast(monkeypatch, sparse=1.0, sweep=1e5)


def universal_kriging(correlation, noise):
    matrix = correlation(cdist(SEEN, SEEN)) + noise * np.eye(len(SEEN))
    values = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=len(SEEN))
    basis, wanted = (np.column_stack([np.ones(len(x)), x[:, 0]]) for x in (SEEN, WANTED))
    values += basis @ [50, 3]
    sides = np.vstack([correlation(cdist(SEEN, WANTED)), wanted.T])
    weights = scipy.linalg.solve(np.block([[matrix, basis], [basis.T, np.zeros((2, 2))]]), sides)
    return values, values @ weights[:-2], correlation(cdist(WANTED, WANTED)) - weights.T @ sides


def covariance_of_draws(field, noise):
    """Exactly, from the linear map that the default sampler applies to its normals."""
    with precision.scope():
        latest = Refiner(model_for(field._law)).start().latest
        factor, kriging = latest.root, latest.kriging
        sites = np.arange(len(WANTED))
        weights = np.asarray(kriging.weights_of(sites, np.eye(len(sites))))
        rows = np.vstack([np.eye(len(sites)), -weights]).astype(factor.dtype)
        root = np.asarray(factor.colour_transposed(rows), float)
    return root.T @ root + noise * weights.T @ weights


@pytest.mark.parametrize(
    "name", ["a little noise", *(pytest.param(n, marks=pytest.mark.slow) for n in list(CASES)[1:])]
)
def test_means_variances_and_draws_match_dense_algebra(name):
    kernel, correlation, noise = CASES[name]
    values, mean, covariance = universal_kriging(correlation, noise)
    trend = {"covariates": 4e5 + 1e4 * SEEN[:, 0], "target_covariates": 4e5 + 1e4 * WANTED[:, 0]}
    field = gj.Gaussian.from_points(WANTED, kernel)
    field = field.condition(SEEN, values, noise=noise, unknown_mean=True, **trend)
    live = slice(None if noise else -10)
    deviation = np.sqrt(np.diag(covariance)[live])
    assert np.abs((field.mean - mean.astype("f4"))[live] / deviation.astype("f4")).max() < 0.05
    np.testing.assert_allclose(field.variance[live], deviation**2, rtol=0.05)

    draws = gj.sample(KEY, field, 32)
    assert isinstance(draws.method, gj.Vecchia)
    centred = (np.asarray(draws) - mean)[:, live] / deviation
    correlations = covariance[live, live] / np.outer(deviation, deviation)
    assert abs(np.mean(centred**2) - 1) < 4 * np.sqrt(2 * np.mean(correlations**2) / 32)
    if noise:
        found = covariance_of_draws(field, noise)[live, live] / np.outer(deviation, deviation)
        assert np.abs(found - correlations).max() <= 2 * draws.error.max <= 0.02
    if not noise:
        np.testing.assert_array_equal(field.variance[-10:], 0)
        np.testing.assert_allclose(draws.values[:, -10:], np.tile(values[:10], (32, 1)), atol=2e-3)


@pytest.mark.parametrize("entries", [2**30, pytest.param(2**22, marks=pytest.mark.slow)])
def test_moments_alone_mend_a_poor_root_without_the_search_for_draws(entries, monkeypatch):
    monkeypatch.setattr(refinement, "first_neighbours", lambda _: 48)
    monkeypatch.setattr(approximation, "PosteriorGap", None)
    monkeypatch.setattr(model, "SweptSolver", None)
    monkeypatch.setattr(mean_error, "_ENTRIES", entries)
    seen, values, wanted, (noise, _, length) = data = workloads.kriging_data("3000,600")
    mean, variance = workloads.dense_kriging(*data)
    field = gj.Gaussian.from_points(wanted, gj.kernels.Exponential(length))
    field = field.condition(seen, values, noise=noise)
    assert np.abs((np.asarray(field.mean) - mean) / variance**0.5).max() < 0.05
    np.testing.assert_allclose(field.variance, variance, rtol=0.05)


@pytest.mark.parametrize(("dim", "is_dense"), [(20, True), (600, False)])
def test_a_dense_factor_serves_more_observations_if_the_sites_are_few(dim, is_dense):
    field = gj.Gaussian.from_points(WANTED[:dim], gj.kernels.Exponential(0.3))
    field = field.condition(SEEN[:1100], np.zeros(1100), noise=0.1)
    assert field._law.precise().is_factorised == is_dense


@pytest.mark.slow
def test_the_mean_is_right_a_hair_from_exact_observations():
    kernel, correlation, _ = CASES["smooth, no noise"]
    wanted = SEEN[:600] + np.geomspace(1e-5, 1e-3, 600)[:, None]
    lower = np.linalg.cholesky(correlation(cdist(SEEN, SEEN)))
    normals = np.random.default_rng(0).normal(size=len(SEEN))
    cross = scipy.linalg.solve_triangular(lower, correlation(cdist(SEEN, wanted)), lower=True)
    deviation = np.sqrt(1 - np.sum(cross**2, axis=0))
    field = gj.Gaussian.from_points(wanted, kernel).condition(SEEN, lower @ normals)
    assert deviation.min() < 2e-5
    assert np.abs((np.asarray(field.mean) - normals @ cross) / deviation).max() < 0.05


@pytest.mark.slow
def test_a_poor_factor_leaves_the_mean_to_the_exact_solver(monkeypatch):
    monkeypatch.setattr(refinement, "first_neighbours", lambda _: 8)
    forecast(monkeypatch, sparse=0, sweep=0)
    kernel, correlation, noise = CASES["a little noise"]
    values, mean, _ = universal_kriging(correlation, noise)
    trend = {"covariates": SEEN[:, 0], "target_covariates": WANTED[:, 0]}
    field = gj.Gaussian.from_points(WANTED, kernel)
    field = field.condition(SEEN, values, noise=noise, unknown_mean=True, **trend)
    np.testing.assert_allclose(field.mean, mean, atol=2e-3)


@pytest.mark.parametrize(("offset", "times"), [(288, (1, 1e5)), (1e5, (1e5, 1))])
def test_the_mean_is_close_when_the_data_are_far_from_the_prior(offset, times, monkeypatch):
    forecast(monkeypatch, *times)
    kernel, correlation, noise = CASES["a little noise"]
    lower = np.linalg.cholesky(correlation(cdist(SEEN, SEEN)) + noise * np.eye(len(SEEN)))
    values = offset + lower @ np.random.default_rng(0).normal(size=len(SEEN))
    cross = scipy.linalg.solve_triangular(lower, correlation(cdist(SEEN, WANTED)), lower=True)
    mean = scipy.linalg.solve_triangular(lower, values, lower=True) @ cross
    found = gj.Gaussian.from_points(WANTED, kernel).condition(SEEN, values, noise=noise).mean
    assert np.abs((np.asarray(found) - mean) / np.sqrt(1 - np.sum(cross**2, axis=0))).max() < 0.05


def test_a_few_sites_among_dense_noisy_data_need_no_more_draws(monkeypatch):
    simulate, batches = variance._simulate, []
    monkeypatch.setattr(variance, "_simulate", lambda *x: batches.append(x) or simulate(*x))
    kernel, correlation, noise = CASES["heavy noise"]
    cross = correlation(cdist(SEEN, WANTED[:200]))
    matrix = correlation(cdist(SEEN, SEEN)) + noise * np.eye(len(SEEN))
    field = gj.Gaussian.from_points(WANTED[:200], kernel).condition(SEEN, SEEN[:, 0], noise=noise)
    exact = 1 - np.sum(cross * np.linalg.solve(matrix, cross), axis=0)
    np.testing.assert_allclose(field.variance, exact, rtol=0.05)
    assert len(batches) == 1
