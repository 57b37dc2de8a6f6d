"""A section between two boreholes, from travel times along straight rays. Writes tomography.png.

The times are simulated here, from the same model.
"""

import jax
import numpy as np
import scipy.sparse
from matplotlib import pyplot

import gaussjax as gj

NOISE = 0.2  # of a travel time, in microseconds


def rays_between(width, depth, stations):
    """The metres that each ray spends in each cell, from every source to every receiver."""
    ends = np.linspace(0, depth - 1, stations)
    source, receiver = (x.reshape(-1, 1) for x in np.meshgrid(ends, ends))
    along = (np.arange(4 * width) + 0.5) / (4 * width)
    cells = (width * along).astype(int) * depth + np.rint(source + (receiver - source) * along)
    metres = np.broadcast_to(np.hypot(width, receiver - source) / len(along), cells.shape)
    where = np.repeat(np.arange(len(cells)), len(along)), cells.ravel().astype(int)
    return scipy.sparse.csr_array((metres.ravel(), where), shape=(len(cells), width * depth))


def main(width=120, depth=160, stations=24, path="tomography.png"):
    grid = gj.Grid(x=np.arange(width), depth=np.arange(depth))
    layers = gj.kernels.Matern(1.5, [width / 3, depth / 16], variance=20.0**2, rotation=0.3)
    prior = gj.Gaussian.from_points(grid, layers, mean=400.0)  # slowness, in microseconds a metre

    rays = rays_between(width, depth, stations)
    truth = np.asarray(gj.sample(jax.random.key(1), prior), float)[0]
    times = rays @ truth + NOISE * np.random.default_rng(0).normal(size=rays.shape[0])

    section = prior.observe(rays, times, noise=NOISE**2)
    draws = gj.sample(jax.random.key(0), section, 20)
    print(draws)

    figure, axes = pyplot.subplots(1, 4, figsize=(13, 3.6), layout="constrained")
    maps = {
        "The truth": truth,
        "The mean": section.mean,
        "A draw": draws.values[0],
        "The standard deviation": section.variance**0.5,
    }
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        gj.plot.field(grid, values, ax=ax)
        ax.set(title=title, ylim=(depth - 1, 0))
    figure.savefig(path, dpi=70)
    return np.asarray(draws), section, truth


if __name__ == "__main__":
    main()
