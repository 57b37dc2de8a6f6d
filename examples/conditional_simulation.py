"""How much of a region lies above 1,000 m, from a survey of a few points? Writes terrain.png.

The kriging mean is too smooth to answer that; conditional draws are not. The elevations around
Vancouver Island are the `topobathy` sample data that ships with Matplotlib.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import cbook, pyplot

import gaussjax as gj

LEVEL = 1000.0


def main(stride=1, surveyed=400, path="terrain.png"):
    data = cbook.get_sample_data("topobathy.npz")
    lon, lat = np.meshgrid(data["longitude"][::stride], data["latitude"][::stride])
    elevation, points = data["topo"][::stride, ::stride].ravel(), gj.latlon(lat, lon)
    survey = np.random.default_rng(0).choice(len(points), surveyed, replace=False)

    kernel = gj.kernels.Matern(nu=0.35, length_scale=70.0, variance=500.0**2)  # km and m²
    prior = gj.Gaussian.from_points(points, kernel)
    terrain = prior.condition(points[survey], elevation[survey], unknown_mean=True)
    draws = gj.sample(jax.random.key(0), terrain, 100)

    shares = np.mean(np.asarray(draws) > LEVEL, axis=1)
    print(draws)
    print(f"Share above {LEVEL:,.0f} m: truly {np.mean(elevation > LEVEL):.3f}")
    print(
        f"  of the kriging mean  {jnp.count_nonzero(terrain.mean > LEVEL).item() / terrain.dim:.3f}"
    )
    print(f"  of the draws         {shares.mean():.3f} ± {shares.std():.3f}")

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 2.6), layout="constrained")
    maps = {"Truth": elevation, "Kriging mean": terrain.mean, "One conditional draw": draws}
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        degrees = np.column_stack([lon.ravel(), lat.ravel()])
        gj.plot.field(degrees, values, ax=ax, cmap="terrain", vmin=-600, vmax=2000)
        ax.set(title=title, aspect=1 / np.cos(np.radians(lat.mean())))
    figure.savefig(path, dpi=80)
    return draws, survey, elevation


if __name__ == "__main__":
    main()
