"""Columns are matched by name, and rows by position unless their labels object."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gaussjax as gj
from tests.helpers import DIM, KEY, POINTS

FRAME = pd.DataFrame(POINTS * [1, 7], columns=["east", "north"])
VALUES = pd.Series([1.0, 2.0, 3.0])
KERNEL = gj.kernels.Exponential(0.3)


def prior(points=FRAME, **options):
    return gj.Gaussian.from_points(points, KERNEL, **options)


def as_xarray(frame):
    return xr.DataArray(frame.to_numpy(), {"axis": list(frame)}, ("site", "axis"))


@pytest.mark.parametrize("convert", [pd.DataFrame, as_xarray])
def test_columns_are_matched_by_name(convert):
    target = prior(convert(FRAME)).condition(convert(FRAME[["north", "east"]][:3]), VALUES)
    np.testing.assert_allclose(target.mean[:3], VALUES, atol=1e-6)


def test_numbered_columns_are_matched_only_if_the_numbers_are_the_same():
    frame = FRAME.set_axis([0, 1], axis=1)
    for seen in (frame[[1, 0]], frame.set_axis([1, 2], axis=1)):
        target = prior(frame).condition(seen[:3], VALUES)
        np.testing.assert_allclose(target.mean[:3], VALUES, atol=1e-6)


def test_one_row_is_matched_by_name():
    assert prior().condition(FRAME.loc[4, ["north", "east"]], 2.0).mean[4] == pytest.approx(2)


def test_a_matrixs_columns_follow_its_rows():
    matrix = pd.DataFrame([[4.0, 1.0], [1.0, 2.0]], ["a", "b"], ["a", "b"])
    np.testing.assert_array_equal(gj.Gaussian.from_matrix(matrix[["b", "a"]]).dense(), matrix)


BACKWARDS = pd.Series(np.linspace(1, 2, DIM))[::-1]
MISALIGNED = {
    "values": lambda: prior().condition(FRAME[:3], VALUES[::-1]),
    "noise": lambda: prior().condition(FRAME[:3], VALUES, noise=VALUES[::-1]),
    "mean": lambda: prior(mean=BACKWARDS),
    "nugget": lambda: prior(nugget=BACKWARDS),
    "cov": lambda: gj.Gaussian.from_matrix(pd.DataFrame(np.eye(DIM)), mean=BACKWARDS),
    "lon": lambda: gj.latlon(VALUES, VALUES[::-1]),
    "upper": lambda: gj.probability(
        KEY, prior(), lower=-BACKWARDS[::-1] * np.inf, upper=BACKWARDS * np.inf
    ),
    # Each had its own missing rows dropped.
    "points": lambda: prior().condition(FRAME.loc[[0, 2, 3]], VALUES.set_axis([0, 3, 4])),
}


@pytest.mark.parametrize("name", MISALIGNED)
def test_misaligned_rows_warn(name):
    with pytest.warns(UserWarning, match="misaligned") as caught:
        MISALIGNED[name]()
    assert name in str(caught[0].message) and caught[0].filename == __file__


def test_a_fresh_index_beside_a_filtered_one_is_no_mistake():
    target = prior().condition(FRAME.loc[[1, 2, 9]], VALUES)
    np.testing.assert_allclose(np.asarray(target.mean)[[1, 2, 9]], VALUES, atol=1e-6)


SPREADS = FRAME.std()
KINDS = [gj.kernels.Exponential, gj.kernels.Periodic, lambda s: 2 * gj.kernels.Matern(1.5, s) + 1]


@pytest.mark.parametrize("kind", KINDS)
def test_scales_in_another_order_than_the_columns_warn(kind):
    with pytest.warns(UserWarning, match=r"labels \['north', 'east'\], but is matched by position"):
        gj.Gaussian.from_points(FRAME, kind(SPREADS[::-1]))


def test_scales_are_compared_with_the_columns_that_their_kernel_is_on():
    scaled = (FRAME / SPREADS).to_numpy()
    exact = np.exp(-np.linalg.norm(scaled[:, None] - scaled, axis=-1))
    for kernel in (KINDS[0](SPREADS), KINDS[0](SPREADS[::-1]).on(1, 0)):
        np.testing.assert_allclose(gj.Gaussian.from_points(FRAME, kernel).dense(), exact, atol=1e-5)
    with pytest.warns(UserWarning, match="length_scale has the labels"):
        gj.Gaussian.from_points(FRAME, KINDS[0](SPREADS).on(1, 0))
