import numpy as np
import pytest

import gaussjax as gj
from benchmarks.simulated_fits import draw
from gaussjax import kernels
from tests.fitting.test_fit import POINTS, VALUES, matern

NOISE = np.random.default_rng(4).normal(size=250)


def test_copies_are_dropped_and_counted():
    rows = np.r_[:250, :30]
    with pytest.warns(UserWarning, match="30 of the 280 rows are exact copies"):
        fit = gj.fit(POINTS[rows], VALUES[rows], kernels.Matern(1.5))
    plain = gj.fit(POINTS, VALUES, kernels.Matern(1.5))
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    np.testing.assert_allclose(fit.cross_validate().mean, plain.cross_validate().mean[rows])


def test_a_nugget_of_zero_is_an_ordinary_result():
    values = np.sin(5 * POINTS).sum(1)
    fit = gj.fit(POINTS, values, kernels.Matern(1.5))
    assert fit.nugget < 1e-7
    assert np.isnan(fit.stderr["nugget"])
    assert "at its limit" in repr(fit)
    np.testing.assert_allclose(fit.posterior(POINTS[:9]).mean, values[:9], atol=1e-3)


@pytest.mark.parametrize(
    ("values", "kernel", "advice"),
    [
        (np.sin(9 * POINTS[:, 0]) + 0.1 * NOISE, kernels.Matern(1.5, [1, 1]), "1 ran.*axis out"),
        (np.random.default_rng(3).normal(size=250), kernels.Matern(1.5), "no correlation"),
        (np.sin(5 * POINTS).sum(1) + NOISE / 99, kernels.Matern(1.5).free("nu"), "use Squared"),
    ],
)
def test_a_limit_gets_one_piece_of_advice(values, kernel, advice):
    with pytest.warns(gj.ConvergenceWarning, match=advice) as caught:
        gj.fit(POINTS, values, kernel)
    assert len(caught) == 1
    assert ". And " not in str(caught[0].message)


def test_too_much_noise_is_not_blamed_on_the_points():
    with pytest.warns(gj.ConvergenceWarning, match="more than the values' whole variance"):
        gj.fit(POINTS, VALUES, kernels.Matern(1.5), noise=1e4)


def test_an_axis_that_does_not_vary_is_left_open():
    fit = gj.fit(POINTS * [1, 0], np.sin(9 * POINTS[:, 0]) + NOISE / 9, kernels.Matern(1.5, [1, 1]))
    assert np.isnan(fit.stderr["length_scale"]).tolist() == [False, True]
    assert "the data leave it open" in repr(fit)


def test_variables_of_unlike_size_are_told_the_cure_and_it_works():
    numbers = np.arange(250) % 2
    points, sizes = np.column_stack([POINTS, numbers]), np.array([1, 100])[numbers]
    values = sizes * draw(matern(POINTS, 0.2) * (0.7 + 0.3 * (sizes == sizes[:, None])))
    values += sizes * 0.3 * NOISE
    each = kernels.Coregional(np.eye(2)).on(2)
    kernel = kernels.Matern(1.5).on(0, 1) * each
    with pytest.warns(UserWarning, match=r"Nugget\(\) \* Coregional\(np.eye\(2\)\).on\(2\)"):
        shared = gj.fit(points, values, kernel)
    own = gj.fit(points, values, kernel + kernels.Nugget() * each)
    assert own.aic < shared.aic - 10
    nuggets = np.diag(own.kernel.right.right.kernel.matrix)
    np.testing.assert_allclose(nuggets, [0.09, 900], rtol=0.6)


def test_two_variances_in_a_product_are_fitted_as_one():
    fit = gj.fit(POINTS, VALUES, 2.0 * kernels.Matern(1.5, variance=7.0))
    plain = gj.fit(POINTS, VALUES, kernels.Matern(1.5))
    assert fit.aic == pytest.approx(plain.aic, abs=1e-4)
    assert set(fit.stderr) == set(plain.stderr)
    product = fit.kernel.left.variance * fit.kernel.right.variance
    assert product == pytest.approx(plain.kernel.variance, 2e-3)


@pytest.mark.filterwarnings("ignore::gaussjax.ConvergenceWarning")
@pytest.mark.parametrize("ratio", [50, 98])
def test_a_free_nu_climbs_as_high_as_one_held_at_its_limit(ratio):
    values = np.sin(5 * POINTS).sum(1) + NOISE / ratio
    free, held = (
        gj.fit(POINTS, values, x) for x in (kernels.Matern().free("nu"), kernels.Matern(50))
    )
    assert free.log_likelihood == pytest.approx(held.log_likelihood, abs=0.02)
