"""Means over groups of sites, against dense algebra in NumPy."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import gaussjax as gj
from gaussjax._src.linalg import group_means
from gaussjax._src.targets import aggregate, model
from tests.helpers import DIM, DRAWS, KEY, POINTS, field, has_law

K = gj.kernels
LABELS = np.random.default_rng(0).permutation(DIM) % 20 * 3 - 7
WEIGHTS = np.arange(DIM) ** 2.0
DENSE = 2 * np.exp(-cdist(POINTS, POINTS) / 0.3) + 0.2 * np.eye(DIM)


def averaging(labels, weights=1.0):
    matrix = (np.unique(labels[labels == labels])[:, None] == labels) * weights
    return matrix / matrix.sum(1, keepdims=True)


def assert_law(target, matrix, mean, cov, tol=1e-5):
    exact = matrix @ cov @ matrix.T
    scale = np.sqrt(np.diag(exact))
    np.testing.assert_allclose(target.mean, matrix @ mean, rtol=1e-6, atol=tol * scale.min())
    assert np.abs((np.asarray(target.dense()) - exact) / np.outer(scale, scale)).max() < tol


def posterior(cov, dim, values, basis):
    """Universal kriging of the first `dim` sites from the rest, by its bordered system."""
    system = np.block([[cov[dim:, dim:], basis[dim:]], [basis[dim:].T, 0 * basis.T @ basis]])
    cross = np.c_[cov[:dim, dim:], basis[:dim]]
    weights = np.linalg.solve(system, cross.T)
    return values @ weights[: len(values)], cov[:dim, :dim] - cross @ weights


@pytest.mark.parametrize("kind", ["points", "matrix", "function"])
def test_a_prior(kind):
    mean = np.arange(DIM) + 100.0
    target = {
        "points": lambda: field(mean=mean),
        "matrix": lambda: gj.Gaussian.from_matrix(DENSE, mean=mean),
        "function": lambda: gj.Gaussian.from_function(
            lambda i, j: jax.numpy.asarray(DENSE)[i, j], DIM, mean=mean
        ),
    }[kind]()
    assert_law(target.aggregate(LABELS, WEIGHTS), averaging(LABELS, WEIGHTS), mean, DENSE)


NAMES = np.array([f"zone {label + 7:02}" for label in LABELS], object)
NAMES[LABELS == 2] = None
GROUPS = {
    "floats": np.where(LABELS == 2, np.nan, LABELS),
    "masked": np.ma.masked_equal(LABELS, 2),
    "list": list(NAMES),
    "categories": pd.Series(NAMES, dtype="category"),
    "polars": pl.Series(list(NAMES)),
    "two columns": pd.DataFrame({"row": (LABELS + 7) // 10, "name": NAMES}),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_labels_are_sorted_and_missing_ones_are_left_out(kind):
    found = field(mean=WEIGHTS).aggregate(GROUPS[kind], np.where(LABELS == 2, np.nan, 1))
    assert_law(found, averaging(GROUPS["floats"]), WEIGHTS, DENSE)


SEEN = np.random.default_rng(1).random((12, 2))
BOTH, VALUES = np.r_[POINTS, SEEN], 50 + np.sin(5 * SEEN[:, 0])


def test_a_posterior_with_a_trend_and_its_draws():
    cov = 2 * np.exp(-cdist(BOTH, BOTH) / 0.3) + np.diag(np.r_[[0.2] * DIM, [0.3] * 12])
    mean, cov = posterior(cov, DIM, VALUES, np.c_[np.ones(52), BOTH[:, 1]])
    trend = {"unknown_mean": True, "covariates": SEEN[:, 1], "target_covariates": POINTS[:, 1]}
    found = field().condition(SEEN, VALUES, noise=0.1, **trend).aggregate(LABELS, WEIGHTS)
    matrix = averaging(LABELS, WEIGHTS)
    assert_law(found, matrix, mean, cov)
    assert has_law(gj.sample(KEY, found, DRAWS).values, matrix @ mean, matrix @ cov @ matrix.T)


def test_a_group_that_was_observed_exactly_is_known():
    is_seen = LABELS < 10
    found = field(nugget=0).condition(POINTS[is_seen], LABELS[is_seen]).aggregate(LABELS)
    draws = np.asarray(gj.sample(KEY, found, DRAWS).values)
    np.testing.assert_allclose(draws[:, :6] - np.unique(LABELS)[:6], 0, atol=1e-6)
    assert (np.asarray(found.variance)[6:] > 0.01).all()


@pytest.mark.slow
def test_gradients_flow_through_it():
    def spread(scale):
        return field(scale).condition(SEEN, VALUES).aggregate(LABELS % 2).variance[0]

    def exact(scale):
        cov = 2 * np.exp(-cdist(BOTH, BOTH) / scale) + 0.2 * np.eye(52)
        row = averaging(LABELS % 2)[0]
        return row @ posterior(cov, DIM, VALUES, np.zeros((52, 0)))[1] @ row

    value, slope = jax.jit(jax.value_and_grad(spread))(0.3)
    np.testing.assert_allclose(
        [value, slope], [exact(0.3), (exact(0.3001) - exact(0.2999)) / 2e-4], 1e-4
    )


GRID = gj.Grid(x=4e5 + 0.3 * np.arange(37), y=-2.0 * np.arange(26))
ROW, COLUMN = np.indices(GRID.shape)
TURN = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
LAYOUTS = {
    "blocks": ROW // 5 * 100.0 + COLUMN // 4,
    "regions": np.where((ROW > 3) & (ROW != 9), np.hypot(ROW - 20, COLUMN - 5) // 3, np.nan),
}


def turned(points):
    scaled = (points - [4e5, 0]) @ TURN / [3, 20]
    return np.exp(-cdist(scaled, scaled))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("cost", [8, 0.01])  # the second joins every two kinds by a transform
def test_a_lattice_goes_by_transforms(layout, cost, monkeypatch):
    monkeypatch.setattr(aggregate, "by_tiles", None)
    monkeypatch.setattr(group_means, "_TRANSFORM_COST", cost)
    labels, weights = LAYOUTS[layout], 1.0 + COLUMN % 3
    prior = gj.Gaussian.from_points(GRID, K.Exponential([3, 20], rotation=0.4), nugget=0.1)
    seen, matrix = SEEN * [10, -50] + [4e5, 0], averaging(labels.ravel(), weights.ravel())
    cov = turned(np.r_[GRID.points(), seen]) + 0.1 * np.eye(GRID.size + 12)
    assert_law(prior.aggregate(labels, weights), matrix, np.zeros(GRID.size), cov[:-12, :-12])
    raster = xr.DataArray(labels, dict(GRID.axes), ("x", "y")).T.sortby("y")
    found = prior.condition(seen, VALUES, unknown_mean=True).aggregate(raster, weights)
    assert_law(found, matrix, *posterior(cov, GRID.size, VALUES, np.ones((len(cov), 1))))


def test_sites_a_little_off_a_lattice_are_taken_where_they_are():
    points = GRID.points() + 0.005 * np.cos(np.arange(GRID.size))[:, None]
    labels = LAYOUTS["blocks"].ravel()
    found = gj.Gaussian.from_points(points, K.Exponential([3, 20], rotation=0.4)).aggregate(labels)
    assert_law(found, averaging(labels), np.zeros(GRID.size), turned(points))


@pytest.mark.slow
def test_what_a_smooth_kernel_leaves_open_can_be_drawn():
    line, seen = np.linspace(0, 1, 400), np.linspace(0, 1, 12)
    prior = gj.Gaussian.from_points(line, K.SquaredExponential(0.3))
    found = prior.condition(seen, 0 * seen).aggregate(np.arange(400) // 20)
    draws = np.asarray(gj.sample(KEY, found, DRAWS).values)
    assert 0 < np.abs(draws).max() < 1e-3
    np.testing.assert_allclose(draws.var(0), found.variance, rtol=5 * (2 / DRAWS) ** 0.5)


def test_the_weights_of_a_poor_solver_are_refined(monkeypatch):
    def observed(scale):
        return field(scale, nugget=0).condition(SEEN, VALUES, noise=0.01, unknown_mean=True)

    poor, target = observed(0.05)._law.precise().kriging(), observed(0.3)
    monkeypatch.setattr(model.Model, "is_factorised", property(lambda own: not own.conditioned))
    monkeypatch.setattr(aggregate, "quickest_kriging", lambda _: poor)
    cov = 2 * np.exp(-cdist(BOTH, BOTH) / 0.3) + np.diag(np.r_[[0] * DIM, [0.01] * 12])
    exact = posterior(cov, DIM, VALUES, np.ones((52, 1)))
    assert_law(target.aggregate(LABELS), averaging(LABELS), *exact, tol=0.05)
    monkeypatch.setattr(aggregate, "_MOST_TURNS", 0)
    with pytest.warns(gj.ConvergenceWarning, match="may be .*% too large"):
        target.aggregate(LABELS)


@pytest.mark.parametrize(
    ("groups", "weights", "message"),
    [
        (LABELS[1:], None, r"groups has shape \(39,\)"),
        ([None] * DIM, None, "only missing labels"),
        (LABELS, -WEIGHTS, "weights has the negative value"),
        (LABELS, WEIGHTS[1:], "weights has shape"),
        (LABELS, np.where(LABELS == 2, np.nan, 1), "weights has NaN"),
        (LABELS, LABELS != 2, "all zero in the group 2"),
    ],
)
def test_bad_input_is_named(groups, weights, message):
    with pytest.raises(ValueError, match=message):
        field().aggregate(groups, weights)
