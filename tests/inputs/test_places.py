"""Rounded coordinates, the globe, and observations that are nowhere near the sites."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gaussjax as gj
from gaussjax import kernels
from gaussjax._src.inputs.coincidence import equal_rows
from tests.helpers import KEY, POINTS

VALUES = np.sin(6 * POINTS).sum(1)
ROUGH = kernels.Exponential(0.3) + kernels.Nugget(0.5)


@pytest.mark.parametrize("start", [0, 5e6])
@pytest.mark.parametrize("form", [lambda grid: grid, gj.Grid.points], ids=["grid", "rows"])
def test_a_well_on_a_node_shares_its_nugget(start, form):
    axis = start + np.arange(0, 1, 0.1)
    wells = np.array([[0.3, 0.7], [0.6, 0.3], [0.2, 0.5 + 1e-6]]) + start
    wells[0] = np.nextafter(wells[0], 0)
    target = gj.Gaussian.from_points(form(gj.Grid(x=axis, y=axis)), ROUGH)
    found = np.asarray(target.condition(wells, [2.0, -2.0, 3.0]).variance)[[37, 63, 25]]
    assert found[:2].max() < 1e-5 and found[2] > 0.5


def test_float32_wells_and_rows_of_one_table_share_it_too():
    target = gj.Gaussian.from_points([0.3, 3 * 0.1, 0.7], ROUGH)
    assert target.dense()[0, 1] == ROUGH(0.3, 3 * 0.1) == 1.5
    assert target.condition(np.float32([0.7]), [1.0]).variance[2] < 1e-5
    assert gj.Gaussian.from_points(np.float32([5e6, 5e6 + 0.5]), ROUGH).dense()[0, 1] < 1


@pytest.mark.parametrize("kernel", [ROUGH, kernels.PoweredExponential(0.1, 0.3)], ids=repr)
def test_aggregate_keeps_apart_what_dense_does(kernel):
    one = gj.Grid(x=0.1 * np.arange(30), y=0.1 * np.arange(30)).points()
    points = np.vstack([one, one.astype(np.float32)])
    groups = np.tile(np.arange(900) // 150, 2)
    target, means = gj.Gaussian.from_points(points, kernel), np.eye(6)[groups] / 300
    expected = means.T @ np.asarray(target.dense(), float) @ means
    np.testing.assert_allclose(target.aggregate(groups).dense(), expected, rtol=1e-5)


@pytest.mark.parametrize(("start", "dtype"), [(5e6, np.float64), (100, np.float32)])
def test_a_lag_on_a_bins_edge_stays_whole(start, dtype):
    cells, values = 0.1 * np.indices((30, 20)).reshape(2, -1).T, np.sin(np.arange(600))
    for options in ({}, {"direction": 0.0, "tolerance": np.pi / 4}):
        found, expected = (
            gj.variogram(x, values, bins=6, cutoff=0.6, **options).counts
            for x in ((start + cells).astype(dtype), cells)
        )
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("middle", [(78, 0), (-40, 130), (0, 180)])
def test_a_direction_on_the_globe_is_on_its_surface(middle):
    lat, lon = (np.random.default_rng(0).uniform(-2, 2, (300, 2)) + middle).T

    def along(angle, values):
        points = gj.latlon(lat, lon)
        return gj.variogram(points, values, direction=angle, tolerance=0.02, bins=1).values[0]

    assert along(0.0, lat) < 1e-2 * along(np.pi / 2, lat)
    assert along([0, 1], lon) < 1e-2 * along([1, 0], lon)


@pytest.mark.parametrize("options", [{"rotation": 0.3}, {"length_scale": [900, 100, 100]}])
def test_a_kernels_directions_on_the_globe_are_questioned(options):
    with pytest.warns(UserWarning, match="Earth's three axes"):
        gj.Gaussian.from_points(gj.latlon(*POINTS.T), kernels.Exponential(**options))


def test_latlon_goes_by_dimensions():
    lat, lon = np.meshgrid(np.linspace(40, 50, 4), np.linspace(0, 12, 4), indexing="ij")
    given = xr.DataArray(lat, dims=("y", "x")), xr.DataArray(lon.T, dims=("x", "y"))
    np.testing.assert_array_equal(gj.latlon(*given), gj.latlon(lat, lon))
    with pytest.warns(UserWarning, match="paired by position"):
        gj.latlon(given[0][:, 0], given[1][:, 0])


def test_a_grid_of_degrees_is_told_to_go_through_latlon():
    fit = gj.fit(gj.latlon(*POINTS.T), VALUES, kernels.Exponential(50.0), nugget=0.01)
    grid = gj.Grid(lat=[0.2, 0.4], lon=[0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match=r"latlon\(grid\)"):
        fit.posterior(grid)
    assert grid.label(fit.posterior(gj.latlon(grid)).mean).shape == (2, 3)


@pytest.mark.parametrize(("start", "span"), [(-110, 10), (-180, 360), (-30, 60)])
def test_longitudes_in_two_conventions_are_noticed(start, span):
    data = pd.DataFrame({"lon": start + span * POINTS[:, 0], "lat": 10 * POINTS[:, 1]})
    other, kernel = data.assign(lon=data.lon % 360), kernels.Exponential(3.0)
    with pytest.warns(UserWarning, match="longitudes in two conventions"):
        gj.Gaussian.from_points(other, kernel).condition(data, VALUES)
    with pytest.warns(UserWarning, match="longitudes in two conventions"):
        gj.Gaussian.from_points(data, kernel).condition(other, VALUES)


@pytest.mark.parametrize(
    "kernel", [kernels.Exponential(0.3), kernels.Spherical([0.3, 0.1]), ROUGH], ids=repr
)
def test_observations_that_reach_no_site_are_noticed(kernel):
    sites = POINTS + np.array([5, 50])
    target = gj.Gaussian.from_points(sites, kernel)
    for wrong in (sites[:, ::-1], 1000 * sites):
        with pytest.warns(UserWarning, match="far from all the observations"):
            target.condition(wrong, VALUES)
    edge = sites[[sites[:, 0].argmax()]] + [0.25, 0]
    assert target.condition(np.vstack([1000 * sites, edge]), [*VALUES, 1]).mean.max() > 0.01


def test_a_season_far_ahead_is_within_reach():
    target = gj.Gaussian.from_points(np.arange(5.0) + 1000, kernels.Periodic(10.0, 0.3))
    assert target.condition([0.0], [1.0]).mean[0] == pytest.approx(1)


@pytest.mark.parametrize("form", ["raster", "numbered", "fractions", "array", "by site"])
def test_a_stack_of_masks_gives_a_mean_for_each(form):
    grid = gj.Grid(x=np.linspace(0, 1, 7), y=np.linspace(0, 1, 5))
    x = grid.points()[:, 0]
    masks = np.array([x > 0.4, x < 0.6, x > 0.9]) * (0.5 + x / 2 if form == "fractions" else True)
    regions = {"region": [7, 3, 5] if form == "numbered" else ["b", "a", "c"]}
    stack = grid.label(masks).rename(draw="region").assign_coords(regions).transpose("y", ...)
    stack = {"array": masks, "by site": xr.DataArray(masks, dims=("region", "site"))}.get(
        form, stack
    )
    target = gj.Gaussian.from_points(grid, kernels.Exponential(0.3), mean=x, nugget=0.5 + x)
    found, means = target.aggregate(stack), masks / masks.sum(1, keepdims=True)
    np.testing.assert_allclose(found.mean, means @ x, rtol=1e-6)
    np.testing.assert_allclose(
        found.dense(), means @ np.asarray(target.dense()) @ means.T, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gj.sample(KEY, x, num_chains=4), "num_chains: sample.*give num_samples"),
        (lambda x: gj.estimate(KEY, x, sum, num_samples=4), "num_samples: .*num_chains, or atol"),
        (lambda x: x.condition(POINTS, VALUES, nosie=1), "Is it noise"),
        (lambda x: gj.sample(KEY, x, method="kahale"), r"chain is gaussjax.Coordinate\(\)"),
        (lambda x: gj.sample(KEY, x, method="sweep"), r"Pass gaussjax.Sweep\(\) itself"),
    ],
)
def test_a_wrong_word_is_told_the_right_one(call, message):
    with pytest.raises(ValueError, match=message):
        call(gj.Gaussian.from_points(POINTS, ROUGH))


def test_a_rotation_in_degrees_is_questioned():
    with pytest.warns(UserWarning, match="rotation is 45.*radians"):
        kernels.Matern(1.5, [1, 2], rotation=45)


def test_a_run_that_began_with_such_points_apart_goes_on_so(monkeypatch, tmp_path):
    def draw():
        target = gj.Gaussian.from_points([0.3, 3 * 0.1, 0.6], ROUGH).condition([0.2 * 3], [1.0])
        return gj.sample(KEY, target, 3, method=gj.Sweep(), checkpoint=tmp_path / "run")

    with monkeypatch.context() as earlier:
        earlier.setattr(kernels.Nugget, "_needs_coincidence", False)
        began = draw()
    with pytest.warns(UserWarning, match="kept apart points that differ only by rounding"):
        np.testing.assert_array_equal(draw(), began)


@pytest.mark.parametrize("levels", [1, 3, 1000])
def test_equal_rows_are_those_that_numpy_finds(levels):
    rng = np.random.default_rng(0)
    table = rng.integers(0, levels, (40, 3)) * rng.choice([-1e-200, 1e200], (40, 3))
    expected = np.unique(table + 0.0, axis=0, return_index=True, return_inverse=True)
    first, sets = equal_rows(table.T)
    np.testing.assert_array_equal(first, expected[1])
    np.testing.assert_array_equal(sets, expected[2].ravel())
