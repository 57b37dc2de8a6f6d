"""Draws within limits, against rejection and quadrature."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import gaussjax as gj
from gaussjax._src.linalg import bounces
from gaussjax._src.runs.sample import _SampleJob
from gaussjax._src.targets import hamiltonian
from tests.helpers import DRAWS, KEY, POINTS, assert_close_to, field
from tests.runs.test_long_runs import stop_after

SITES = [3, 11, 20, 31]
LOWER, UPPER = np.array([0.5, -np.inf, -1.0, 1.0]), np.array([np.inf, 0.3, 1.5, np.inf])
ROWS = np.kron(np.eye(2), np.full(20, 0.05))


def at_sites(target):
    lower, upper = np.full(40, -np.inf), np.full(40, np.inf)
    lower[SITES], upper[SITES] = LOWER, UPPER
    return target.within(lower, upper)


def assert_as_by_rejection(draws, joint, sites):
    mean, covariance = np.asarray(joint.mean, float), np.asarray(joint.dense(), float)
    free = np.random.default_rng(0).multivariate_normal(mean, covariance, 300_000, method="eigh")
    kept = free[((free[:, sites] > LOWER) & (free[:, sites] < UPPER)).all(1), :40]
    for power in (1, 2):
        a, b = ((x - kept.mean(0)) ** power for x in (np.asarray(draws, float), kept))
        stderr = b.std(0) * (1 / len(a) + 1 / len(b)) ** 0.5
        assert (np.abs(a.mean(0) - b.mean(0)) <= 4.5 * stderr + 1e-6).all()


def with_points(target):
    return target.condition(POINTS[:3] + 0.02, [1.0, 0.0, 2.0], noise=0.1, unknown_mean=True)


GIVEN = {
    "prior": lambda target: target,
    "points": with_points,
    "linear data": lambda target: with_points(target).observe(
        ROWS @ np.eye(40, target.dim), [0.5, 1], noise=0.01
    ),
}


@pytest.mark.parametrize("given", GIVEN.values(), ids=GIVEN)
def test_limits_at_its_own_sites(given):
    target = given(field(mean=0.5))
    draws = gj.sample(KEY, pickle.loads(pickle.dumps(at_sites(target))), DRAWS)
    limited = np.asarray(draws, float)[:, SITES]
    assert ((limited >= LOWER) & (limited <= UPPER)).all() and draws.mixing.has_mixed
    assert "mixed after" in repr(pickle.loads(pickle.dumps(draws)))
    assert_as_by_rejection(draws, target, SITES)


@pytest.mark.parametrize("given", GIVEN.values(), ids=GIVEN)
def test_limits_at_other_points(given):
    def target(points):
        return given(gj.Gaussian.from_points(points, gj.kernels.Exponential(0.3, 2.0), mean=0.5))

    points = POINTS[SITES] + np.array([[0], [0.01], [0.03], [0]])  # two are at sites
    draws = gj.sample(KEY, target(POINTS).within(LOWER, UPPER, points=points), DRAWS)
    assert np.asarray(draws)[:, 3].min() >= 0.5
    assert_as_by_rejection(draws, target(np.vstack([POINTS, points])), slice(40, None))


def test_many_limits_recompute_their_columns(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_DENSE_SITES", 0)
    target = with_points(field(mean=0.5))
    assert_as_by_rejection(gj.sample(KEY, at_sites(target), DRAWS), target, SITES)


@pytest.mark.parametrize("level", [0.0, 8.0])
def test_an_orthant_has_the_mean_of_quadrature(level):
    """Equal correlations of a half. Its chance is 1e-30 at the second level."""
    common = np.linspace(-10, 25, 20_001)
    reach = (level - common * 0.5**0.5) / 0.5**0.5
    weights = special.softmax(-(common**2) / 2 + 40 * special.log_ndtr(-reach))
    mean = (
        weights @ (common + np.exp(stats.norm.logpdf(reach) - special.log_ndtr(-reach))) * 0.5**0.5
    )
    target = gj.Gaussian.from_matrix(0.5 + 0.5 * np.eye(40)).within(lower=level)
    found = gj.estimate(KEY, target, lambda x: x.mean(), num_chains=256)
    assert_close_to(found, mean)
    assert found.stderr < 0.01 and found.mixing.has_mixed
    assert_close_to(found.refine(found.stderr / 1.5), mean)


def test_members_and_resumed_runs_are_those_of_one_call(tmp_path):
    whole = gj.sample(KEY, at_sites(field()), 8)
    np.testing.assert_allclose(
        gj.sample(KEY, at_sites(field()), 2, first=5), whole.values[5:7], atol=1e-4
    )
    with pytest.MonkeyPatch.context() as patch, pytest.raises(gj.Interrupted):
        stop_after(patch, _SampleJob, 3)
        gj.sample(KEY, at_sites(field()), 8, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="its set of limits is different"):
        gj.sample(KEY, field(), 8, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(
        gj.sample(KEY, at_sites(field()), 8, checkpoint=tmp_path / "run"), whole
    )


def test_rounding_breaks_no_limit_and_no_limit_changes_nothing():
    narrow = gj.Gaussian.from_matrix(1e-12 * np.eye(40), mean=0.7).within(lower=0.7)
    with pytest.warns(gj.ConvergenceWarning, match="visibly rounded"):
        assert np.asarray(gj.sample(KEY, narrow, 64), float).min() >= 0.7
    np.testing.assert_array_equal(gj.sample(KEY, field().within(), 2), gj.sample(KEY, field(), 2))


def test_chains_that_have_not_mixed_warn(monkeypatch):
    monkeypatch.setattr(hamiltonian, "MOST_STEPS", 3)
    monkeypatch.setattr(hamiltonian, "_MEMORY", 0.0)
    with pytest.warns(gj.ConvergenceWarning, match="have not mixed"):
        assert not gj.sample(KEY, at_sites(field()), 2).mixing.has_mixed


def test_an_empty_region_ends(monkeypatch):
    monkeypatch.setattr(bounces, "_MOST_BESIDES", 5000)
    twins = gj.Gaussian.from_matrix(np.ones((2, 2))).within([1, -np.inf], [np.inf, 0])
    with pytest.raises(ValueError, match="almost no room there, or none"):
        gj.sample(KEY, twins, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: field().within(1, 0), "lower must be below upper"),
        (lambda: field().within(1, 1), "Give a known value to condition"),
        (lambda: field(nugget=0).within([1, -9], [9, 0], points=[[2, 2]] * 2), "at one place"),
        (lambda: field().within(np.zeros(3)), r"lower has shape \(3,\)"),
        (lambda: field().within(np.nan), "lower has NaN"),
        (lambda: field(mean=POINTS[:, 0]).within(0, points=[[2, 2]]), "known only at its own"),
        (lambda: gj.sample(KEY, field(nugget=0).condition(POINTS[:1], [-1]).within(0)), "data fix"),
        (lambda: gj.factor(field().within(0)), "only sample and estimate take"),
        (lambda: gj.estimate(KEY, field().within(0), sum, antithetic=True), "mirror image"),
        (lambda: jax.jit(lambda key: gj.sample(key, field().within(0)))(KEY), "under jit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
