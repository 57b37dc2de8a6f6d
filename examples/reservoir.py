"""The pore volume of a 3-D reservoir, given the porosity logged in wells. Writes reservoir.png.

The wells lie between the grid's nodes. They are simulated here, from the same model.
"""

import jax
import numpy as np
from matplotlib import pyplot

import gaussjax as gj

CELL = np.array([25.0, 25.0, 1.0])  # metres
LOGGED = 2.5  # metres between readings down a well


def main(shape=(120, 100, 40), wells=12, draws=50, path="reservoir.png"):
    x, y, depth = (size * np.arange(count) for size, count in zip(CELL, shape, strict=True))
    grid, rng = gj.Grid(x=x, y=y, depth=depth), np.random.default_rng(0)
    kernel = gj.kernels.Exponential([400.0, 200.0, 4.0], 0.04**2)

    heads, down = rng.random((wells, 2)) * [x[-1], y[-1]], np.arange(0.3, depth[-1], LOGGED)
    logs = np.column_stack([np.repeat(heads, len(down), axis=0), np.tile(down, wells)])
    truth = gj.Gaussian.from_points(logs, kernel, mean=0.2)
    porosity = gj.sample(jax.random.key(1), truth).values[0]

    prior = gj.Gaussian.from_points(grid, kernel)
    reservoir = prior.condition(logs, porosity, unknown_mean=True)
    result = gj.sample(jax.random.key(0), reservoir, draws)
    cubes = np.asarray(result).reshape(draws, *grid.shape)
    volumes = cubes.sum((1, 2, 3)) * CELL.prod() / 1e6
    print(result)
    print(f"Pore volume: {volumes.mean():.1f} ± {volumes.std():.1f} million m³")

    figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.2), layout="constrained")
    layer, section = cubes[..., len(depth) // 2], cubes[0, :, len(y) // 2]
    maps = {"A draw, at mid depth": layer[0], "The spread there": layer.std(0)}
    for ax, (title, values) in zip(axes, maps.items(), strict=False):
        gj.plot.field(gj.Grid(x=x, y=y), values.ravel(), ax=ax)
        ax.plot(*heads.T, "w.")
        ax.set_title(title)
    gj.plot.field(gj.Grid(x=x, depth=depth), section.ravel(), ax=axes[2])
    axes[2].set(title="A section of that draw", aspect="auto", ylim=depth[[-1, 0]])
    figure.savefig(path, dpi=80)
    return cubes, reservoir


if __name__ == "__main__":
    main()
