import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gaussjax as gj
from tests.helpers import DIM, KEY, POINTS, field, python

KERNEL = gj.kernels.Exponential(3.0)
GRID = np.array([[0, 1], [2, 5], [4, 4], [7, 0]])


def from_points(points, **options):
    return gj.Gaussian.from_points(points, KERNEL, **options)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asarray,
        jnp.asarray,
        pd.DataFrame,
        lambda grid: pd.DataFrame(grid).astype("Int64"),
        xr.DataArray,
        np.ma.array,
        lambda grid: grid.astype(np.uint8),
    ],
)
def test_containers_of_points(convert):
    expected = np.exp(-cdist(GRID, GRID) / 3)
    np.testing.assert_allclose(from_points(convert(GRID)).dense(), expected, rtol=1e-6)


def test_points_on_a_line_with_series():
    line = pd.Series([0, 3, 6], index=[9, 8, 7])
    target = from_points(line, mean=line, nugget=xr.DataArray([0.0, 1, 2]))
    np.testing.assert_array_equal(target.mean, [0, 3, 6])
    np.testing.assert_array_equal(target.variance, [1, 2, 3])
    assert target.dense()[0, 2] == pytest.approx(np.exp(-2))


@pytest.mark.parametrize(
    ("points", "length"),
    [
        (np.array([5e5, 5e6]) + 0.1 * GRID, 1.0),
        (np.array([[1e13], [1e13 + 100]]), 100.0),
        (np.linspace(500, 501, 513)[:, None], 0.1),
        (1 + 1e-8 * np.arange(5)[:, None], 2e-8),
        (np.array([[0], [1e-8], [1]]), 1.0),
    ],
)
def test_coordinates_lose_nothing_to_float32(points, length):
    found = gj.Gaussian.from_points(points, gj.kernels.Exponential(length)).dense()
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.exp(-cdist(points, points) / length), atol=2e-6)


def test_an_extent_beyond_the_dtype_loses_nothing():
    target = gj.Gaussian.from_points([0, 1, 1e9, 1e9 + 1], gj.kernels.Exponential())
    truth = np.kron(np.eye(2), [[1, np.exp(-1)], [np.exp(-1), 1]])
    np.testing.assert_allclose(target.dense(), truth, atol=1e-7)
    assert gj.sample(KEY, target).precision == np.float64


def test_dtype_follows_the_input(x64):
    assert from_points(GRID).dense().dtype == np.float64
    assert gj.sample(KEY, from_points(GRID.astype(np.float32))).values.dtype == np.float32


def test_a_target_keeps_its_own_copy():
    matrix = np.eye(64, dtype=np.float32)
    target = gj.Gaussian.from_matrix(matrix)
    matrix *= 2
    assert target.variance[0] == 1


def test_a_target_pickles():
    target = field().condition([[0.5, 0.5]], [1.0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(target)).mean, target.mean)


@given(st.floats(-90, 90), st.floats(-90, 90), st.floats(-720, 720), st.floats(-720, 720))
def test_latlon_gives_chords(lat_a, lat_b, lon_a, lon_b):
    a, b = gj.latlon([lat_a, lat_b], [lon_a, lon_b])
    north_a, north_b, east = np.radians([lat_a, lat_b, lon_b - lon_a])
    haversine = np.sin((north_b - north_a) / 2) ** 2
    haversine += np.cos(north_a) * np.cos(north_b) * np.sin(east / 2) ** 2
    assert np.linalg.norm(a - b) == pytest.approx(2 * 6371 * np.sqrt(haversine), abs=1e-6)


