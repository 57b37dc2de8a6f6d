"""Factors of lattices, panels and posteriors, against dense algebra; and single members."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from tests.helpers import KEY, POINTS, field
from tests.sparse import CUBE, LOOSE, covariance_of, exponential, kriging, plane, worst_entry

GRID = gj.Grid(x=np.arange(8) / 8, y=np.arange(5) / 5)
SEEN, VALUES = POINTS[:4], np.array([1.0, -0.5, 2.0, 0.3])
POSTERIORS = {"Cholesky": gj.Cholesky(), "Vecchia": gj.Vecchia(), "Circulant": gj.Circulant()}


def posterior(length_scale=0.3):
    prior = plane(length_scale, points=GRID, nugget=0.1)
    return prior.condition(SEEN, VALUES, noise=0.05, unknown_mean=True)


def exact(length_scale=0.3):
    joint = exponential(length_scale, points=np.vstack([GRID.points(), SEEN]), nugget=0.1)
    return kriging(joint, 40, VALUES, 0.05, np.ones((44, 1)))


@pytest.mark.parametrize("method", POSTERIORS.values(), ids=POSTERIORS)
def test_a_posterior_is_a_map_from_white_noise(method):
    factor = pickle.loads(pickle.dumps(gj.factor(posterior(), method=method)))
    mean, covariance = exact()
    assert worst_entry(covariance_of(factor), covariance) <= 2 * factor.error.max + 1e-5 < 0.02
    z = np.sin(np.arange(factor.num_normals))
    np.testing.assert_allclose(jax.jit(gj.Factor.transform)(factor, 0 * z), mean, atol=1e-5)

    def total(length_scale):
        return factor.update(posterior(length_scale)).transform(z).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.25)
    assert value == pytest.approx(float(total(0.25)), abs=1e-3)
    assert slope == pytest.approx(float(total(0.255) - total(0.245)) / 0.01, rel=0.01, abs=0.02)
    moved = factor.update(posterior(0.25))
    assert worst_entry(covariance_of(moved), exact(0.25)[1]) <= 2 * moved.error.max + 1e-5 < 0.02


def test_a_padded_lattice_has_no_density_and_says_when_its_padding_is_too_short():
    grid = gj.Grid(x=np.arange(80), y=np.arange(60))
    factor = gj.factor(plane(2.0, points=grid), method=gj.Circulant())
    assert 4800 < factor.num_normals < 3 * 4800
    for refused in (factor.whiten, factor.log_prob):
        with pytest.raises(ValueError, match="no inverse and no density"):
            refused(np.zeros(4800))
    with pytest.raises(ValueError, match="num_normals = "):
        factor.transform(np.zeros(4800))
    z = np.ones(factor.num_normals)
    draw = jax.jit(lambda scale: factor.update(plane(scale, points=grid)).transform(z))
    np.testing.assert_allclose(draw(2.0), factor.transform(z), atol=1e-4)
    with pytest.warns(gj.ConvergenceWarning, match="its padding was fixed"):
        draw(30.0).block_until_ready()
        jax.effects_barrier()
    with pytest.warns(gj.ConvergenceWarning, match="no normals for such a nugget"):
        factor.update(plane(2.0, points=grid, nugget=np.arange(4800.0)))


@pytest.mark.parametrize("nugget", [0.0, 0.3])
def test_a_panel_is_square_unless_it_has_a_nugget(nugget):
    points = np.random.default_rng(0).permutation(gj.Grid(x=POINTS[:8, 0], t=[0, 1, 3]).points())
    kernel = gj.kernels.Exponential(0.5).on(0) * gj.kernels.Exponential(2.0, 3.0).on(1)
    target = gj.Gaussian.from_points(points, kernel, nugget=nugget, mean=1.0)
    factor, dense = gj.factor(target, method=gj.Kronecker()), gj.factor(target)
    assert factor.num_normals == (48 if nugget else 24)
    assert worst_entry(covariance_of(factor), np.asarray(target.dense())) < 1e-5
    if not nugget:
        x = jnp.sin(jnp.arange(24.0))
        assert factor.log_prob(x) == pytest.approx(float(dense.log_prob(x)), rel=1e-4)


MEMBERS = {
    "Cholesky": (field, None),
    "Sweep": (field, gj.Sweep(tol=1e-3, block_size=16)),
    "Coordinate": (field, gj.Coordinate(4000)),
    "Vecchia": (lambda: plane(points=CUBE), LOOSE),
    "Circulant": (posterior, gj.Circulant()),
}


@pytest.mark.parametrize(("build", "method"), MEMBERS.values(), ids=MEMBERS)
def test_members_are_those_of_one_long_call(build, method, tmp_path):
    whole, path = gj.sample(KEY, build(), 8, method=method), tmp_path / "run"
    for named in (method, pickle.loads(pickle.dumps(whole.method))):
        some = gj.sample(KEY, build(), 2, first=5, method=named)
        np.testing.assert_allclose(some, whole.values[5:7], atol=2e-4)
    gj.sample(KEY, build(), 2, first=5, method=method, checkpoint=path)
    with pytest.raises(ValueError, match="its first is different"):
        gj.sample(KEY, build(), 2, method=method, checkpoint=path)


def test_members_can_be_drawn_under_jit():
    method = gj.Sweep(sweeps=2, block_size=16)
    some = jax.jit(lambda key: gj.sample(key, field(), 2, first=5, method=method).values)(KEY)
    np.testing.assert_allclose(
        some, gj.sample(KEY, field(), 8, method=method).values[5:7], atol=2e-4
    )


def test_a_default_that_hangs_on_the_count_warns(monkeypatch):
    offer = gj.Cholesky._offer
    monkeypatch.setattr(gj.Cholesky, "_offer", lambda *x: offer(*x) if x[2].draws < 9 else None)
    with pytest.warns(UserWarning, match="first: the default takes Cholesky"):
        gj.sample(KEY, field(), 2, first=100)
    for first, message in ((-1, "at least 0"), (2**31, "a key has")):
        with pytest.raises(ValueError, match=message):
            gj.sample(KEY, field(), first=first)
