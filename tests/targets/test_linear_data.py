"""Block means, rays and other linear data, against dense algebra."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy import stats

import gaussjax as gj
from gaussjax._src.kriging import linear
from gaussjax._src.linalg import costs
from gaussjax._src.runs.estimate import EstimateJob
from gaussjax._src.targets import linear_data
from tests.helpers import DRAWS, KEY, POINTS, SWEEP, assert_close_to, has_law
from tests.runs.test_long_runs import stop_after
from tests.sparse import LOOSE, WIDE_PLANE, covariance_of, exponential, kriging, plane, worst_entry

GRID = gj.Grid(x=np.arange(8) / 8, y=np.arange(5) / 5)
BLOCKS = np.kron(np.eye(4), np.full(10, 0.1))
MEANS, SEEN, VALUES = np.array([3.0, 1.0, 2.5, 4.0]), POINTS[:3], np.array([2.0, 3.5, 1.0])


def both(length_scale=0.3):
    prior = plane(length_scale, points=GRID, nugget=0.1).observe(BLOCKS, MEANS, noise=0.01)
    return prior.condition(SEEN, VALUES, noise=0.01, unknown_mean=True)


def exact(length_scale=0.3):
    joint = exponential(length_scale, points=np.vstack([GRID.points(), SEEN]), nugget=0.1)
    rows = scipy.linalg.block_diag(np.vstack([np.eye(40), BLOCKS]), np.eye(3))
    return kriging(rows @ joint @ rows.T, 40, np.append(MEANS, VALUES), 0.01, np.ones((47, 1)))


def block_means(x):
    return x.reshape(2, 2, 10).mean(2)


OPERATORS = {
    "array": BLOCKS,
    "sparse": scipy.sparse.coo_matrix(BLOCKS),
    "function": block_means,
}


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_it_chains_in_either_order_and_informs_the_mean(operator, dtype):
    prior = plane(points=GRID, nugget=0.1).condition(SEEN, VALUES, noise=0.01, unknown_mean=True)
    mean, covariance = exact()
    for target in (both(), pickle.loads(pickle.dumps(prior.observe(operator, MEANS, noise=0.01)))):
        assert target.mean.dtype == target.variance.dtype == dtype
        np.testing.assert_allclose(target.mean, mean, atol=1e-5)
        np.testing.assert_allclose(target.variance, np.diag(covariance), rtol=1e-5)
        assert worst_entry(np.asarray(target.dense()), covariance) < 1e-5


METHODS = [None, SWEEP, gj.Vecchia(), gj.Circulant(), gj.Coordinate(steps=4000)]


@pytest.mark.parametrize("method", METHODS, ids=lambda x: type(x).__name__.lower())
def test_every_method_draws_its_law(method):
    draws = gj.sample(KEY, both(), DRAWS, method=method)
    assert has_law(draws, *exact()) and draws.error.max < 0.01


def test_all_else_that_takes_a_gaussian_sees_the_data(tmp_path, monkeypatch):
    target, (mean, covariance) = both(), exact()
    means, halves = target.aggregate(np.arange(40) % 2), np.tile(np.eye(2), 20) / 20
    np.testing.assert_allclose(means.mean, halves @ mean, atol=1e-5)
    np.testing.assert_allclose(means.dense(), halves @ covariance @ halves.T, rtol=1e-4)
    upper = np.where(np.isin(np.arange(40), [4, 17]), mean + 2, np.inf)
    own = np.ix_([4, 17], [4, 17])
    chance = 1 - stats.multivariate_normal(cov=covariance[own]).cdf([2, 2])
    assert_close_to(gj.probability(KEY, target, upper=upper, outside=True), chance)
    factor = gj.factor(target, method=gj.Circulant())
    assert worst_entry(covariance_of(factor), covariance) <= 2 * factor.error.max + 1e-5 < 0.02
    np.testing.assert_allclose(factor.transform(np.zeros(factor.num_normals)), mean, atol=1e-5)

    def estimate(**options):
        return gj.estimate(KEY, target, lambda x: x[4] ** 2, method=SWEEP, atol=0.1, **options)

    assert_close_to(whole := estimate(), mean[4] ** 2 + covariance[4, 4])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(gj.Interrupted):
        stop_after(patch, EstimateJob, 12)
        estimate(checkpoint=tmp_path / "run")
    assert estimate(checkpoint=tmp_path / "run").value == pytest.approx(whole.value)
    for refused in (gj.Coordinate().init, lambda x: gj.sample_functions(KEY, x)):
        with pytest.raises(ValueError, match=r"conditioned|linear data"):
            refused(plane(points=GRID).observe(BLOCKS, MEANS))


def test_it_can_be_traced():
    def total(scale):
        draws = gj.sample(KEY, both(scale), 2, method=gj.Cholesky()).values
        return both(scale).mean[4] + 0 * draws.sum()

    expected = (exact(0.301)[0][4] - exact(0.299)[0][4]) / 0.002
    assert jax.jit(jax.grad(total))(0.3) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("way", ["transforms", "root", "iterations"])
def test_the_ways_for_large_targets_agree(way, monkeypatch):
    monkeypatch.setattr(costs, "CHEAP_SITES", 0)
    monkeypatch.setattr(linear, "_KEPT_ENTRIES", 0)
    if way == "root":
        monkeypatch.setattr(linear_data, "_convolution", lambda *_: None)
        monkeypatch.setattr(linear_data, "_EXACT_ENTRIES", 0)
    if way == "iterations":
        monkeypatch.setattr(linear, "FACTORISED_ROWS", 0)
    target, (mean, covariance) = both(), exact()
    np.testing.assert_allclose(target.mean, mean, atol=3e-3)
    np.testing.assert_allclose(target.variance, np.diag(covariance), rtol=3e-3)
    assert has_law(gj.sample(KEY, target, DRAWS), mean, covariance)


def test_a_root_is_tightened_until_the_posterior_meets_tol():
    rays = np.exp(-(((WIDE_PLANE @ [1, 0.3])[None] - np.linspace(0, 1.3, 60)[:, None]) ** 2) * 4e3)
    prior = gj.Gaussian.from_points(WIDE_PLANE, gj.kernels.Exponential(3.0))
    target = prior.observe(np.vstack([rays, np.eye(1400)[:300]]), np.zeros(360))
    with pytest.warns(gj.ConvergenceWarning, match="leave so little open"):
        factor = gj.factor(target, method=LOOSE)
    true = worst_entry(covariance_of(factor)[300:, 300:], np.asarray(target.dense())[300:, 300:])
    assert true / 2 < factor.error.max < 1.2 * true
    draws = gj.sample(KEY, target, 4, method=LOOSE)
    assert len(draws.error._history) > 1 and draws.error.max <= LOOSE.tol
    again = gj.sample(KEY, target, 2, first=2, method=draws.method)
    np.testing.assert_allclose(again, draws.values[2:], atol=1e-5)


def test_dependent_rows_are_fine_if_they_agree():
    prior = gj.Gaussian.from_matrix(exponential(points=POINTS), mean=1.0).observe(BLOCKS, MEANS)
    whole = prior.observe(np.full(40, 1 / 40), [MEANS.mean()])
    np.testing.assert_allclose(whole.mean, prior.mean, atol=1e-5)
    assert np.abs(np.asarray(gj.sample(KEY, whole, 4)) @ BLOCKS.T - MEANS).max() < 1e-5
    with pytest.raises(ValueError, match=r"row \d of call \d to observe is fixed by the other"):
        prior.observe(np.full(40, 1 / 40), [MEANS.mean() + 0.01])
    with pytest.raises(ValueError, match="row 0 is fixed by the other data"):
        plane(points=POINTS).observe(np.eye(40)[:1], [1.0]).condition(POINTS[:1], [2.0])


@pytest.mark.parametrize(
    ("operator", "values", "message"),
    [
        (BLOCKS.T, MEANS, "probably transposed"),
        (scipy.sparse.eye(4, 39), MEANS, "the target has 40 sites"),
        (BLOCKS, MEANS[:3], r"values has shape \(3,\)"),
        (BLOCKS * np.nan, MEANS, "operator has NaN"),
        (lambda x: x[:4] + 1, MEANS, "gives 1 for a field of zeros"),
        (lambda x: jnp.abs(x[:4]), MEANS, "does not add and scale"),
        (lambda x: jnp.tanh(x[:4] / 100), MEANS, "does not add and scale"),
        (lambda x: x.reshape(3, 7), MEANS, "operator fails on input of shape"),
    ],
)
def test_bad_input_is_named(operator, values, message):
    with pytest.raises(ValueError, match=message):
        plane(points=GRID).observe(operator, values)
