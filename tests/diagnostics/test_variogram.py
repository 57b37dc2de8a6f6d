"""The variogram of data, against a plain pass over all the pairs and against GSTools."""

import pickle

import gstools
import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.spatial.distance import pdist, squareform

import gaussjax as gj
from gaussjax._src.diagnostics import lags

RNG = np.random.default_rng(0)
POINTS = RNG.random((300, 2)) * [900, 400] + [4e5, 5e6]
NORMALS = RNG.standard_normal(300)
VALUES = np.sin(POINTS[:, 0] / 90) + 0.3 * NORMALS
EDGES = np.linspace(0, np.hypot(*np.ptp(POINTS, axis=0)) / 3, 16)


def by_every_pair(points, values, edges, is_kept=True):
    """Each bin's distances, and its halved squares."""
    distances, halves = pdist(points), pdist(values[:, None], "sqeuclidean") / 2
    bins = np.where(is_kept, np.maximum(np.digitize(distances, edges, right=True), 1), 0)
    return [(distances[bins == at], halves[bins == at]) for at in range(1, len(edges))]


def assert_exact(found, expected):
    expected = [pair for pair in expected if len(pair[0])]
    np.testing.assert_array_equal(found.counts, [len(lengths) for lengths, _ in expected])
    means = np.array([[part.mean() for part in pair] for pair in expected]).T
    np.testing.assert_allclose([found.distances, found.values], means, rtol=1e-9)
    assert not found.sampled.any() and "sampled" not in repr(found)


def test_it_takes_every_pair_within_a_third_of_the_diagonal():
    assert_exact(gj.variogram(POINTS, VALUES + 1e4), by_every_pair(POINTS, VALUES, EDGES))


@pytest.mark.parametrize("angle", [0, 0.9, np.pi / 2, -2.0])
def test_directions_agree_with_gstools(angle):
    found = gj.variogram(POINTS, VALUES, direction=angle)
    _, values, counts = gstools.vario_estimate(
        POINTS.T, VALUES, EDGES, angles=angle, angles_tol=np.pi / 8, return_counts=True
    )
    np.testing.assert_array_equal(found.counts, counts.ravel())
    np.testing.assert_allclose(found.values, values.ravel())


def test_lags_on_an_edge_stay_together_and_empty_bins_are_left_out():
    steps = np.indices((6, 5, 4)).reshape(3, -1).T[np.r_[:120, :7]]
    values, edges = VALUES[:127], np.arange(9) / 2
    found = gj.variogram(0.1 * steps + 7, values, bins=8, cutoff=0.4)
    assert_exact(found, [(d / 10, h) for d, h in by_every_pair(steps, values, edges)])
    upright = gj.variogram(steps, values, bins=edges, direction=[0, 0, 1], tolerance=0)
    assert_exact(upright, by_every_pair(steps, values, edges, pdist(steps[:, :2]) == 0))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_covariates_leave_least_squares_residuals(frame):
    soil = np.random.default_rng(1).choice(["clay", "sand"], 300)
    values = VALUES + 3 * (soil == "sand") + POINTS[:, 1] / 50
    data = frame({"x": POINTS[:, 0], "y": POINTS[:, 1], "soil": soil, "z": values})
    found = gj.variogram(data[["x", "y"]], data["z"], covariates=data[["soil", "y"]])
    basis = np.c_[np.ones(300), soil == "sand", POINTS[:, 1] - 5e6]
    residuals = values - basis @ np.linalg.lstsq(basis, values)[0]
    assert_exact(found, by_every_pair(POINTS, residuals, EDGES))


def test_lags_between_dates_are_days():
    hours = np.sort(np.random.default_rng(1).choice(5000, 300, replace=False))
    dates = pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(hours, unit="h")
    found = gj.variogram(dates, VALUES, bins=3, cutoff=pd.Timedelta(days=6))
    exact = by_every_pair(hours[:, None], VALUES, [0, 48, 96, 144])
    assert_exact(found, [(lengths / 24, halves) for lengths, halves in exact])