def test_one_place_is_one_point():
    assert len(np.unique(gj.latlon(12.5, [-170.1, 189.9, 549.9]), axis=0)) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_points([]), "points is empty"),
        (lambda: from_points(np.zeros((2, 2, 2))), "points has shape"),
        (lambda: from_points(POINTS.T), "points.*transposed"),
        (lambda: from_points([[0, 1], [2]]), "points has rows of different lengths"),
        (lambda: from_points([0, np.nan]), "points has NaN.*row 1"),
        (lambda: from_points([0, np.inf]), "points has infinite"),
        (lambda: from_points([0, None]), "points has NaN or missing"),
        (lambda: from_points(pd.Series([0, pd.NA], dtype="Int64")), "points has NaN or missing"),
        (lambda: from_points(np.ma.masked_equal([1, -999], -999)), "points has masked"),
        (lambda: from_points(pd.DataFrame({"x": [1, 2], "name": ["a", "b"]})), "'name'.*text"),
        (lambda: from_points([1, 2], mean=pd.date_range("2020", periods=2)), "mean holds dates"),
        (lambda: from_points([1j, 2j]), "points is complex"),
        (lambda: from_points(GRID, mean=[1, 2]), r"mean has shape \(2,\)"),
        (lambda: from_points(GRID, mean=np.nan), "mean has NaN"),
        (lambda: from_points(GRID, mean=1e300), "mean.*range of float32"),
        (lambda: from_points(GRID, nugget=-1), "nugget has the negative"),
        (lambda: gj.latlon([91], [0]), "lat.*beyond ±90"),
        (lambda: gj.latlon([1, 2], [1, 2, 3]), "lat has shape"),
        (lambda: gj.Gaussian.from_matrix(np.ones((2, 3))), "cov has shape"),
        (lambda: gj.Gaussian.from_matrix(np.zeros((0, 0))), "cov is empty"),
        (lambda: gj.Gaussian.from_matrix([[1, 0.5], [0.4, 1]]), "cov is not symmetric"),
        (lambda: gj.Gaussian.from_matrix([[1e-12, 5e-13], [0, 1e-12]]), "cov is not symmetric"),
        (lambda: gj.Gaussian.from_matrix([[1, 0], [0, -1]]), "cov has the negative variance"),
        (lambda: gj.Gaussian.from_matrix([[1, 0], [0, 1e-50]]), "cov.*too small for float32"),
        (lambda: gj.Gaussian.from_matrix([[1, np.inf], [np.inf, 1]]), "cov has infinite"),
        (lambda: gj.Gaussian.from_function(lambda i, j: 1.0, 0), "dim must be at least 1"),
        (lambda: gj.Gaussian.from_function(lambda i, j: -1.0, 3), "entry has the negative"),
        (lambda: gj.Gaussian.from_function(lambda i, j: i >= j, 3), "entry is not symmetric"),
        (lambda: gj.Gaussian.from_function(lambda i, j: (i - j) / (i - j), 3), "entry gives a NaN"),
        (lambda: gj.Gaussian.from_function(lambda i, j: 1 if i == j else 0, 3), "entry cannot be"),
        (lambda: gj.sample(KEY, np.eye(2)), "target must be a Gaussian"),
        (lambda: gj.sample(KEY, field(), 0), "num_samples must be at least 1"),
        (lambda: gj.sample(KEY, field(), 1.5), "num_samples must be a whole number"),
        (lambda: gj.sample(KEY, field(), method=gj.Sweep), "method must be"),
        (lambda: gj.sample(KEY, field(), devices=2), "devices must be a list"),
        (lambda: gj.Sweep(tol=0), "tol must be positive"),
        (lambda: gj.Sweep(sweeps=0), "sweeps must be at least 1"),
        (lambda: gj.Sweep(block_size=0), "block_size must be at least 1"),
        (lambda: gj.Coordinate(10, 10), "burn_in is 10"),
        (lambda: gj.Coordinate(order="sorted"), "order must be"),
        (lambda: gj.Coordinate(order=[0.5]), "order must be"),
        (lambda: gj.sample(KEY, field(), method=gj.Coordinate(order=[DIM])), "order has the index"),
        (lambda: gj.estimate(KEY, field(), 3), "h must be a function"),
        (lambda: gj.estimate(KEY, field(), lambda x: None), "h returns nothing"),
        (lambda: gj.estimate(KEY, field(), lambda x: x @ jnp.ones(3)), "h fails on input"),
        (lambda: gj.estimate(KEY, field(), jnp.max, num_chains=1), "num_chains must be at least 2"),
        (lambda: gj.estimate(KEY, field(), jnp.max, atol=0), "atol must be positive"),
        (lambda: jax.jit(lambda key: gj.estimate(key, field(), jnp.max))(KEY), "under jit"),
    ],
)
def test_bad_input_names_the_argument_and_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_importing_changes_no_setting_and_starts_no_backend():
    python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import gaussjax\n"
        "from jax._src import xla_bridge\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not xla_bridge._backends and 'matplotlib' not in sys.modules",
    )
