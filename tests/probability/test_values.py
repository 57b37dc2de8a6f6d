"""Each estimator against quadrature, closed forms and SciPy."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import gaussjax as gj
from benchmarks import models
from benchmarks import probability as reference
from gaussjax._src.probability import anchored, tilted
from gaussjax._src.probability.box import SeededTarget
from tests.helpers import DIM, KEY, POINTS, SWEEP, assert_close_to, field

STEP, TILTED, PLAIN = "step into a tail", "tilted separation of variables", "plain draws"
BOTEV = {3: 1.0773216e-3, 5: 2.4516916e-6, 10: 8.5624897e-15, 20: 1.7799978e-38}


def assert_log_close_to(result, log_truth, rtol=0.05):
    assert 0 < result.relative_stderr <= rtol
    assert abs(result.log_value - log_truth) <= 4 * result.relative_stderr


def by_scipy(mean, covariance, lower, upper):
    law = stats.multivariate_normal(np.asarray(mean, float), np.asarray(covariance, float), seed=0)
    return law.cdf(upper, lower_limit=lower)


def test_the_quadratures_give_the_published_values():
    assert [reference.botev_box(dim) for dim in BOTEV] == pytest.approx(
        list(BOTEV.values()), rel=1e-7, abs=0
    )
    logs = [reference.log_equicorrelated(100_000, 0.5, level, True) for level in (5, 6, 8)]
    np.testing.assert_allclose(np.exp(logs), [5.01824e-3, 4.80223e-5, 5.98175e-11], rtol=1e-5)


@pytest.mark.parametrize(
    ("correlation", "level", "outside", "estimator"),
    [
        (0.5, 5, True, STEP),
        (0.5, 30, True, STEP),
        (0.5, 50, True, STEP),
        (0.9, 2.5, True, STEP),
        (0.9999, 5, True, STEP),
        (0.9999, 1.5, True, STEP),
        (0.5, 1.5, True, PLAIN),
        (0.5, 1.5, False, PLAIN),
        (0.5, 0, False, TILTED),
        (0.5, -30, False, TILTED),
        (0.9999, -5, False, TILTED),
    ],
)
def test_equal_correlations(correlation, level, outside, estimator, dtype):
    target = models.equicorrelated(DIM, correlation)
    result = gj.probability(KEY, target, upper=level, outside=outside)
    assert result.estimator == estimator
    assert_log_close_to(result, reference.log_equicorrelated(DIM, correlation, level, outside))


@pytest.mark.parametrize("level", [1e3, 1e5, 1e30])
def test_absurd_levels_keep_their_logarithm(level):
    result = gj.probability(KEY, models.equicorrelated(DIM, 0.5), lower=-level, outside=True)
    assert result.value == 0 < result.stderr
    truth = math.log(DIM) + stats.norm.logsf(level)
    assert abs(result.log_value - truth) <= 4 * result.relative_stderr + 1e-15 * abs(truth)


def test_complements_keep_their_precision():
    target = models.equicorrelated(DIM, 0.5)
    for level, outside in ((10, False), (-6, True)):
        result = gj.probability(KEY, target, upper=level, outside=outside)
        rest = math.exp(reference.log_equicorrelated(DIM, 0.5, level, not outside))
        assert result.value == 1 and abs(result.log_value + rest) <= 4 * result.stderr < rest / 5


@pytest.mark.parametrize("dim", BOTEV)
def test_botevs_box(dim):
    target = gj.Gaussian.from_matrix(reference.botev_matrix(dim))
    result = gj.probability(KEY, target, lower=0.5, upper=1, rtol=0.002)
    assert_log_close_to(result, math.log(BOTEV[dim]), 0.002)


def test_an_orthant_of_many_sites():
    assert_log_close_to(gj.probability(KEY, models.equicorrelated(600, 0.5), upper=0), -np.log(601))


def test_a_markov_field_of_several_tiles():
    dim, level, nodes = 600, 4.0, np.linspace(-6, 4, 2001)
    keep, weights = math.exp(-1 / (dim - 1) / 0.1), np.gradient(nodes)
    weights[[0, -1]] /= 2
    move = stats.norm.pdf(nodes[:, None], keep * nodes, math.sqrt(1 - keep**2)) * weights
    leave = stats.norm.sf(level, keep * nodes, math.sqrt(1 - keep**2)) * weights
    density, truth = stats.norm.pdf(nodes), stats.norm.sf(level)
    for _ in range(dim - 1):
        truth, density = truth + leave @ density, move @ density
    target = gj.Gaussian.from_points(np.linspace(0, 1, dim), gj.kernels.Exponential(0.1))
    result = gj.probability(KEY, target, upper=level, outside=True, rtol=0.02)
    assert_log_close_to(result, math.log(truth), 0.02)


@pytest.mark.parametrize("is_conditioned", [False, True])
@pytest.mark.parametrize(("width", "outside"), [(2.5, True), (0.3, False)])
def test_limits_that_differ_by_site(width, outside, is_conditioned):
    target = field(mean=3.0)
    if is_conditioned:
        target = target.condition(POINTS[:3] + 0.02, [5.0, 1.0, 2.0], noise=0.1, unknown_mean=True)
    mean, deviation = np.asarray(target.mean), np.sqrt(np.asarray(target.variance))
    lower, upper, sites = np.full(DIM, -np.inf), np.full(DIM, np.inf), np.array([0, 1, 2, 9])
    lower[sites] = mean[sites] - width * deviation[sites] * [1, np.inf, 1.2, 0.9]
    upper[sites] = mean[sites] + width * deviation[sites] * [1.1, 1, np.inf, 1]
    covariance = np.asarray(target.dense())[np.ix_(sites, sites)]
    inside = by_scipy(mean[sites], covariance, lower[sites], upper[sites])
    result = gj.probability(KEY, target, lower=lower, upper=upper, outside=outside, rtol=0.005)
    assert result.estimator == (STEP if outside else TILTED)
    assert_close_to(result, 1 - inside if outside else inside, 1e-5)


TRENDS = {
    "known mean": {},
    "unknown mean": {"unknown_mean": True},
    "covariates": {
        "unknown_mean": True,
        "covariates": POINTS[:3, 0] + 0.02,
        "target_covariates": POINTS[:, 0],
    },
}


@pytest.mark.parametrize("trend", TRENDS.values(), ids=TRENDS)
def test_columns_are_those_of_the_posterior(trend):
    target = field().condition(POINTS[:3] + 0.02, [5, 1, 2], noise=0.1, **trend)
    sites = np.array([7, 0, 7, 39])
    columns = SeededTarget.of(KEY, target, None).columns(sites)
    np.testing.assert_allclose(columns, np.asarray(target.dense())[:, sites], atol=1e-5)


def test_approximate_variances_leave_no_bias(monkeypatch):
    monkeypatch.setattr(SeededTarget, "variance", lambda _: np.linspace(0.95, 1.05, DIM))
    target = models.equicorrelated(DIM, 0.5)
    for level, outside in ((5, True), (0, False)):
        result = gj.probability(KEY, target, upper=level, outside=outside, rtol=0.005)
        assert_log_close_to(result, reference.log_equicorrelated(DIM, 0.5, level, outside), 0.005)


def test_draws_from_a_chain():
    exact = gj.probability(KEY, field(), upper=6, outside=True, rtol=0.005)
    result = gj.probability(KEY, field(), upper=6, outside=True, rtol=0.008, method=SWEEP)
    assert result.num_draws > 1024 and isinstance(result.method, gj.Sweep)
    assert 0 < result.error.max <= SWEEP.tol
    assert_close_to(result, exact.value, exact.stderr)


def test_too_many_sites_to_tilt_them_all(monkeypatch):
    monkeypatch.setattr(tilted, "MOST_SITES", 0)
    monkeypatch.setattr(anchored, "CANDIDATES", 30)
    monkeypatch.setattr(anchored, "MOST_ANCHORS", 20)
    scale = np.linspace(0.5, 3, DIM)
    target = gj.Gaussian.from_matrix((1 + np.eye(DIM)) / 2 * np.outer(scale, scale))
    result = gj.probability(KEY, target, upper=-3 * scale, rtol=0.02)
    assert result.estimator == "tilted anchors"
    assert_log_close_to(result, reference.log_equicorrelated(DIM, 0.5, -3, False), 0.02)


def test_a_very_narrow_box():
    target, width = models.equicorrelated(3, 0.5), 2.0**-30
    density = stats.multivariate_normal(cov=np.asarray(target.dense(), float)).logpdf(np.ones(3))
    result = gj.probability(KEY, target, lower=1, upper=1 + width)
    assert_log_close_to(result, density + 3 * math.log(width))


@pytest.mark.parametrize("least_sum", [2.0, 5.9, 5.9999])
def test_a_dependent_site_limits_the_others(least_sum):
    target = gj.Gaussian.from_matrix([[1, 0, 1], [0, 1, 1], [1, 1, 2]])
    result = gj.probability(KEY, target, lower=[-9, -9, least_sum], upper=[3, 3, np.inf], rtol=0.01)

    def given(x):
        return stats.norm.pdf(x) * (stats.norm.sf(least_sum - x) - stats.norm.sf(3))

    truth = integrate.quad(given, least_sum - 3, 3, epsabs=0)[0]
    assert_log_close_to(result, math.log(truth), 0.01)


def test_a_field_of_rank_two(dtype):
    # Its least value over an arc is positive when the phase lies in the rest of a half turn.
    angles = np.linspace(0, 3, DIM)
    result = gj.probability(KEY, gj.Gaussian.from_matrix(np.cos(angles[:, None] - angles)), lower=0)
    assert_log_close_to(result, math.log((math.pi - 3) / math.tau))


def test_copies_of_one_site():
    result = gj.probability(KEY, models.equicorrelated(DIM, 1), upper=5, outside=True, method=SWEEP)
    assert_log_close_to(result, stats.norm.logsf(5))


@pytest.mark.parametrize(("level", "outside"), [(5, True), (1.5, False), (0, False)])
def test_intervals_cover(level, outside):
    target, repeats = models.equicorrelated(DIM, 0.5), 120
    truth = math.exp(reference.log_equicorrelated(DIM, 0.5, level, outside))
    ends = np.array(
        [
            gj.probability(jax.random.key(seed), target, upper=level, outside=outside).interval(0.8)
            for seed in range(repeats)
        ]
    )
    share = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    assert abs(share - 0.8) <= 3.5 * math.sqrt(0.8 * 0.2 / repeats)
