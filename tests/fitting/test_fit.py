import io
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import gaussjax as gj
from benchmarks.models import uniform_points
from benchmarks.simulated_fits import dense_likelihood, draw
from gaussjax import kernels
from gaussjax._src.fitting import descent
from gaussjax._src.runs import progress

POINTS = uniform_points(250)
ALTITUDE = 350_000 + 1000 * np.sin(7 * POINTS[:, :1]) + 300 * uniform_points(250, 1, seed=3)


def matern(points, length, variance=1.0, others=None):
    z = np.sqrt(3) * cdist(points / length, (points if others is None else others) / length)
    return variance * (1 + z) * np.exp(-z)


VALUES = 20 + draw(matern(POINTS, 0.2, 4.0) + 0.1 * np.eye(250))


def dense_best(matrix_of, start, values, covariates=None):
    def loss(logs):
        return -dense_likelihood(matrix_of(*np.exp(logs)), values, covariates)[0]

    found = scipy.optimize.minimize(loss, np.log(start), method="L-BFGS-B")
    return np.exp(found.x), -found.fun


def noisy_matern(length, variance, nugget):
    return matern(POINTS, length, variance) + nugget * np.eye(250)


@pytest.mark.parametrize(("length", "variance"), [(0.2, 4), (20, 0.04), (0.002, 400)])
def test_it_finds_the_dense_maximum_from_a_start_100_times_off(length, variance):
    best, likelihood = dense_best(noisy_matern, [0.2, 4, 0.1], VALUES)
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5, length, variance))
    found = [fit.kernel.length_scale, fit.kernel.variance, fit.nugget]
    np.testing.assert_allclose(found, best, rtol=2e-3)
    assert fit.log_likelihood == pytest.approx(likelihood, abs=1e-4)
    assert fit.kernel.nu == 1.5


def test_it_agrees_with_scikit_learn(dtype):
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5, [1.0, 0.003]))
    theirs = 1.0 * sk.Matern([0.3, 0.3], nu=1.5) + sk.WhiteKernel(0.1)
    theirs = GaussianProcessRegressor(theirs, alpha=0).fit(POINTS, VALUES - fit.coefficients[0])
    ours = [fit.kernel.variance, *fit.kernel.length_scale, fit.nugget]
    np.testing.assert_allclose(ours, np.exp(theirs.kernel_.theta), rtol=2e-3)
    assert fit.log_likelihood == pytest.approx(theirs.log_marginal_likelihood_value_, abs=1e-4)


def test_a_trend_in_raw_units_and_its_posterior():
    frame = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "altitude": ALTITUDE[:, 0]})
    values = VALUES - 0.006 * ALTITUDE[:, 0]
    fit = gj.fit(frame[["x", "y"]], values, kernels.Matern(1.5), covariates=frame[["altitude"]])
    matrix = noisy_matern(fit.kernel.length_scale, fit.kernel.variance, fit.nugget)
    likelihood, coefficients = dense_likelihood(matrix, values, ALTITUDE)
    assert fit.log_likelihood == pytest.approx(likelihood, abs=1e-5)
    np.testing.assert_allclose(fit.coefficients, coefficients, rtol=1e-5)
    assert "covariate altitude" in repr(fit)
    assert len(str(fit).splitlines()) < 11

    new = frame[:20] + np.array([0.01, 0.02, 2000])
    field = pickle.loads(pickle.dumps(fit)).posterior(new[["y", "x"]], covariates=new[["altitude"]])
    cross = matern(POINTS, fit.kernel.length_scale, fit.kernel.variance, new[["x", "y"]].to_numpy())
    basis, wanted = (np.column_stack([np.ones(len(x)), x.altitude - 350_000]) for x in (frame, new))
    sides = np.vstack([cross, wanted.T])
    weights = np.linalg.solve(np.block([[matrix, basis], [basis.T, np.zeros((2, 2))]]), sides)
    np.testing.assert_allclose(field.mean, values @ weights[:250], rtol=1e-6)
    prior = fit.kernel.variance + fit.nugget
    np.testing.assert_allclose(field.variance, prior - (weights * sides).sum(0), rtol=1e-4)
    with pytest.raises(ValueError, match="covariates: the fit has 1"):
        fit.posterior(new[["x", "y"]])


