"""Variograms of a million rows, and means over 780 groups of a grid the size of Walker Lake."""

import numpy as np
from scipy.spatial import KDTree

import gaussjax as gj
from benchmarks import models, report

ROWS, WELLS = 1_000_000, 470
GRID = gj.Grid(x=np.arange(260), y=np.arange(300))
KERNEL = gj.kernels.Spherical(35.0)


def variograms():
    """White noise has a semivariance of one at every lag."""
    rng = np.random.default_rng(0)
    even, values = models.uniform_points(ROWS), rng.standard_normal(ROWS)
    clustered = even[rng.integers(300, size=ROWS)] + 1e-3 * rng.standard_normal((ROWS, 2))
    cases = {
        "uniform": (even, {}),
        "uniform, one direction": (even, {"direction": 0}),
        "300 tight clusters": (clustered, {}),
        "uniform, edges from 1e-4 to 0.5": (even, {"bins": np.geomspace(1e-4, 0.5, 16)}),
    }
    for name, (points, options) in cases.items():
        seconds, found = report.timed(lambda p=points, o=options: gj.variogram(p, values, **o))
        counts = {"first bin": int(found.counts[0]), "least bin": int(found.counts.min())}
        yield {"points": name, "s": seconds, **counts, "error": np.abs(found.values - 1).max()}


def aggregates():
    rng, (row, column) = np.random.default_rng(0), np.indices(GRID.shape)
    blocks = (row // 10 * 30 + column // 10).ravel()
    regions = KDTree(rng.random((780, 2)) * GRID.shape).query(GRID.points())[1]
    wells, values = rng.random((WELLS, 2)) * GRID.shape, rng.standard_normal(WELLS)

    def prior(points):
        return gj.Gaussian.from_points(points, KERNEL, nugget=0.3)

    def posterior(points):
        return prior(points).condition(wells, values, unknown_mean=True)

    scattered = GRID.points() + rng.random((GRID.size, 2))
    cases = {
        "prior, square blocks": lambda: prior(GRID).aggregate(blocks).dense(),
        "posterior, square blocks": lambda: posterior(GRID).aggregate(blocks).dense(),
        "posterior, regions of 780 shapes": lambda: posterior(GRID).aggregate(regions).dense(),
        "posterior, sites off the lattice": lambda: posterior(scattered).aggregate(blocks).dense(),
    }
    return [{"target": name, **times} for name, times in report.race(cases, rounds=1).items()]


if __name__ == "__main__":
    report.save("variograms", list(variograms()))
    report.save("aggregates", aggregates())
