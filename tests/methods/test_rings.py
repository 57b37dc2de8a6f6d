"""Circles of latitude, whose draws have the kernel's covariance at the seam and the poles."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gaussjax as gj
from gaussjax._src.targets import factor_roots
from tests.helpers import KEY
from tests.sparse import covariance_of, kriging, worst_entry

GLOBE = gj.Grid(lat=np.linspace(90, -90, 13), lon=np.arange(0, 360, 20))
KERNEL = gj.kernels.Matern(1.5, 3000.0, 2.0)
RNG = np.random.default_rng(0)
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(13)[0]))
LAYOUTS = {
    "global": gj.latlon(GLOBE),
    "masked and shuffled": RNG.permutation(gj.latlon(GLOBE))[:150].astype(np.float32),
    "over the date line": gj.latlon(gj.Grid(longitude=np.arange(95, 260, 20), latitude=GAUSSIAN)),
    "an odd count": gj.latlon(gj.Grid(lat=GAUSSIAN, lon=np.arange(0, 360, 24))),
}


def matern(points):
    z = 3**0.5 * cdist(points, points) / 3000
    return 2 * (1 + z) * np.exp(-z)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_covariance_is_exact(name):
    factor = gj.factor(gj.Gaussian.from_points(LAYOUTS[name], KERNEL), method=gj.Circulant())
    assert worst_entry(covariance_of(factor), matern(LAYOUTS[name])) < 1e-5
    assert factor.error.max < 1e-5
    if name == "an odd count":
        x, matrix = np.cos(np.arange(195.0)), matern(LAYOUTS[name])
        density = x @ np.linalg.solve(matrix, x) + np.linalg.slogdet(2 * np.pi * matrix)[1]
        assert factor.log_prob(x) == pytest.approx(-density / 2, rel=1e-3)


def test_blocks_of_circles_report_the_error_that_they_have(monkeypatch):
    monkeypatch.setattr(factor_roots, "_DENSE_RINGS", 0)
    monkeypatch.setattr(factor_roots, "_RINGS_A_BLOCK", 2)
    target = gj.Gaussian.from_points(LAYOUTS["global"], KERNEL)
    factor = gj.factor(target, method=gj.Circulant(tol=1.0))
    true = worst_entry(covariance_of(factor), matern(LAYOUTS["global"]))
    assert 1e-4 < true / 2 < factor.error.max < 1.01 * true
    assert gj.factor(target, method=gj.Circulant()).error.max < 1e-3


def test_observations_may_lie_anywhere():
    seen = gj.latlon([89.0, 0.0, -33.0, -33.5], [11.0, 20.0, 359.0, 0.5])
    prior = gj.Gaussian.from_points(LAYOUTS["global"], KERNEL)
    factor = gj.factor(prior.condition(seen, np.arange(4.0), noise=0.01), method=gj.Circulant())
    joint = matern(np.vstack([LAYOUTS["global"], seen]))
    mean, covariance = kriging(joint, 234, np.arange(4.0), 0.01)
    assert worst_entry(covariance_of(factor), covariance) < 0.01
    np.testing.assert_allclose(factor.transform(np.zeros(factor.num_normals)), mean, atol=1e-5)


def test_days_are_a_factor_of_their_own():
    points = gj.latlon(gj.Grid(day=[0, 1], **GLOBE.axes))
    kernel = KERNEL.on(0, 1, 2) * gj.kernels.Exponential(2.0).on(3)
    factor = gj.factor(gj.Gaussian.from_points(points, kernel), method=gj.Circulant())
    days = np.exp(-cdist(points[:, 3:], points[:, 3:]) / 2)
    assert worst_entry(covariance_of(factor), matern(points[:, :3]) * days) < 1e-5


def test_the_default_finds_them_and_resumes(tmp_path):
    grid = gj.Grid(lat=np.arange(-90, 91, 2), lon=np.arange(0, 360, 2))
    target = gj.Gaussian.from_points(gj.latlon(grid), KERNEL)
    draws = gj.sample(KEY, target, 4, checkpoint=tmp_path / "run")
    assert draws.method == gj.Circulant() and draws.error.max < 1e-5
    assert not np.ptp(grid.label(draws).sel(lat=90).values, axis=1).any()
    np.testing.assert_array_equal(gj.sample(KEY, target, 4, checkpoint=tmp_path / "run"), draws)


def test_a_grid_must_name_its_angles():
    with pytest.raises(ValueError, match="Name one lat or latitude"):
        gj.latlon(gj.Grid(x=[0, 1], y=[0, 1]))
    with pytest.raises(ValueError, match="lon: give latitudes and longitudes"):
        gj.latlon([0.0])
