import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import xarray as xr
from scipy import special

import gaussjax as gj
from benchmarks.simulated_fits import dense_likelihood
from gaussjax import kernels
from gaussjax._src.fitting import warps
from tests.fitting.test_fit import POINTS, VALUES, noisy_matern

SKEWED = 300 * scipy.special.inv_boxcox((VALUES - 20) / 3, 0.3)


def fitted(warp, values=SKEWED):
    return gj.fit(POINTS, values, kernels.Matern(1.5), warp=warp)


def test_log_is_a_fit_to_the_logs_with_the_jacobian():
    fit, plain = fitted("log"), fitted(None, np.log(SKEWED))
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood - np.log(SKEWED).sum())
    np.testing.assert_allclose(*(x.posterior(POINTS[:9] / 2).mean for x in (fit, plain)), rtol=1e-5)
    assert plain.warp is None


def test_box_cox_fits_its_exponent():
    def loss(x):
        warped = scipy.special.boxcox(SKEWED / 300, x[0])
        jacobian = (x[0] - 1) * np.log(SKEWED / 300).sum() - 250 * np.log(300)
        return -dense_likelihood(noisy_matern(*np.exp(x[1:])), warped)[0] - jacobian

    best = scipy.optimize.minimize(loss, [0.3, *np.log([0.2, 0.4, 0.01])], method="L-BFGS-B")
    fit = fitted("box-cox")
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert fit.warp.exponent == pytest.approx(best.x[0], abs=2e-3)
    assert abs(fit.warp.exponent - 0.3) < 3 * fit.stderr["exponent"] < 0.4
    assert fit.warp.inverse(-1e3) == 0


def test_normal_scores_share_ties_and_reach_past_the_data():
    values = np.maximum(SKEWED.round(-1) - 150, 0)
    warp = fitted("normal-score", values).warp
    true = scipy.stats.norm.ppf((scipy.stats.rankdata(values) - 0.5) / 250)
    np.testing.assert_allclose(warp.forward(values), true, atol=1e-12)
    back = warp.inverse(np.linspace(-9, 9, 99))
    assert back.min() == 0
    assert back.max() > 1.2 * values.max()
    assert (np.diff(back[back > 0]) > 0).all()


@pytest.mark.parametrize("name", ["log", "box-cox", "normal-score"])
def test_a_warp_works_in_jax_and_is_stored_by_public_names(name):
    fit = fitted(name)
    data = pickle.dumps([fit.warp, fit, fit.cross_validate()])
    assert b"gaussjax._" not in data
    warp, again, checked = pickle.loads(data)
    assert (repr(again), repr(checked)) == (repr(fit), repr(fit.cross_validate()))
    values = jnp.geomspace(SKEWED.min() / 2, SKEWED.max() * 2, 50)
    back, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: warp.inverse(warp.forward(x)))))(
        values
    )
    np.testing.assert_allclose(back, values, rtol=1e-4)
    np.testing.assert_allclose(slopes, 1, rtol=1e-2)


@pytest.mark.parametrize("exponent", [-2.0, -1.0, -0.2, -1e-9])
def test_a_negative_exponent_has_no_end(exponent):
    warp, warped = warps.BoxCox(exponent, 1.3, top=5.0), np.linspace(-3, 3, 61)
    values, data = warp.inverse(warped), np.linspace(0.1, 5, 9)
    np.testing.assert_allclose(warp.forward(data), special.boxcox(data / 1.3, exponent))
    np.testing.assert_allclose(warp.forward(values), warped, atol=1e-9)
    assert values.max() < 300 and (np.diff(values) > 0).all()
    assert np.isfinite(jax.vmap(jax.grad(warp.inverse))(warped.astype("f4"))).all()


def test_normal_scores_keep_each_share_of_ties():
    rng = np.random.default_rng(0)
    values = np.r_[np.zeros(600), rng.uniform(0, 9, 300), np.full(100, 9.0)]
    warp, normals = warps.NormalScores.of(values), special.ndtri((np.arange(10_000) + 0.5) / 1e4)
    found = warp.inverse(normals)
    np.testing.assert_allclose([np.mean(found == 0), np.mean(found == 9)], [0.6, 0.1], atol=2e-3)
    between = np.r_[values, np.linspace(0, 10, 99)]
    np.testing.assert_allclose(warp.inverse(warp.forward(between)), between, atol=1e-9)
    assert warp.forward(0.0) == pytest.approx(special.ndtri(0.3))


@pytest.mark.parametrize("name", ["log", "box-cox", "normal-score"])
def test_gaps_stay_gaps(name):
    warp, given = (
        warps.warp_for(name, np.arange(1.0, 9), np.zeros(8, bool)),
        np.array([1.0, -99, 2, 3]),
    )
    for way in (warp.forward, warp.inverse):
        masked = way(np.ma.masked_equal(given, -99))
        assert masked.mask.tolist() == [False, True, False, False]
        declared = way(xr.DataArray(given, attrs={"_FillValue": -99}))
        np.testing.assert_array_equal(declared, masked.filled(np.nan))
