"""Cross-validation, against leaving rows out one fold at a time in dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import gaussjax as gj
from benchmarks.simulated_fits import draw
from gaussjax import kernels
from gaussjax._src.fitting import validation
from tests.fitting.test_fit import POINTS, VALUES, matern


def by_brute_force(fit, points, values, folds, noise=0.0, wanted=None):
    """For a trend in the first coordinate."""
    matrix = matern(points, fit.kernel.length_scale, fit.kernel.variance)
    matrix += np.eye(len(points)) * (fit.nugget + noise)
    basis = np.column_stack([np.ones(len(points)), points[:, 0]])
    whole = np.block([[matrix, basis], [basis.T, np.zeros((2, 2))]])
    mean, variance = np.full((2, len(points)), np.nan)
    for fold in np.unique(folds) if wanted is None else wanted:
        out = np.flatnonzero(folds == fold)
        rest = np.setdiff1d(np.arange(len(whole)), out)
        weights = np.linalg.solve(whole[np.ix_(rest, rest)], whole[np.ix_(rest, out)])
        mean[out] = values[rest[:-2]] @ weights[:-2]
        variance[out] = matrix[out, out] - np.sum(weights * whole[np.ix_(rest, out)], axis=0)
    return mean, variance


NOISE = np.linspace(0, 0.05, 250)
STATIONS = pd.Series(np.minimum(POINTS[:, 1] * 9, 6).astype(int)).map("station {}".format)


@pytest.fixture(scope="module")
def fit():
    return gj.fit(POINTS, VALUES, kernels.Matern(1.5), covariates=POINTS[:, 0], noise=NOISE)


@pytest.mark.parametrize("folds", [None, STATIONS], ids=["rows", "stations"])
def test_it_matches_brute_force(fit, folds):
    labels = np.arange(250) if folds is None else folds.to_numpy()
    mean, variance = by_brute_force(fit, POINTS, VALUES, labels, NOISE)
    found = fit.cross_validate(folds)
    np.testing.assert_allclose([found.mean, found.variance], [mean, variance], rtol=1e-6)
    assert found.rmse == pytest.approx(np.mean((mean - VALUES) ** 2) ** 0.5)
    assert found.cover == np.mean(np.abs(mean - VALUES) < 1.959964 * variance**0.5)
    levels, step = np.linspace(0, 40, 20001, retstep=True)
    gaps = scipy.stats.norm.cdf(levels[:, None], mean, variance**0.5) - (levels[:, None] > VALUES)
    assert found.crps == pytest.approx(step * np.sum(gaps**2) / 250, 1e-3)


def test_large_folds_are_kriged_to_the_same_result(fit, monkeypatch):
    closed = fit.cross_validate(2)
    assert closed.rmse > fit.cross_validate().rmse == pytest.approx(fit.cross_validate(250).rmse)
    monkeypatch.setattr(validation, "has_closed_form", lambda *_: False)
    kriged = fit.cross_validate(2)
    np.testing.assert_allclose(kriged.mean, closed.mean, rtol=1e-5)
    np.testing.assert_allclose(kriged.variance, closed.variance, rtol=1e-4)


@pytest.mark.slow
def test_the_sparse_form_is_near_brute_force():
    points = np.random.default_rng(0).random((2400, 2))
    values = draw(matern(points, 0.05) + 0.1 * np.eye(2400), 1)
    fit = gj.fit(points, values, kernels.Matern(1.5), covariates=points[:, 0])
    assert fit.log_likelihood_error > 0
    for folds in (np.arange(2400), (points * 8).astype(int) @ [8, 1], np.arange(2400) % 5):
        mean, variance = by_brute_force(fit, points, values, folds, wanted=range(4))
        found, rows = fit.cross_validate(folds), folds < 4
        assert np.abs((found.mean - mean) / variance**0.5)[rows].max() < 0.1
        np.testing.assert_allclose(found.variance[rows], variance[rows], rtol=0.02)


def test_a_row_that_alone_decides_a_coefficient_is_named():
    fit = gj.fit(POINTS, VALUES, kernels.Matern(1.5), covariates=np.arange(250) == 7)
    with pytest.warns(UserWarning, match="such as row 7"):
        found = fit.cross_validate()
    assert np.flatnonzero(np.isnan(found.mean)).tolist() == [7]
    assert found.rmse < 1


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "at least 2"),
        (251, "250 rows"),
        ([0, 1], "label for each"),
        (["a"] * 250, "one label"),
        (STATIONS.where(np.arange(250) > 2), "3 labels are missing"),
    ],
)
def test_bad_folds_are_refused(fit, folds, message):
    with pytest.raises(ValueError, match=message):
        fit.cross_validate(folds)
