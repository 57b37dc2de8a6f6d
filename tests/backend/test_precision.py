"""Float64 work inside the user's `jit`, `vmap`, `grad` and `scan`, with `jax_enable_x64` off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels
from tests.helpers import KEY, bell, kriged, mean_square_difference

# All are exact in float32, so that tracing them changes nothing.
LINE, SEEN = np.arange(1, 32, 2) / 32, np.arange(9) / 8
VALUES, LENGTHS = np.cos(5 * SEEN).astype(np.float32), np.array([0.25, 0.3125], np.float32)
RANGES = np.array([2.0**16, 2.0**17], np.float32)


def scanned(f):
    return lambda xs: jax.lax.scan(lambda _, x: (None, f(x)), None, xs)[1]


def each(f):
    return lambda xs: np.array([f(x) for x in xs])


VALUES_BY = {"jit": lambda f: each(jax.jit(f)), "vmap": jax.vmap, "scan": scanned}
SLOPES_BY = {
    "grad of jit": lambda f: each(jax.grad(jax.jit(f))),
    "jacfwd": lambda f: each(jax.jit(jax.jacfwd(f))),
    "jit of vmap of grad": lambda f: jax.jit(jax.vmap(jax.grad(f))),
}


def posterior(length, values=VALUES):
    return gj.Gaussian.from_points(LINE, kernels.SquaredExponential(length)).condition(SEEN, values)


def summary(length):
    target = posterior(length)
    return 100 * target.mean[0] + jnp.log(target.variance[8])


def true_summary(length):
    mean, covariance = kriged(bell(float(length)), LINE, SEEN, VALUES)
    return 100 * mean[0] + np.log(covariance[8, 8])


@pytest.mark.parametrize("transform", VALUES_BY.values(), ids=VALUES_BY)
def test_kriging(transform):
    found = transform(summary)(LENGTHS)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, each(true_summary)(LENGTHS), atol=1e-3)


@pytest.mark.parametrize("transform", SLOPES_BY.values(), ids=SLOPES_BY)
def test_slopes_of_kriging(transform):
    truth = [(true_summary(x + 1e-3) - true_summary(x - 1e-3)) / 2e-3 for x in LENGTHS.tolist()]
    np.testing.assert_allclose(transform(summary)(LENGTHS), truth, rtol=2e-3)


def test_slopes_in_the_observed_values_are_the_kriging_weights():
    slopes = jax.grad(lambda values: posterior(0.25, values).mean[0])(VALUES)
    np.testing.assert_allclose(slopes, kriged(bell(0.25), LINE, SEEN, np.eye(9))[0][0], atol=1e-6)


def test_a_posterior_passes_into_and_out_of_jit():
    variance = np.diag(kriged(bell(0.25), LINE, SEEN, VALUES)[1])
    np.testing.assert_allclose(jax.jit(lambda t: t.variance)(posterior(0.25)), variance, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(posterior)(LENGTHS[0]).variance, variance, rtol=1e-3)


def test_conditional_draws_under_vmap():
    def spread(length):
        draws = gj.sample(KEY, posterior(length), 2000, method=gj.Sweep(sweeps=1))
        return draws.values.var(0)

    truth = [np.diag(kriged(bell(x), LINE, SEEN, VALUES)[1]) for x in LENGTHS.tolist()]
    np.testing.assert_allclose(jax.jit(jax.vmap(spread))(LENGTHS), truth, rtol=0.15)


def roughness(length, method=None):
    """The mean square step, over what it should be at a length of 1."""
    target = gj.Gaussian.from_points(LINE, kernels.Exponential(length))
    draws = gj.sample(KEY, target, 2000, method=method or gj.Cholesky())
    return jnp.mean(jnp.diff(draws.values) ** 2) * 8


@pytest.mark.parametrize("transform", VALUES_BY.values(), ids=VALUES_BY)
def test_hard_draws(transform):
    np.testing.assert_allclose(transform(roughness)(RANGES), 1 / RANGES, rtol=0.03)


@pytest.mark.parametrize("transform", SLOPES_BY.values(), ids=SLOPES_BY)
def test_slopes_of_hard_draws(transform):
    np.testing.assert_allclose(transform(roughness)(RANGES), -1 / RANGES**2, rtol=0.03)


def test_slopes_of_hard_draws_from_a_sparse_factor():
    method = gj.Vecchia(neighbors=16)
    found = jax.jit(jax.value_and_grad(lambda length: roughness(length, method)))(RANGES[0])
    np.testing.assert_allclose(found, [1 / RANGES[0], -1 / RANGES[0] ** 2], rtol=0.03)


def test_traced_draws_say_what_precision_they_took():
    @jax.jit
    def draw(length):
        target = gj.Gaussian.from_points(LINE, kernels.Exponential(length))
        return gj.sample(KEY, target, method=gj.Cholesky())

    assert [draw(x).precision for x in (LENGTHS[0], RANGES[0])] == [np.float32, np.float64]


def test_the_pure_layer_on_a_hard_target():
    target, method = gj.Gaussian.from_points(LINE, kernels.Exponential(2.0**16)), gj.Sweep()
    state, _ = jax.lax.scan(
        lambda state, key: (method.step(key, target, state), None),
        method.init(target, 2000),
        jax.random.split(KEY, 2),
    )
    assert state.values.dtype == np.float32
    assert mean_square_difference(state.values) == pytest.approx(2.0**-19, rel=0.03)


def test_slopes_through_a_hard_custom_kernel():
    def variance(rate):
        kernel = kernels.Custom(lambda a, b: rate * jnp.minimum(a[0], b[0]))
        return gj.Gaussian.from_points(1e6 + LINE, kernel).condition(1e6 + SEEN, VALUES).variance[0]

    # A Brownian bridge, a quarter of the way along an interval of 1/8.
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(variance))(2.0), [6 / 128, 3 / 128], 1e-5)


@pytest.mark.parametrize("traced", ["length", "mean", "nugget", "noise"])
def test_a_traced_parameter_does_not_round_the_data(traced):
    usual = {"length": 0.25, "mean": 2.0**23, "nugget": 2.0**-10, "noise": 2.0**-10}
    values, heights = usual["mean"] + np.cos(5 * SEEN), 1e9 + np.sin(9 * SEEN)

    def figures(length, mean, nugget, noise):
        kernel = kernels.Exponential(length)
        target = gj.Gaussian.from_points(LINE, kernel, mean=mean, nugget=nugget)
        density = gj.factor(target, method=gj.Cholesky()).log_prob(usual["mean"] + np.sin(LINE))
        target = gj.Gaussian.from_points(LINE, kernel, nugget=nugget)
        for part in (slice(5), slice(5, None)):
            trend = {"covariates": heights[part], "target_covariates": 1e9 + np.sin(9 * LINE)}
            seen = SEEN[part], values[part]
            target = target.condition(*seen, noise=noise, mean=mean, unknown_mean=True, **trend)
        return jnp.append(target.mean, density)

    found = jax.jit(lambda value: figures(**{**usual, traced: value}))(usual[traced])
    np.testing.assert_allclose(found, figures(**usual), atol=1e-4)
