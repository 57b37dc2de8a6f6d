"""Awkward layouts of points, each with a kernel, that the benchmarks and the tests share."""

import numpy as np

import gaussjax as gj
from benchmarks.models import clustered_points, uniform_points
from gaussjax import kernels


def tracks(dim):
    """A satellite's ground track, in kilometres: dense along it and sparse across."""
    time = np.linspace(0, 1, dim)
    return gj.latlon(66 * np.sin(2 * np.pi * 40 * time), 360 * 36.93 * time)


def floats(dim):
    """Drifting buoys, which report in short strings and sometimes twice from one place."""
    rng = np.random.default_rng(0)
    starts = np.column_stack(
        [rng.uniform(-60, 60, dim // 10 + 1), rng.uniform(120, 380, dim // 10 + 1)]
    )
    moves = rng.normal(0, 0.3, (len(starts), 10, 2)) * (rng.random((len(starts), 10, 1)) > 0.05)
    lat, lon = (starts[:, None] + moves.cumsum(1)).reshape(-1, 2)[:dim].T
    return gj.latlon(lat, lon)


def spiral(dim):
    turns = 12 * np.sqrt(np.random.default_rng(0).random(dim))
    return (
        turns[:, None]
        / 24
        * np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    )


def heavy_tailed_clusters(dim):
    rng = np.random.default_rng(0)
    return rng.random((8, 2))[rng.integers(0, 8, dim)] + 0.003 * rng.standard_cauchy((dim, 2))


def layers(dim):
    points = uniform_points(dim, 3)
    return np.column_stack([points[:, :2], np.floor(5 * points[:, 2]) / 20])


def grid(dim):
    side = int(np.ceil(np.sqrt(dim)))
    return np.column_stack(np.divmod(np.arange(dim), side)) / side


def round_a_well(dim):
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, dim)
    return (np.geomspace(1e-4, 1, dim) * [np.cos(angle), np.sin(angle)]).T


def polar_swaths(dim):
    """Even in latitude and longitude, and so crowded at the poles."""
    return gj.latlon(*(uniform_points(dim, 2) * [180, 360] - [90, 0]).T)


def towns_and_country(dim):
    rng = np.random.default_rng(0)
    towns = rng.random((60, 2))[rng.integers(60, size=dim)] + rng.normal(0, 1e-3, (dim, 2))
    return np.where(np.arange(dim)[:, None] % 2, towns, rng.random((dim, 2)))


def drill_holes(dim):
    """Slanted holes about 45 m apart, each with 200 samples a metre apart."""
    rng, side = np.random.default_rng(0), 45 * (dim / 200) ** 0.5
    collars = rng.random((-(-dim // 200), 1, 3)) * [side, side, 30]
    along = np.arange(200)[:, None] * (rng.normal(0, 0.2, collars.shape) + np.array([0, 0, -1]))
    return (collars + along).reshape(-1, 3)[:dim]


def _target(points, kernel, nugget=0.0):
    return lambda dim: gj.Gaussian.from_points(points(dim), kernel, nugget=nugget)


def _cube(axes):
    return lambda dim: uniform_points(dim, axes)


_CROSSED = kernels.Exponential([0.5, 0.02], 0.5) + kernels.Exponential([0.02, 0.5], 0.5)

LAYOUTS = {
    "uniform": _target(_cube(2), kernels.Exponential(0.1)),
    "large nugget": _target(_cube(2), kernels.Exponential(0.3), 1.0),
    "Matérn 5/2": _target(_cube(2), kernels.Matern(2.5, 0.1)),
    "squared exponential": _target(grid, kernels.SquaredExponential(0.03)),
    "clusters": _target(clustered_points, kernels.Exponential(0.1)),
    "heavy-tailed clusters": _target(heavy_tailed_clusters, kernels.Matern(1.5, 0.1)),
    "tracks": _target(tracks, kernels.Matern(1.5, 1000.0), 0.01),
    "floats": _target(floats, kernels.Exponential(2000.0), 0.02),
    "curve": _target(spiral, kernels.Exponential(0.1)),
    "layers": _target(layers, kernels.Exponential(0.2)),
    "log times": _target(lambda dim: np.geomspace(1e-2, 1e4, dim), kernels.Matern(1.5, 10.0)),
    "round a well": _target(round_a_well, kernels.Exponential(0.3)),
    "polar swaths": _target(polar_swaths, kernels.Matern(1.5, 500.0)),
    "by a wall": _target(lambda dim: uniform_points(dim, 2) ** [1, 4], kernels.Exponential(0.1)),
    "towns and country": _target(towns_and_country, kernels.Exponential(0.1)),
    "drill holes": _target(drill_holes, kernels.Spherical([300.0, 200.0, 60.0]), 0.1),
    "crossed anisotropy": _target(_cube(2), _CROSSED),
    "3-D": _target(_cube(3), kernels.Exponential(0.1)),
    "3-D, long range": _target(_cube(3), kernels.Exponential(1.0)),
    "6-D": _target(_cube(6), kernels.Matern(2.5, 0.5)),
    "20-D": _target(_cube(20), kernels.Matern(2.5, 1.5)),
}