@pytest.mark.parametrize("nugget", [0.3, np.linspace(0.05, 0.4, 250)], ids=["one", "by row"])
def test_a_given_nugget_is_held(nugget):
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5, 10.0), nugget=nugget)
    best, likelihood = dense_best(lambda *free: noisy_matern(*free, nugget), [0.2, 4], VALUES)
    np.testing.assert_array_equal(fit.nugget, nugget)
    np.testing.assert_allclose([fit.kernel.length_scale, fit.kernel.variance], best, rtol=2e-3)
    assert fit.log_likelihood == pytest.approx(likelihood, abs=1e-4)


def test_sums_and_products_with_a_period_held():
    time = 2_458_000 + 12 * uniform_points(250, 1)
    lags = np.abs(time - time.T)

    def matrix(season, decay, detail, weather, variance, nugget):
        cycle = season * np.exp(-2 * np.sin(np.pi * lags) ** 2 / detail**2 - lags**2 / 2 / decay**2)
        return cycle + variance * np.exp(-lags / weather) + nugget * np.eye(250)

    truth = [4, 5, 1, 0.5, 1, 0.1]
    values = draw(matrix(*truth))
    start = kernels.Periodic(1.0) * kernels.SquaredExponential(50.0) + kernels.Exponential(0.1)
    fit = gj.fit(time, values, start)
    assert fit.log_likelihood == pytest.approx(dense_best(matrix, truth, values)[1], abs=1e-3)
    assert fit.kernel.left.left.period == 1


def test_a_coregional_matrix_is_fitted_and_stays_valid():
    numbers = np.arange(250) % 2

    def matrix(length, first, second, angle, nugget):
        shared = np.cos(angle) * np.sqrt(first * second)
        between = np.array([[first, shared], [shared, second]])[np.ix_(numbers, numbers)]
        return between * matern(POINTS, length) + nugget * np.eye(250)

    truth = [0.3, 1, 9, 2.5, 0.05]
    values, start = (
        draw(matrix(*truth)),
        kernels.Matern(1.5).on(0, 1) * kernels.Coregional(np.eye(2)).on(2),
    )
    fit = gj.fit(np.column_stack([POINTS, numbers]), values, start)
    assert fit.log_likelihood == pytest.approx(dense_best(matrix, truth, values)[1], abs=1e-3)
    fitted = fit.kernel.right.kernel.matrix
    assert fitted[0, 1] < 0 < np.linalg.eigvalsh(fitted)[0]


def test_a_custom_kernel_gets_a_multiple():
    shape = kernels.Custom(lambda a, b: jnp.exp(-jnp.abs(a - b).sum() / 0.5))
    fit = gj.fit(POINTS, VALUES, 1.0 * shape, nugget=0.1)
    unit = np.exp(-cdist(POINTS, POINTS, "cityblock") / 0.5)
    best = dense_best(lambda variance: variance * unit + 0.1 * np.eye(250), [1], VALUES)[1]
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)


def test_no_convergence_warns(monkeypatch):
    monkeypatch.setattr(descent, "_MOST_STEPS", 0)
    with pytest.warns(gj.ConvergenceWarning, match="did not converge"):
        gj.fit(POINTS, VALUES, kernels.Matern(1.5))


def test_it_shows_progress(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    gj.fit(POINTS, VALUES, kernels.Matern(1.5))
    assert "log-likelihood" in sys.stderr.getvalue()


def fit_with(points=POINTS, values=VALUES, **options):
    return gj.fit(points, values, kernels.Matern(1.5), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: fit_with(values=np.where(np.arange(250) % 50, VALUES, np.nan)),
            r"values.*5 in all.*Drop",
        ),
        (lambda: fit_with(values=VALUES[:-1]), "values has shape"),
        (lambda: fit_with(values=np.ones(250)), "values are constant"),
        (lambda: fit_with(POINTS[:1], VALUES[:1]), "nothing to fit"),
        (
            lambda: fit_with(covariates=np.hstack([ALTITUDE, ALTITUDE / 3])),
            "column 1 is collinear with column 0",
        ),
        (lambda: fit_with(POINTS.round(1), nugget=0), "same point but differ"),
        (lambda: fit_with(noise=-1), "noise.*negative"),
        (lambda: fit_with(warp="sqrt"), "warp must be"),
        (lambda: fit_with(values=np.arange(250) - 6, warp="log"), "7 of 250 are zero or negative"),
        (lambda: gj.fit(POINTS, VALUES, kernels.Matern(1.5).free("rotation")), "one length_scale"),
        (lambda: gj.fit(POINTS, VALUES, "matern"), "kernel must be"),
        (lambda: jax.jit(lambda values: fit_with(values=values))(VALUES), "under jit"),
    ],
)
def test_bad_data_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
