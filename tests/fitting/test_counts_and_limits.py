"""Counts, successes and censored rows, against quadrature, importance sampling and the truth."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import gaussjax as gj
from gaussjax._src.fitting import maximiser
from gaussjax._src.kriging import propagation
from gaussjax._src.observations.families import Binomial, Poisson
from tests.helpers import POINTS
from tests.sparse import WIDE_PLANE, exponential

KERNEL = gj.kernels.Exponential(0.2, 1.5)
SITES = WIDE_PLANE[:500]


def latent(points, seed=0):
    normals = np.random.default_rng(seed).normal(size=len(points))
    return np.linalg.cholesky(exponential(0.2, 1.5, points)) @ normals


@pytest.mark.parametrize(
    ("family", "count", "exposure", "mean", "variance"),
    [
        (Poisson, 0, 1, 2.0, 25.0),
        (Poisson, 5000, 3, -5.0, 0.5),
        (Poisson, 2, 1, 0.0, 1e-6),
        (Binomial, 1, 1, -3.0, 50.0),
        (Binomial, 0, 5000, 1.0, 4.0),
        (Binomial, 2500, 5000, 3.0, 1.0),
    ],
)
def test_a_rows_moments_are_those_of_quadrature(family, count, exposure, mean, variance):
    x = mean + variance**0.5 * np.linspace(-20, 20, 400_001)
    if family is Poisson:
        logs = count * (x + np.log(exposure)) - exposure * np.exp(x) - special.gammaln(count + 1)
    else:
        logs = stats.binom.logpmf(count, exposure, special.expit(x))
    logs += stats.norm.logpdf(x, mean, variance**0.5)
    weights = np.exp(logs - logs.max())
    shift = np.average(x - mean, weights=weights)
    spread = np.average((x - mean - shift) ** 2, weights=weights)
    expected = logs.max() + np.log(integrate.trapezoid(weights, x)), shift / variance
    found = family(*np.array([[count], [exposure]], float)).tilt(*np.array([[mean], [variance]]))
    np.testing.assert_allclose(
        np.ravel(found), [*expected, (1 - spread / variance) / variance], 1e-3
    )


def observed(kind, field, rng):
    """The arguments of `fit`, and each row's log-likelihood of its latent value."""
    if kind == "poisson":
        counts = rng.poisson(2 * np.exp(field))
        options = {"family": kind, "exposure": 2}
        return counts, options, lambda x: stats.poisson.logpmf(counts, 2 * np.exp(x))
    if kind == "binomial":
        flags = rng.random(len(field)) < special.expit(field)
        return flags, {"family": kind}, lambda x: -np.logaddexp(0, np.where(flags, -x, x))
    noisy = field + rng.normal(0, 0.5, len(field))
    values, below, above = noisy.clip(-0.5, 1), noisy < -0.5, noisy > 1

    def logs(x):
        z = (values - x) / 0.5
        exact = stats.norm.logpdf(z) - np.log(0.5)
        return np.where(below, special.log_ndtr(z), np.where(above, special.log_ndtr(-z), exact))

    return values, {"at_most": below, "at_least": above, "noise": 0.25}, logs


