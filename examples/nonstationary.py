"""Fit a field that is rough in the west and smooth in the east, with a kernel of your own.

The kernel is Paciorek and Schervish's (2006): a Matérn whose length scale varies from place to
place. Here its logarithm is linear between two ends, which `fit` finds.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj

TRUTH = {"west": 0.03, "east": 0.6, "variance": 4.0}


def covariance(x, y, west, east, variance):
    one, other = (west ** (1 - point[0]) * east ** point[0] for point in (x, y))
    mean_square = (one**2 + other**2) / 2
    z = jnp.linalg.norm(x - y) * jnp.sqrt(3 / mean_square)
    return variance * one * other / mean_square * (1 + z) * jnp.exp(-z)


def main(rows=800):
    points = np.random.default_rng(0).random((rows, 2))
    field = gj.Gaussian.from_points(points, gj.kernels.Custom(covariance, **TRUTH), nugget=0.02)
    values = gj.sample(jax.random.key(0), field).values[0]

    varying = gj.fit(points, values, gj.kernels.Custom(covariance, west=1, east=1, variance=1))
    stationary = gj.fit(points, values, gj.kernels.Matern(1.5))
    for fit in (varying, stationary):
        print(fit, fit.cross_validate(), sep="\n")
    return varying, stationary


if __name__ == "__main__":
    main()
