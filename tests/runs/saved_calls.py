"""The calls behind the checkpoints in tests/data. Each takes `checkpoint=`, and gives an array."""

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj

KEY = jax.random.key(0)
POINTS = np.random.default_rng(5).random((40, 2))
SWEEP = gj.Sweep(tol=1e-3, block_size=16)


def estimate(build, method, h=jnp.max, atol=0.03):
    def call(h=h, **options):
        options = {"method": method, "num_chains": 8, "atol": atol, **options}
        return gj.estimate(KEY, build(), h, **options).chain_means

    return call


def sample(build, method):
    return lambda **options: gj.sample(KEY, build(), 2, method=method, **options).values


def rough(**options):
    return gj.Gaussian.from_points(POINTS, gj.kernels.Exponential(0.3, 2.0), **options)


def conditioned():
    prior = rough(mean=10.1, nugget=0.1)  # float32 rounds both
    return prior.condition(POINTS[:3] + 0.01, [9.3, 10.7, 11.9], noise=0.03, unknown_mean=True)


def on_a_grid():
    kernel = gj.kernels.Exponential(3.0) + gj.kernels.Nugget(0.1)
    prior = gj.Gaussian.from_points(gj.Grid(x=np.arange(8), y=np.arange(5)), kernel)
    return prior.condition(4 * POINTS[:3], [0.3, -0.7, 1.9])


def smooth():
    return gj.Gaussian.from_points(POINTS, gj.kernels.SquaredExponential(1.0))


def jittered():
    """Format 1's release gave these observations noise."""
    seen = np.linspace(0, 0.5, 12)
    prior = gj.Gaussian.from_points(POINTS[:, 0], gj.kernels.SquaredExponential(0.2))
    return prior.condition(seen, np.sin(3 * seen))


def in_rounds():
    """That release added noise in the first and the last of these."""
    target = gj.Gaussian.from_points(POINTS[:, 0], gj.kernels.SquaredExponential(0.2))
    for seen in (np.linspace(0, 0.15, 6), np.array([0.5]), np.linspace(0.9, 1, 5)):
        target = target.condition(seen, np.sin(3 * seen))
    return target


def custom():
    kernel = gj.kernels.Custom(lambda a, b: jnp.minimum(a, b).prod())
    return gj.Gaussian.from_points(POINTS + 0.7, kernel)


def matrix():
    return gj.Gaussian.from_matrix(0.3 + 0.7 * np.eye(40), mean=0.1)


def tail(level):
    return lambda x: x[7] > level


# Those whose names end in x64 are run with it on.
VERSION_1 = {
    "conditioned": estimate(conditioned, SWEEP),
    "jittered": estimate(jittered, SWEEP, atol=0.01),
    "in_rounds": estimate(in_rounds, gj.Sweep(sweeps=3, block_size=16), atol=0.003),
    "custom": sample(custom, SWEEP),
    "matrix": estimate(matrix, gj.Coordinate(4000), atol=None),
    "smooth": estimate(smooth, SWEEP),
    "tail": estimate(rough, gj.Cholesky(), tail(2.3), atol=0.002),
    "smooth_x64": estimate(smooth, SWEEP),
}
VERSION_2 = {
    "sweep": estimate(smooth, SWEEP),
    "coordinate": estimate(matrix, gj.Coordinate(4000), atol=None),
    "cholesky": VERSION_1["tail"],
}
if hasattr(gj, "Vecchia"):
    VERSION_2["vecchia"] = estimate(conditioned, gj.Vecchia())
if hasattr(gj, "Circulant"):
    VERSION_2["circulant"] = estimate(on_a_grid, gj.Circulant())
