"""The law of `Vecchia`'s draws, on every kind of target that has points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

import gaussjax as gj
from gaussjax import kernels
from gaussjax._src.backend import engine
from gaussjax._src.roots.sparse.build import RootBuilder
from gaussjax._src.targets import refinement
from tests.helpers import DRAWS, KEY, has_law
from tests.sparse import (
    CUBE,
    FEW,
    LOOSE,
    MANY_SITES,
    PLANE,
    SITES,
    WIDE_PLANE,
    covariance_of,
    exponential,
    kriging,
    plane,
    worst_entry,
)


def test_draws_have_the_law_of_their_factor(dtype):
    target = plane(mean=PLANE[:, 0], nugget=0.1)
    draws = gj.sample(KEY, target, DRAWS, method=FEW)
    covariance = covariance_of(gj.factor(target, method=FEW))
    assert draws.values.dtype == dtype and draws.method == FEW
    assert has_law(draws.values, PLANE[:, 0], covariance)
    assert 0.5 <= draws.error.max / worst_entry(covariance, exponential(nugget=0.1)) <= 1.01


GLOBE = gj.latlon(np.degrees(np.arcsin(2 * PLANE[:, 0] - 1)), 360 * PLANE[:, 1])
REPEATED = np.repeat(PLANE[:100], 3, axis=0)
NUGGETS = np.where(PLANE[:, 0] > 0.5, PLANE[:, 1], 0)
RAMP = np.maximum(PLANE[:, 0] - 0.3, 0)


def ramped(x, y):
    ramp = jnp.maximum(x[0] - 0.3, 0) * jnp.maximum(y[0] - 0.3, 0)
    return ramp * jnp.exp(-jnp.linalg.norm(x - y) / 0.3)


TARGETS = {
    "anisotropy": lambda: (plane([1.0, 0.02]), exponential(np.array([1.0, 0.02]))),
    "sum of products": lambda: (
        gj.Gaussian.from_points(
            PLANE, kernels.Matern(1.5, 0.5) * kernels.Exponential(2.0) + kernels.Exponential(0.1)
        ),
        (sk.Matern(0.5, nu=1.5) * sk.Matern(2.0, nu=0.5) + sk.Matern(0.1, nu=0.5))(PLANE),
    ),
    "custom, with zero variances": lambda: (
        gj.Gaussian.from_points(PLANE, kernels.Custom(ramped)),
        np.outer(RAMP, RAMP) * exponential(variance=1.0),
    ),
    "globe": lambda: (plane(2000.0, points=GLOBE), exponential(2000.0, points=GLOBE)),
    "repeated points": lambda: (plane(points=REPEATED), exponential(points=REPEATED)),
    "one point": lambda: (plane(points=0 * PLANE), exponential(points=0 * PLANE)),
    "nuggets": lambda: (plane(nugget=NUGGETS), exponential(nugget=NUGGETS)),
    "no variance": lambda: (plane(variance=0.0), exponential(variance=0.0)),
}


@pytest.mark.parametrize("build", TARGETS.values(), ids=TARGETS)
def test_every_kind_of_target(build):
    target, truth = build()
    factor = gj.factor(target, method=FEW)
    found = covariance_of(factor)
    worst = worst_entry(found, truth)
    # So few neighbours get some entries quite wrong, but the bulk right.
    assert np.linalg.norm(found - truth) <= 0.1 * np.linalg.norm(truth)
    assert worst / 2 - 1e-5 <= factor.error.max <= worst + 1e-5
    assert np.isfinite([factor.error.local, factor.error.mean, factor.error.wasserstein]).all()


@pytest.mark.parametrize(("dim", "method"), [(1, gj.Vecchia()), (2, FEW), (129, FEW)], ids=str)
def test_sizes_at_the_edge(dim, method):
    draws = gj.sample(KEY, plane(points=PLANE[:dim]), DRAWS, method=method)
    assert has_law(draws.values, 0, exponential(points=PLANE[:dim]))
    assert dim > 1 or draws.error.max < 1e-5


def test_one_neighbour_is_poor_and_says_so():
    factor = gj.factor(plane(), method=gj.Vecchia(neighbors=1))
    worst = worst_entry(covariance_of(factor), exponential())
    assert 0.2 < worst / 2 <= factor.error.max <= 1.001 * worst


def test_a_smooth_field_has_no_grain():
    times = np.linspace(0, 1, SITES)
    target = gj.Gaussian.from_points(times, kernels.Matern(2.5, 0.5))
    draws = gj.sample(KEY, target, DRAWS, method=FEW)
    bends = np.diff(np.eye(SITES), 2, axis=0)
    expected = np.diag(bends @ sk.Matern(0.5, nu=2.5)(times[:, None]) @ bends.T)
    found = np.mean(np.diff(np.asarray(draws, np.float64), 2) ** 2, axis=0)
    assert draws.values.dtype == np.float32 and draws.precision == np.float64
    np.testing.assert_allclose(found, expected, rtol=5 * np.sqrt(2 / DRAWS))


def test_a_tolerance_is_met_by_adding_neighbours():
    factor = gj.factor(plane(points=CUBE), method=LOOSE)
    assert factor.method.neighbors > 128 and len(factor.error._history) == 1  # by its misfits
    assert max(factor.error.max, factor.error.local) <= LOOSE.tol
    truth = exponential(points=CUBE)
    assert worst_entry(covariance_of(factor, MANY_SITES), truth) <= 2 * factor.error.max + 1e-5


def test_a_tolerance_under_rounding_warns():
    with pytest.warns(gj.ConvergenceWarning, match="below what float32 can deliver"):
        gj.sample(KEY, plane(points=PLANE[:1]), DRAWS, method=gj.Vecchia(tol=1e-9))


@pytest.mark.parametrize("method", [gj.Vecchia(), FEW], ids=repr)
def test_a_few_observations(method):
    seen, values = WIDE_PLANE[-5:], np.arange(5.0)
    target = plane().condition(seen, values, noise=0.1)
    mean, covariance = kriging(exponential(points=np.vstack([PLANE, seen])), SITES, values, 0.1)
    draws = gj.sample(KEY, target, DRAWS, method=method)
    centred = np.asarray(draws, np.float64) - mean
    assert np.abs(centred.mean(0) / centred.std(0)).max() < 5 / np.sqrt(DRAWS)
    worst = worst_entry(centred.T @ centred / DRAWS, covariance)
    assert abs(worst - draws.error.max) < 5 * np.sqrt(2 / DRAWS) and draws.error.max < 0.3


def test_exact_observations_are_honoured():
    draws = gj.sample(KEY, plane().condition(PLANE[:5], np.arange(5.0)), 6, method=FEW)
    np.testing.assert_allclose(draws.values[:, :5], np.tile(np.arange(5.0), (6, 1)), atol=1e-3)


@pytest.mark.parametrize("method", [FEW, gj.Vecchia()], ids=repr)
def test_an_invalid_covariance_raises(method):
    box = kernels.Custom(lambda x, y: jnp.where(jnp.linalg.norm(x - y) < 0.3, 1.0, 0.0))
    assert np.linalg.eigvalsh(1.0 * (cdist(PLANE, PLANE) < 0.3))[0] < -1
    with pytest.raises(ValueError, match="not positive semi-definite"):
        gj.sample(KEY, gj.Gaussian.from_points(PLANE, box), method=method)


def test_room_is_left_for_measuring_the_error(monkeypatch):
    monkeypatch.setattr(refinement, "_PRIOR_AUDIT_BYTES", 10**12)
    with pytest.raises(MemoryError, match="factor needs"):
        gj.sample(KEY, plane(), method=gj.Vecchia())
    assert gj.sample(KEY, plane(), method=FEW).method == FEW


def test_neighbours_stop_growing_while_the_error_can_still_be_measured(monkeypatch):
    monkeypatch.setattr(refinement, "first_neighbours", lambda _: 4)
    monkeypatch.setattr(refinement, "_PRIOR_AUDIT_BYTES", 10**5)
    # The first attempt is let through. Later ones have room for a factor, but for nothing more.
    judge = refinement.Refiner._judge

    def with_little_room(*given):
        monkeypatch.setattr(engine, "free_memory", lambda *_: 10**5 * len(PLANE))
        return judge(*given)

    monkeypatch.setattr(refinement.Refiner, "_judge", with_little_room)
    with pytest.warns(gj.ConvergenceWarning, match="as memory allows"):
        draws = gj.sample(KEY, plane(), method=gj.Vecchia())
    assert len(draws.error._history) == 1


def test_a_factor_that_cannot_fit_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(engine, "free_memory", lambda *_: 10_000)
    monkeypatch.setattr(RootBuilder, "run", None)
    for call in (jax.tree_util.Partial(gj.sample, KEY), gj.factor):
        with pytest.raises(MemoryError, match=r"factor needs .* GB.*Sweep\(\)"):
            call(plane(), method=FEW)
    with pytest.raises(MemoryError, match="factor needs"):
        jax.jit(lambda scale: gj.sample(KEY, plane(scale), method=FEW).values)(0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be positive"),
        ({"neighbors": 0}, "neighbors must be at least 1"),
        ({"neighbors": 2.5}, "neighbors must be a whole number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gj.Vecchia(**options)
