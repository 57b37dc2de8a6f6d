"""The objects behind the pickles in tests/data, and the figures that each must give again.

Those pickles name the functions here, so they must stay.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import gaussjax as gj
from gaussjax import kernels

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).random((40, 2))
FRAME = pd.DataFrame(POINTS, columns=["x", "y"])
VALUES = np.sin(5 * POINTS[:, 0]) + np.cos(90 * POINTS[:, 1]) / 4
HEIGHTS = pd.DataFrame({"height": 100 + POINTS[:, 1] ** 2})
RATES = np.array([1.0, 2.0])


def sheet(a, b):
    return jnp.minimum(a * RATES, b * RATES).prod()


def walk(i, j):
    return 1.0 + jnp.minimum(i, j)


def every_kernel():
    rough = kernels.Matern(1.2, [0.3, 0.5], 2.0, rotation=0.4) + kernels.Exponential(0.2).on(0)
    compact = kernels.Spherical(0.9) * kernels.Wendland(2.0) + kernels.PoweredExponential(1.5, 0.4)
    paths = kernels.Brownian(0.3).on(1) + kernels.Brownian() + kernels.Custom(sheet)
    smooth = 3 * kernels.Periodic(0.7, 2.0).on(0) * kernels.SquaredExponential(0.8)
    return rough + compact + paths + smooth + 0.5


def field():
    return gj.Gaussian.from_points(FRAME, kernels.Exponential(0.3, 2.0), mean=1.5, nugget=0.2)


def conditioned():
    trend = {"covariates": HEIGHTS[:6], "target_covariates": HEIGHTS, "unknown_mean": True}
    first = field().condition(FRAME[:6] + 0.01, VALUES[:6], noise=0.05, **trend)
    return first.condition(FRAME[6:8] + 0.01, VALUES[6:8], covariates=HEIGHTS[6:8])


def variables():
    kernel = kernels.Matern(2.5, 0.3).on(0) * kernels.Coregional([[2, 1], [1, 3]]).on(1)
    return gj.Gaussian.from_points(np.c_[POINTS[:, 0], np.arange(40) % 2], kernel, nugget=0.1)


def summaries(x):
    return {"top": x.max(), "first": x[:2] ** 2}


STORED = {
    "kernel": every_kernel,
    "prior": lambda: gj.Gaussian.from_points(POINTS, every_kernel(), nugget=POINTS[:, 0]),
    "conditioned": conditioned,
    "variables": variables,
    "matrix": lambda: gj.Gaussian.from_matrix(0.5 + np.eye(40), mean=1).condition([3], [2.0]),
    "function": lambda: gj.Gaussian.from_function(walk, 40).condition([3], [2.0]),
    "fit": lambda: gj.fit(FRAME, VALUES, kernels.Matern(1.5), covariates=HEIGHTS),
    "dense_factor": lambda: gj.factor(field()),
    "sparse_factor": lambda: gj.factor(field(), method=gj.Vecchia(neighbors=4)),
    "measured_factor": lambda: gj.factor(field(), method=gj.Vecchia()),
    "samples": lambda: gj.sample(KEY, field(), 2, method=gj.Sweep(block_size=16)),
    "estimate": lambda: gj.estimate(KEY, field(), summaries, num_chains=4),
    "probability": lambda: gj.probability(KEY, field(), upper=8, outside=True),
    "study": lambda: gj.mse_study(
        KEY, field(), jnp.max, method=gj.Coordinate(200, order=[1, 0, 2]), num_chains=4
    ),
    "warped_fit": lambda: gj.fit(
        FRAME, np.exp(VALUES), kernels.Matern(1.5), covariates=HEIGHTS, noise=0.01, warp="box-cox"
    ),
    "cross_validation": lambda: STORED["fit"]().cross_validate(4),
    "variogram": lambda: gj.variogram(FRAME, VALUES, bins=4),
    "on_grid": lambda: gj.Gaussian.from_points(
        gj.Grid(x=[0, 1, 3], day=pd.date_range("2020", periods=2)),
        kernels.Exponential(2.0).fixed("variance") + kernels.Nugget(0.1),
    ),
    "state": lambda: gj.Coordinate().init(field(), 2, start=VALUES),
}


def figures(item):
    """What a user would ask of it."""
    if isinstance(item, kernels.Kernel):
        return [item(POINTS[0], POINTS[1]), repr(item)]
    if isinstance(item, gj.Gaussian):
        return [item.mean, item.dense(), gj.sample(KEY, item, 2, method=gj.Sweep(sweeps=1)).values]
    if isinstance(item, gj.Fit):
        posterior = item.posterior(FRAME[["y", "x"]] / 2, covariates=HEIGHTS)
        warped = [] if item.warp is None else [item.warp.inverse(VALUES), repr(item)]
        return [posterior.mean, item.log_likelihood, item.coefficients, item.nugget, *warped]
    if isinstance(item, gj.Factor):
        moved = item.update(gj.Gaussian.from_points(POINTS, kernels.Exponential(0.5)))
        found = [item.transform(VALUES), item.log_prob(VALUES), moved.log_prob(VALUES)]
        return [*found, item.error.max, repr(item.method)]
    if isinstance(item, gj.Samples):
        return [item.values, repr(item)]
    if isinstance(item, gj.Estimate):
        return [*jax.tree.leaves((item.interval(), item.rhat, item.chain_means)), repr(item)]
    if isinstance(item, gj.Probability):
        return [item.interval(), repr(item)]
    return [item.values] if isinstance(item, gj.State) else [repr(item)]
