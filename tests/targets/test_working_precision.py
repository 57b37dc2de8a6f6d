"""Small differences survive JAX's default float32, or else a warning says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gaussjax as gj
from gaussjax import kernels
from gaussjax._src.backend import precision
from tests.helpers import DIM, KEY, POINTS, bell, field, kriged, mean_square_difference

from_points = gj.Gaussian.from_points
SITES = 300
LINE, SHORT_LINE = np.linspace(0, 1, SITES), np.linspace(0, 1, DIM)
SEEN = np.linspace(0, 1, 9)
EVERY_METHOD = [None, gj.Cholesky(), gj.Sweep(block_size=64), gj.Vecchia()]


def brownian(a, b):
    return jnp.minimum(a[0], b[0])


def long_range():
    """A rough field, and the variance of a step between neighbours."""
    return from_points(LINE, kernels.Exponential(3000.0)), -2 * np.expm1(-LINE[1] / 3000)


@pytest.mark.parametrize("method", EVERY_METHOD, ids=repr)
def test_the_variogram_at_one_step(method):
    target, step = long_range()
    draws = gj.sample(KEY, target, 64, method=method)
    assert mean_square_difference(draws) == pytest.approx(step, rel=0.04)
    assert draws.error.local <= 0.01
    assert (draws.precision, draws.values.dtype) == (np.float64, np.float32)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("method", [gj.Coordinate(100), gj.Sweep(sweeps=1, block_size=2)], ids=repr)
def test_the_local_error_owns_up_to_unfinished_steps(method):
    target, step = long_range()
    draws = gj.sample(KEY, target, 2000, method=method)
    shortfall = 1 - np.diff(np.asarray(draws, float)).var(0) / step
    assert draws.error.max < 0.01
    assert draws.error.local == pytest.approx(shortfall.max(), abs=0.2)


LATE = 1e4 + LINE
LATE_PATHS = {
    "kernel": lambda: from_points(LATE, kernels.Custom(brownian)),
    "matrix": lambda: gj.Gaussian.from_matrix(np.minimum.outer(LATE, LATE)),
    "function": lambda: gj.Gaussian.from_function(
        lambda i, j: 1e4 + jnp.minimum(i, j) / (SITES - 1), SITES
    ),
}


@pytest.mark.parametrize("build", LATE_PATHS.values(), ids=LATE_PATHS)
def test_the_quadratic_variation_of_a_late_brownian_path(build):
    draws = gj.sample(KEY, build(), 64)
    assert mean_square_difference(draws) == pytest.approx(LINE[1], rel=0.04)


def test_an_estimate_sees_small_differences():
    target, step = long_range()
    result = gj.estimate(KEY, target, lambda x: jnp.mean(jnp.diff(x) ** 2))
    assert result.value == pytest.approx(step, rel=0.02)
    assert result.precision == np.float64


@pytest.mark.parametrize("method", [None, gj.Sweep(block_size=64), gj.Vecchia()], ids=repr)
def test_the_curvature_of_a_smooth_field(method):
    z = 5**0.5 * LINE[:3] / 0.3
    truth = (1 + z + z**2 / 3) * np.exp(-z) @ [6, -8, 2]
    draws = gj.sample(KEY, from_points(LINE, kernels.Matern(2.5, 0.3)), 1500, method=method)
    assert mean_square_difference(draws, 2) == pytest.approx(truth, rel=0.06)


def test_small_posterior_variances_are_kept_and_no_noise_is_added():
    target = from_points(SHORT_LINE, kernels.SquaredExponential(0.25)).condition(SEEN, np.cos(SEEN))
    mean, covariance = kriged(bell(0.25), SHORT_LINE, SEEN, np.cos(SEEN))
    variance = np.diag(covariance)[1:-1]
    assert variance.min() < 1e-7
    np.testing.assert_allclose(target.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(target.variance[1:-1], variance, rtol=1e-3)
    np.testing.assert_allclose(target.dense(), covariance, atol=1e-6 * variance.max())
    drawn = np.asarray(gj.sample(KEY, target, 4000), float).var(0)
    np.testing.assert_allclose(drawn[1:-1], variance, rtol=0.12)


def test_small_detail_under_a_large_trend():
    seen = np.linspace(0, 1, 100)
    values = 80 * seen + 0.1 * np.sin(40 * seen)
    kernel = kernels.SquaredExponential(3.0, 1e5) + kernels.SquaredExponential(0.03, 0.01)
    target = from_points(SHORT_LINE, kernel).condition(seen, values, noise=1e-3)
    mean, covariance = kriged(
        lambda a, b: bell(3, 1e5)(a, b) + bell(0.03, 0.01)(a, b), SHORT_LINE, seen, values, 1e-3
    )
    np.testing.assert_allclose(target.mean, mean, atol=1e-4)
    np.testing.assert_allclose(target.variance, np.diag(covariance), rtol=1e-3)
    drawn = np.asarray(gj.sample(KEY, target, 4000), float).var(0)
    np.testing.assert_allclose(drawn, np.diag(covariance), rtol=0.12)


def test_a_custom_kernel_sees_the_users_coordinates():
    times = np.logspace(-9, 6, DIM)
    target = from_points(times, kernels.Custom(brownian))
    np.testing.assert_allclose(target.dense(), np.minimum.outer(times, times), rtol=1e-6)
    np.testing.assert_allclose(np.var(np.asarray(gj.sample(KEY, target, 4000)), 0), times, 0.12)


def test_a_custom_kernel_on_timestamps():
    seconds = 1.7e9 + 60 * SHORT_LINE
    target = from_points(seconds, kernels.Custom(lambda a, b: jnp.exp(-jnp.abs(a - b)[0] / 5)))
    truth = np.exp(-np.abs(np.subtract.outer(seconds, seconds)) / 5)
    np.testing.assert_allclose(target.dense(), truth, atol=1e-6)
    given = target.condition(seconds[:9] + 0.5, SEEN)
    assert given.variance[0] == pytest.approx(-np.expm1(-0.2), rel=1e-5)


def test_far_outliers_cost_the_other_points_nothing():
    points = np.random.default_rng(0).standard_cauchy((9000, 2))
    some = np.argsort(np.abs(points).max(1))[np.r_[:8600:20, -20:0]]
    matrix = np.asarray(from_points(points, kernels.Exponential(3.0)).dense())[np.ix_(some, some)]
    distances = np.linalg.norm(points[some, None] - points[some], axis=-1)
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_allclose(matrix, np.exp(-distances / 3), atol=2e-7)
    assert np.linalg.eigvalsh(matrix.astype(float))[0] > 0


EASY = {
    "points": field,
    "no nugget": lambda: field(nugget=0),
    "map coordinates": lambda: from_points(5e6 + 1e3 * POINTS, kernels.Exponential(300.0)),
    "matrix": lambda: gj.Gaussian.from_matrix(0.5 + np.eye(DIM)),
    "conditioned": lambda: field().condition(POINTS[:3], [1, 2, 3]),
}


@pytest.mark.parametrize("build", EASY.values(), ids=EASY)
def test_easy_targets_stay_in_float32(build):
    draws = gj.sample(KEY, build(), 64)
    assert draws.precision == np.float32
    assert "float64" not in repr(draws)


def test_a_device_without_float64_warns_of_a_hard_target_only(monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda: False)
    with pytest.warns(gj.ConvergenceWarning, match="no float64.*default_device") as caught:
        draws = gj.sample(KEY, long_range()[0], 64, method=gj.Sweep(sweeps=2, block_size=64))
    assert caught[0].filename == __file__
    assert draws.precision == np.float32 and draws.error.local > 0.1
    assert gj.sample(KEY, EASY["conditioned"](), 64).precision == np.float32


def test_kriging_without_float64_warns_where_variances_are_lost(monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda: False)
    prior = from_points(SHORT_LINE, kernels.SquaredExponential(0.25))
    with pytest.warns(UserWarning, match="no float64"):
        prior.condition(SEEN, np.cos(SEEN))


def test_differences_too_small_for_float64_warn():
    with pytest.warns(gj.ConvergenceWarning, match="even for float64"):
        gj.sample(KEY, from_points(LINE, kernels.Exponential(1e11)), 64)


def test_a_matrix_that_came_rounded_warns():
    matrix = np.minimum.outer(1e5 + LINE, 1e5 + LINE).astype(np.float32)
    with pytest.warns(gj.ConvergenceWarning, match="rounded.*float64 NumPy"):
        gj.sample(KEY, gj.Gaussian.from_matrix(matrix), 64)


GRAVITY = 981_234.56


@pytest.mark.parametrize("is_observed", [False, True])
def test_a_mean_that_hides_the_spread_warns_and_the_cure_works(is_observed):
    def target(level):
        if is_observed:
            prior = field(variance=1e-4, nugget=1e-5)
            return prior.condition(POINTS[:3], np.full(3, level), unknown_mean=True)
        return field(variance=1e-4, nugget=1e-5, mean=level)

    with pytest.warns(gj.ConvergenceWarning, match="Take a constant off the mean"):
        gj.sample(KEY, target(GRAVITY), 64)
    with pytest.warns(gj.ConvergenceWarning, match="Take a constant off the mean"):
        gj.estimate(KEY, target(GRAVITY), jnp.mean)
    assert gj.sample(KEY, target(0.0), 64).error.local < 0.01


def test_a_probability_needs_no_such_cure():
    target = gj.Gaussian.from_matrix(1e-4 * np.eye(DIM), mean=GRAVITY)
    result = gj.probability(KEY, target, upper=GRAVITY + 0.04, outside=True)
    assert result.value == pytest.approx(1 - stats.norm.cdf(4) ** DIM, rel=0.02)


def test_the_probability_of_a_hard_target():
    # By reflection, a Brownian path passes a level twice as often as it ends beyond it. Seen only
    # at steps, the level is higher by 0.5826 of a step's deviation (Siegmund).
    target = from_points(LATE, kernels.Custom(brownian)).condition([1e4], [0.0])
    result = gj.probability(KEY, target, upper=3.0, outside=True, rtol=0.02)
    assert result.precision == np.float64
    assert result.value == pytest.approx(2 * stats.norm.sf(3 + 0.5826 * LINE[1] ** 0.5), rel=0.08)


def test_an_exact_observation_at_its_limit_is_inside():
    values = np.append(np.zeros(4), np.ones(5))
    target = from_points(SEEN, kernels.SquaredExponential(0.25)).condition(SEEN, values)
    assert gj.probability(KEY, target, lower=0, upper=1).value == 1
    assert gj.probability(KEY, target, lower=1e-5).value == 0
