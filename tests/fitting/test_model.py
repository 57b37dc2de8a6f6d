"""What can be fitted, and how sure the fit is, against dense algebra and SciPy's optimiser."""

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import gaussjax as gj
from benchmarks import fitting, simulated_fits
from benchmarks.simulated_fits import dense_likelihood, draw
from gaussjax import kernels
from tests.fitting.test_fit import ALTITUDE, POINTS, VALUES, dense_best, matern, noisy_matern

EYE, DISTANCES = np.eye(250), cdist(POINTS, POINTS)


def hessian(f, x, step=1e-3):
    steps = step * np.diag(x)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    sums = [[sum(s * t * f(x + s * a + t * b) for s, t in signs) for a in steps] for b in steps]
    return np.array(sums) / np.outer(x, x) / 4 / step**2


def test_standard_errors_and_aic():
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5), covariates={"altitude": ALTITUDE[:, 0]})
    best = np.array([fit.kernel.length_scale, fit.kernel.variance, fit.nugget])
    curvature = hessian(lambda x: -dense_likelihood(noisy_matern(*x), VALUES, ALTITUDE)[0], best)
    found = [fit.stderr[name] for name in ("length_scale", "variance", "nugget")]
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(curvature)) ** 0.5, rtol=0.01)
    basis = np.column_stack([np.ones(250), ALTITUDE])
    spread = np.linalg.inv(basis.T @ np.linalg.solve(noisy_matern(*best), basis))
    found = [fit.stderr["constant"], fit.stderr["altitude"]]
    np.testing.assert_allclose(found, np.diag(spread) ** 0.5, rtol=1e-3)
    assert fit.aic == pytest.approx(10 - 2 * fit.log_likelihood)
    assert f"{fit.aic:,.2f}" in repr(fit)


@pytest.mark.slow
def test_intervals_cover():
    for name, share in fitting.cover(repeats=100).items():
        assert 0.88 <= share <= 0.99, name  # 95 %, less three standard errors


def test_reml_is_the_likelihood_of_the_contrasts():
    covariates = np.column_stack([POINTS, ALTITUDE])
    contrasts = np.linalg.svd(np.column_stack([np.ones(250), covariates]))[0][:, 4:]

    def loss(logs):
        matrix, rest = contrasts.T @ noisy_matern(*np.exp(logs)) @ contrasts, VALUES @ contrasts
        return (np.linalg.slogdet(2 * np.pi * matrix)[1] + rest @ np.linalg.solve(matrix, rest)) / 2

    best = scipy.optimize.minimize(loss, np.log([0.2, 4, 0.1]), method="L-BFGS-B")
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5), covariates=covariates, restricted=True)
    found = [fit.kernel.length_scale, fit.kernel.variance, fit.nugget]
    np.testing.assert_allclose(found, np.exp(best.x), rtol=5e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


def test_noise_is_beside_the_nugget_and_not_in_the_draws():
    noise = np.linspace(0, 0.08, 250)
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5), noise=noise)
    best, top = dense_best(lambda *x: noisy_matern(*x) + np.diag(noise), [0.2, 4, 0.1], VALUES)
    assert fit.log_likelihood == pytest.approx(top, abs=1e-4)
    assert fit.nugget == pytest.approx(best[2], 5e-3)
    prior = gj.Gaussian.from_points(POINTS[:9] + 0.01, fit.kernel)
    true = prior.condition(POINTS, VALUES, noise=noise + fit.nugget, unknown_mean=True)
    for nugget in (True, False):
        field = fit.posterior(POINTS[:9] + 0.01, nugget=nugget)
        np.testing.assert_allclose(field.mean, true.mean, rtol=1e-5)
        np.testing.assert_allclose(field.variance, true.variance + nugget * fit.nugget, rtol=1e-4)


def test_a_nugget_term_makes_draws_honour_the_data():
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5) + kernels.Nugget())
    plain = gj.fit(POINTS, VALUES, kernels.Matern(1.5))
    assert fit.aic == pytest.approx(plain.aic, abs=1e-4)
    draws = gj.sample(jax.random.key(0), fit.posterior(POINTS[:9]), 2).values
    np.testing.assert_allclose(draws, [VALUES[:9]] * 2, atol=0.01)
    smooth, true = (each.posterior(POINTS[:9], nugget=False) for each in (fit, plain))
    np.testing.assert_allclose(smooth.variance, true.variance, rtol=5e-3)


SHAPES = {
    "nu": (kernels.Matern(2.5), lambda nu, r: simulated_fits.matern(nu, r)),
    "power": (kernels.PoweredExponential(0.5), lambda power, r: np.exp(-(r ** min(power, 2)))),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_is_fitted_if_it_is_free(name):
    kernel, formula = SHAPES[name]

    def matrix(shape, length, variance, nugget):
        return variance * formula(shape, DISTANCES[:120, :120] / length) + nugget * np.eye(120)

    values = draw(matrix(1.2, 0.3, 1, 0.02), 1)
    best, top = dense_best(matrix, [1.2, 0.3, 1, 0.02], values)
    fit = gj.fit(POINTS[:120], values, kernel.free(name))
    assert fit.log_likelihood == pytest.approx(top, abs=1e-3)
    assert abs(getattr(fit.kernel, name) - best[0]) < fit.stderr[name] / 20


def test_what_is_fixed_is_held():
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5, 0.5).fixed("length_scale"))
    top = dense_best(lambda *x: noisy_matern(0.5, *x), [4, 0.1], VALUES)[1]
    assert (fit.kernel.length_scale, fit.log_likelihood) == (0.5, pytest.approx(top, abs=1e-4))
    assert "length_scale" not in fit.stderr
    held = kernels.Matern(1.5, 0.5, 3.0).fixed("length_scale", "variance")
    true = dense_likelihood(noisy_matern(0.5, 3, 0.2), VALUES)[0]
    assert gj.fit(POINTS, VALUES, held, nugget=0.2).log_likelihood == pytest.approx(true)


@pytest.mark.slow
def test_a_rotation_in_three_dimensions():
    points = np.random.default_rng(0).random((350, 3))
    axes = Rotation.from_euler("zyx", [0.9, -0.6, 0.4]).as_matrix()
    matrix = matern(points @ axes, np.array([1.2, 0.4, 0.12])) + 0.01 * np.eye(350)
    fit = gj.fit(points, draw(matrix, 1), kernels.Matern(1.5, [1, 1, 1]).free("rotation"))
    assert fit.log_likelihood > dense_likelihood(matrix, draw(matrix, 1))[0]
    found = fit.kernel.rotation[:, np.argsort(-fit.kernel.length_scale)]
    assert np.abs(np.sum(found * axes, axis=0)).min() > 0.98


def test_the_printed_kernel_can_be_pasted_back():
    fit = gj.fit(1000 * POINTS, VALUES, kernels.Matern(1.5, [1, 1]))
    pasted = eval(repr(fit).splitlines()[1].removeprefix("  kernel").strip(), vars(kernels))
    np.testing.assert_allclose(pasted.length_scale, fit.kernel.length_scale, rtol=1e-3)
    assert "e+" not in repr(fit)