def test_sampled_pairs_fill_short_lags_and_favour_no_place(monkeypatch):
    for name, value in [("_MOST_PAIRS", 4e4), ("_SAMPLED_PAIRS", 2e4), ("_DEALT_POINTS", 2500)]:
        monkeypatch.setattr(lags, name, value)
    # The cluster is far rougher than the rest, so any other weighting of pairs would show.
    rng = np.random.default_rng(1)
    points = np.r_[rng.random((2700, 2)), 0.1 * rng.random((300, 2))]
    values, edges = np.r_[np.zeros(2700), rng.choice([-1, 1], 300)], np.r_[0, 2.0 ** np.r_[-9:0]]
    found, exact = gj.variogram(points, values, bins=edges), by_every_pair(points, values, edges)
    every = np.array([len(halves) for _, halves in exact])
    assert found.sampled[-1] and not found.sampled[0] and "sampled" in repr(found)
    np.testing.assert_array_equal(found.counts == every, ~found.sampled)
    assert (found.counts >= np.minimum(every, 2000)).all()
    for value, count, (_, halves) in zip(found.values, found.counts, exact, strict=True):
        # Pairs share points, of which the cluster's 300 count most.
        assert abs(value - halves.mean()) < 4 * halves.std() * np.sqrt(1 / count + 1 / 3000)
    np.testing.assert_array_equal(gj.variogram(points, values, bins=edges).values, found.values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": 45}, "direction is 45.*radians"),
        ({"direction": [0, np.pi / 2]}, "direction must be one angle"),
        ({"tolerance": 22.5}, "tolerance is 22.5.*radians"),
        ({"cutoff": 0}, "cutoff must be positive"),
        ({"cutoff": 1e-3}, "cutoff: no two points"),
        ({"bins": 0}, "bins must be at least 1"),
        ({"bins": [0, 2, 1]}, "edges that rise"),
        ({"bins": [0, 1], "cutoff": 1}, "only one of the two"),
        ({"values": VALUES[1:]}, "values has shape"),
        ({"values": np.r_[np.nan, VALUES[1:]]}, "values has NaN"),
        ({"points": np.ones((300, 2))}, "no two that differ"),
        ({"covariates": np.ones(300)}, "collinear"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gj.variogram(**{"points": POINTS, "values": VALUES, **options})


def test_a_pickle_keeps_it():
    found = gj.variogram(POINTS, VALUES, direction=1.0)
    assert repr(pickle.loads(stored := pickle.dumps(found))) == repr(found)
    assert b"_src" not in stored


def axes():
    return matplotlib.figure.Figure().subplots()


def test_the_picture_has_the_data_and_the_model_in_their_direction():
    frame = pd.DataFrame(POINTS, columns=["x", "y"])
    lengths = squareform(pdist(POINTS / [200, 40]))
    values = np.linalg.cholesky(np.exp(-lengths) + 0.2 * np.eye(300)) @ NORMALS
    fit = gj.fit(frame, values, gj.kernels.Exponential([100.0, 100.0]))
    # The columns are the other way round, so this is along y.
    found = gj.variogram(frame[["y", "x"]], values, direction=0, tolerance=0.01)
    ax = found.plot(fit, axes())
    np.testing.assert_allclose(ax.collections[0].get_offsets().T, [found.distances, found.values])
    distances, curve = ax.lines[0].get_data()
    rise = fit.kernel.variance * (1 - np.exp(-distances / fit.kernel.length_scale[1]))
    np.testing.assert_allclose(curve, fit.nugget + rise, rtol=0.01)
    with pytest.raises(ValueError, match="2 axes, and the variogram 1"):
        gj.variogram(frame.x, VALUES).plot(fit, axes())


@pytest.mark.parametrize("is_warped", [False, True])
def test_a_warped_fit_is_shown_in_its_units_with_its_noise(is_warped):
    lengths = squareform(pdist(POINTS / 100))
    logs = 5 + np.linalg.cholesky(np.exp(-lengths) + 0.2 * np.eye(300)) @ NORMALS
    fit = gj.fit(POINTS, np.exp(logs), gj.kernels.Exponential(), noise=0.1, warp="log")
    ax = gj.variogram(POINTS, logs if is_warped else np.exp(logs)).plot(fit, axes())
    shown = ax.collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(shown, gj.variogram(POINTS, logs).values)
    distances, curve = ax.lines[0].get_data()
    rise = fit.kernel.variance * (1 - np.exp(-distances / fit.kernel.length_scale))
    np.testing.assert_allclose(curve, 0.1 + fit.nugget + rise, rtol=1e-4)


def test_a_second_picture_on_the_same_axes_is_not_cut_off():
    ax = gj.variogram(POINTS, VALUES).plot(ax=axes())
    larger = gj.variogram(POINTS, 3 * VALUES, direction=0)
    assert larger.plot(ax=ax).get_ylim()[1] > larger.values.max() and ax.get_ylim()[0] == 0
