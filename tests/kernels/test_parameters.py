"""`Nugget`, `free` and `fixed`, `Custom` with parameters, and Matérn's series as data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import gaussjax as gj
from gaussjax import kernels
from gaussjax._src.kernels import matern
from tests.helpers import KEY, POINTS


def bessel(nu, r):
    z = np.sqrt(2 * nu) * r
    return np.exp(
        (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(z) + np.log(special.kve(nu, z)) - z
    )


def test_the_series_and_its_slopes_are_right_for_every_nu(dtype):
    r = np.geomspace(1e-3, 30, 200)
    both = jax.jit(jax.vmap(jax.value_and_grad(matern._tabulated, (1, 2)), (None, None, 0)))
    close, near = (2e-6, 1e-4) if dtype == "float32" else (1e-11, 1e-6)
    for nu in [*np.geomspace(0.1, 50, 60), 0.9999, 1.0, 1.414]:
        table = matern.table_for(nu, np.dtype(dtype))
        value, (along_nu, along_square) = both(table, np.asarray(nu, dtype), (r**2).astype(dtype))
        np.testing.assert_allclose(value, bessel(nu, r), atol=close, rtol=0)
        up, down = np.exp([1e-4, -1e-4])
        slope = (bessel(nu * up, r) - bessel(nu * down, r)) / 2e-4
        np.testing.assert_allclose(nu * np.asarray(along_nu), slope, atol=near)
        slope = (bessel(nu, r * up) - bessel(nu, r * down)) / 2e-4
        np.testing.assert_allclose(2 * r**2 * np.asarray(along_square), slope, atol=near)


def test_a_new_nu_compiles_nothing(compilations):
    def draw(nu):
        return gj.sample(KEY, gj.Gaussian.from_points(POINTS, kernels.Matern(nu, 0.1), nugget=0.1))

    draw(0.8), compilations.clear(), draw(1.3)
    assert not compilations


def test_a_nugget_is_shared_at_one_place_so_draws_honour_the_data():
    points = np.vstack([POINTS[:-1], POINTS[:1]])
    target = gj.Gaussian.from_points(points, kernels.Exponential(0.3) + kernels.Nugget(0.5))
    gaps = cdist(points, points)
    np.testing.assert_allclose(target.dense(), np.exp(-gaps / 0.3) + 0.5 * (gaps == 0), atol=1e-6)
    draws = gj.sample(KEY, target.condition(POINTS[:1], [3.0]), 4).values
    np.testing.assert_allclose(np.asarray(draws)[:, [0, -1]], 3, atol=1e-3)


def decay(x, y, length, sizes):
    return sizes[0] * jnp.exp(-jnp.linalg.norm(x - y) / length) + sizes[1]


def test_a_custom_kernel_takes_parameters_and_has_their_slopes():
    def dense(length):
        kernel = kernels.Custom(decay, length=length, sizes=[2.0, 0.5])
        return gj.Gaussian.from_points(POINTS, kernel).dense()

    gaps = cdist(POINTS, POINTS) / 0.3
    value, slope = jax.jvp(dense, (0.3,), (1.0,))
    np.testing.assert_allclose(value, 2 * np.exp(-gaps) + 0.5, rtol=1e-5)
    np.testing.assert_allclose(slope, 2 * np.exp(-gaps) * gaps / 0.3, atol=1e-5)
    kernel = kernels.Custom(decay, length=0.3, sizes=[2.0, 0.5])
    target = pickle.loads(pickle.dumps(gj.Gaussian.from_points(POINTS, kernel)))
    np.testing.assert_allclose(target.dense(), value, rtol=1e-5)
    assert pickle.loads(pickle.dumps(kernel)).length == 0.3
    with pytest.raises(ValueError, match="length must be positive"):
        kernels.Custom(decay, length=-1.0, sizes=[2.0, 0.5])


def test_marks_reach_every_term_and_outlast_pickling():
    plain = kernels.Matern(1.0).on(0) * kernels.Exponential().on(1) + kernels.Matern(2.0)
    marked = pickle.loads(pickle.dumps(plain.free("nu").fixed("variance")))

    def free(kernel):
        leaves = [leaf for leaf, _ in kernel._leaves(2)]
        return [[each.name for each in leaf._parameters if leaf._is_free(each)] for leaf in leaves]

    assert free(marked) == [["nu", "length_scale"], ["length_scale"], ["nu", "length_scale"]]
    assert free(plain) == free(marked.fixed("nu").free("variance"))
    assert free(plain) == [["length_scale", "variance"]] * 3
    with pytest.raises(ValueError, match=r"no parameter 'range'.*length_scale"):
        plain.free("range")
