import numpy as np
import pytest

import gaussjax as gj
from benchmarks import exact, models
from gaussjax._src.backend import precision
from tests.helpers import KEY, POINTS, has_law


@pytest.mark.slow
def test_a_long_run_on_a_singular_covariance_stays_right():
    target = gj.Gaussian.from_points(POINTS, gj.kernels.SquaredExponential(3.0))
    draws = gj.sample(KEY, target, 500, method=gj.Sweep(sweeps=1000, block_size=16))
    assert has_law(draws.values, 0, target.dense())


def test_the_ridge_follows_the_densest_crowd_and_not_the_size(monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda: False)  # it shows in float32

    def ridge(points, kernel):
        return float(exact.sweep_chains(KEY, gj.Gaussian.from_points(points, kernel)).system.ridge)

    points, short = models.uniform_points(400_000), gj.kernels.Wendland(0.01)
    assert ridge(points, short) < 1.1e-4
    per_root = 4 * np.finfo(np.float32).eps
    assert ridge(points, gj.kernels.Wendland(1e3)) == pytest.approx(per_root * 400_000**0.5, 0.01)
    points[-100_000:] *= 1e-5
    assert ridge(points, short) == pytest.approx(per_root * 100_000**0.5, 0.01)


@pytest.mark.slow
def test_one_huge_block_of_a_nearly_constant_kernel():
    field = gj.Gaussian.from_points(np.linspace(0, 1, 4000), gj.kernels.SquaredExponential(5.0))
    target = gj.Gaussian.from_matrix(field.dense())
    with pytest.warns(gj.ConvergenceWarning, match="covariances were rounded"):
        draws = gj.sample(KEY, target, 200, method=gj.Sweep(sweeps=1, block_size=4096))
    assert has_law(draws.values[:, ::400], 0, target.dense()[::400, ::400])