KINDS = ["poisson", "binomial", "censored"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_and_the_means_are_those_of_importance_sampling(kind):
    rng = np.random.default_rng(1)
    values, options, logs = observed(kind, latent(POINTS), rng)
    fit = gj.fit(
        POINTS,
        values,
        KERNEL.fixed("length_scale", "variance"),
        nugget=0,
        restricted=True,
        **options,
    )
    posterior = pickle.loads(pickle.dumps(fit)).posterior(POINTS)
    mean, covariance = np.asarray(posterior.mean, float), np.asarray(posterior.dense(), float)
    proposal = stats.multivariate_t(mean, covariance, df=30)
    draws, wide = proposal.rvs(100_000, rng), 1e6
    prior = stats.multivariate_normal(cov=exponential(0.2, 1.5, POINTS) + wide)
    weights = logs(draws).sum(1) + prior.logpdf(draws) - proposal.logpdf(draws)
    # REML takes its flat prior on the coefficient of a column of unit length.
    flat = np.log(2 * np.pi * wide * 40) / 2
    exact = special.logsumexp(weights) - np.log(len(weights)) + flat
    assert fit.log_likelihood == pytest.approx(exact, abs=0.15)
    gaps = (special.softmax(weights) @ draws - mean) / np.diag(covariance) ** 0.5
    assert np.mean(gaps**2) ** 0.5 < 0.03


@pytest.mark.parametrize("kind", KINDS)
def test_the_parameters_are_found_and_the_score_is_fitting(kind):
    rng = np.random.default_rng(2)
    height = rng.normal(size=500)
    values, options, _ = observed(kind, latent(SITES) + 0.7 * height, rng)
    fit = gj.fit(SITES, values, gj.kernels.Exponential(), covariates=height, **options)
    found = fit.kernel.length_scale, fit.kernel.variance, fit.coefficients[1]
    for name, value, truth in zip(
        ("length_scale", "variance", "0"), found, (0.2, 1.5, 0.7), strict=True
    ):
        # A scale's error is nearer to normal in its logarithm.
        assert abs(np.log(value / truth)) < 3 * fit.stderr[name] / value < 3
    score, flat = fit.cross_validate().log_score, gj.kernels.Exponential(1e-4).fixed("length_scale")
    alone = gj.fit(SITES, values, flat.fixed("variance"), covariates=height, nugget=0, **options)
    assert score < alone.cross_validate().log_score - 0.02
    assert "expectation propagation" in repr(fit) and "log score" in repr(fit.cross_validate())


def test_blocks_agree_with_the_dense_fit(monkeypatch):
    values, options, _ = observed("poisson", latent(WIDE_PLANE), np.random.default_rng(3))
    dense = gj.fit(WIDE_PLANE, values, KERNEL, nugget=0, **options)
    monkeypatch.setattr(maximiser, "EXACT_OBSERVATIONS", 0)
    monkeypatch.setattr(maximiser, "_MOST_DENSE", 0)
    sparse = gj.fit(WIDE_PLANE, values, KERNEL, nugget=0, **options)
    assert 0 < abs(sparse.log_likelihood - dense.log_likelihood) < sparse.log_likelihood_error
    a, b = (fit.posterior(POINTS) for fit in (dense, sparse))
    assert np.abs((a.mean - b.mean) / a.variance**0.5).max() < 0.03


@pytest.mark.parametrize("warp", ["normal-score", "box-cox"])
def test_rain_keeps_its_dry_share_and_its_scale(warp):
    field = latent(SITES, 4)
    rain, trace = np.maximum(field - np.quantile(field, 0.7), 0) ** 2, 1e-4 * (warp == "box-cox")
    is_dry = rain <= trace
    fit = gj.fit(
        SITES, np.maximum(rain, trace), gj.kernels.Exponential(), at_most=is_dry, warp=warp
    )
    assert abs(np.log(fit.kernel.length_scale / 0.2)) < 3 * fit.stderr["length_scale"] / 0.2
    posterior = fit.posterior(WIDE_PLANE[500:])
    normals = np.random.default_rng(0).normal(size=(50, 900))
    drawn = fit.warp.inverse(
        np.asarray(posterior.mean) + np.sqrt(np.asarray(posterior.variance)) * normals
    )
    assert np.mean(drawn <= trace) == pytest.approx(is_dry.mean(), abs=0.04)


def test_equal_rows_of_counts_are_separate_readings():
    counts, _, _ = observed("poisson", latent(POINTS), np.random.default_rng(5))
    options = {"kernel": KERNEL.fixed("length_scale"), "family": "poisson", "nugget": 0}
    twice = gj.fit(np.vstack([POINTS] * 2), np.tile(counts, 2), **options)
    pooled = gj.fit(POINTS, 2 * counts, exposure=2, **options)
    assert twice.kernel.variance == pytest.approx(pooled.kernel.variance, rel=0.03)


def test_extreme_counts_give_no_nan():
    with pytest.warns(gj.ConvergenceWarning, match="every row is as low as it can be"):
        none = gj.fit(POINTS, np.zeros(40), KERNEL, family="poisson")
    assert -50 < none.coefficients[0] < -5 and np.isfinite(none.posterior(POINTS).variance).all()
    field, trials = latent(POINTS), np.r_[0, np.full(39, 10**6)]
    successes = np.random.default_rng(6).binomial(trials, special.expit(field))
    many = gj.fit(POINTS, successes, KERNEL, family="binomial", exposure=trials, nugget=0)
    np.testing.assert_allclose(many.posterior(POINTS).mean[1:], field[1:], atol=0.03)


def test_it_says_when_it_has_not_settled_or_a_category_is_all_zeros(monkeypatch):
    counts = observed("poisson", latent(POINTS), np.random.default_rng(5))[0]
    options = {"kernel": KERNEL.fixed("length_scale", "variance"), "family": "poisson", "nugget": 0}
    with pytest.warns(gj.ConvergenceWarning, match="column 'bare', alone or with others, picks"):
        gj.fit(
            POINTS, counts * (np.arange(40) > 5), covariates={"bare": np.arange(40) <= 5}, **options
        )
    monkeypatch.setattr(propagation, "_MOST_TURNS", 0)
    with pytest.warns(gj.ConvergenceWarning, match="did not settle"):
        gj.fit(POINTS, counts, **options)


FLAGS = POINTS[:, 0] > 0.5


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (FLAGS - 1.0, {"family": "poisson"}, "negative counts"),
        (FLAGS / 2, {"family": "poisson"}, "fractional counts"),
        (3 * FLAGS, {"family": "binomial", "exposure": 2}, "more successes than trials"),
        (FLAGS, {"family": "poisson", "exposure": 0}, "have counts but none"),
        (FLAGS, {"family": "binomial", "covariates": {"x": POINTS[:, 0]}}, "'x', .* separates"),
        (FLAGS, {"family": "gamma"}, "family must be one of"),
        (FLAGS, {"family": "poisson", "warp": "log"}, "warp is for Gaussian values"),
        (POINTS[:, 1], {"exposure": 2}, "exposure is for counts"),
        (POINTS[:, 1], {"at_most": FLAGS, "at_least": True}, "both true in row"),
        (POINTS[:, 1], {"at_most": 0.5}, "must be true or false"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(ValueError, match=message):
        gj.fit(POINTS, values, KERNEL, **options)
