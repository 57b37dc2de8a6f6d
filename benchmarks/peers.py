"""Other ways to draw an exponential field, each at its quickest settings, and their covariances."""

import ctypes
import functools
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.linalg import blas
from scipy.spatial.distance import cdist

_STRIP_ROWS = 64
# Threaded OpenBLAS corrupts memory on much larger matrices, so those are factorised in two halves.
_MOST_LAPACK_ROWS = 24_000


def _entries(rows, columns, length, variance, is_triangle):
    """A float32 matrix or its upper half, built in cache-sized strips on every core."""
    rows, columns = rows / length, columns / length
    matrix = np.zeros((len(rows), len(columns)), np.float32)

    def fill(start):
        left = start if is_triangle else 0
        strip = matrix[start : start + _STRIP_ROWS, left:]
        np.negative(cdist(rows[start : start + _STRIP_ROWS], columns[left:]), out=strip)
        np.exp(strip, out=strip)
        strip *= variance

    with ThreadPoolExecutor() as pool:
        list(pool.map(fill, range(0, len(rows), _STRIP_ROWS)))
    return matrix


def _upper_triangle(points, length, variance, nugget):
    matrix = _entries(points, points, length, variance, is_triangle=True)
    matrix.flat[:: len(points) + 1] += nugget
    return matrix


def _factor(matrix):
    return scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)


def lapack(points, length, count, variance=1.0, nugget=0.0):
    normals = np.random.default_rng(0).standard_normal((count, len(points)), np.float32).T
    cut = len(points) if len(points) <= _MOST_LAPACK_ROWS else len(points) // 2
    head, tail = points[:cut], points[cut:]
    factor = _factor(_upper_triangle(head, length, variance, nugget).T)
    draws = blas.strmm(1.0, factor, normals[:cut], lower=True)
    if len(tail):
        cross = _entries(head, tail, length, variance, is_triangle=False).T
        cross = blas.strsm(1.0, factor, cross, side=1, lower=True, trans_a=1, overwrite_b=True)
        rest = _upper_triangle(tail, length, variance, nugget).T
        factor = _factor(blas.ssyrk(-1.0, cross, 1.0, rest, lower=True, overwrite_c=True))
        more = cross @ normals[:cut] + blas.strmm(1.0, factor, normals[cut:], lower=True)
        draws = np.vstack([draws, more])
    return draws.T


@functools.partial(jax.jit, static_argnums=2)
def jax_multivariate_normal(points, length, count):
    squared = sum((axis[:, None] - axis[None]) ** 2 for axis in points.T)
    matrix = jnp.exp(-jnp.sqrt(squared) / length)
    return jax.random.multivariate_normal(
        jax.random.key(0), jnp.zeros(len(points)), matrix, (count,)
    )


@functools.partial(jax.jit, static_argnums=2)
def tinygp(points, length, count):
    import tinygp

    kernel = tinygp.kernels.Exp(length, distance=tinygp.kernels.distance.L2Distance())
    return tinygp.GaussianProcess(kernel, points, diag=0.0).sample(jax.random.key(0), (count,))


def gpboost(points, length, count, neighbours):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=points, cov_function="exponential", gp_approx="vecchia", num_neighbors=neighbours
    )
    return model.predict(
        gp_coords_pred=points[:1],
        cov_pars=np.array([1e-10, 1.0, length]),
        predict_response=False,
        sample_prior=True,
        num_prior_samples=count,
    )["prior_samples"].T


def vecchia_covariance(matrix, neighbours):
    """That of Vecchia's approximation in the given order, which GPBoost does not expose."""
    dim = len(matrix)
    precision_factor = np.zeros((dim, dim))
    for site in range(dim):
        nearest = np.argsort(-matrix[site, :site])[:neighbours]
        weights = np.linalg.solve(matrix[np.ix_(nearest, nearest)], matrix[nearest, site])
        deviation = np.sqrt(matrix[site, site] - weights @ matrix[nearest, site])
        precision_factor[site, [*nearest, site]] = np.append(-weights, 1) / deviation
    factor = scipy.linalg.solve_triangular(precision_factor, np.eye(dim), lower=True)
    return factor @ factor.T


def _gstools_field(length):
    import gstools

    return gstools.SRF(gstools.Exponential(dim=2, len_scale=length), seed=0)


def gstools(points, length, count):
    field = _gstools_field(length)
    return np.array([field(points.T, seed=seed + 1) for seed in range(count)])


def gstools_covariance(points, length):
    """That of one set of its 1,000 Fourier modes. Averaged over mode sets it is exact."""
    phases = points @ _gstools_field(length).generator._cov_sample
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    return waves @ waves.T / phases.shape[1]


def _compile_chain():
    source = Path(__file__).with_name("chain.c")
    with tempfile.TemporaryDirectory() as folder:
        # Linked apart, since -ffast-math at that stage would change the whole process's rounding.
        for command in (
            ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c", source, "-o", "chain.o"],
            ["-shared", "chain.o", "-o", "chain.so", "-lm"],
        ):
            subprocess.run(["cc", *command], cwd=folder, check=True)
        return ctypes.CDLL(str(Path(folder, "chain.so")))


def c_chain(points, length, variance, nugget, steps):
    """A function that runs chain.c, or None where it cannot be compiled."""
    try:
        library = _compile_chain()
    except (OSError, subprocess.SubprocessError):
        return None
    x, y = np.ascontiguousarray((points / length).T, np.float32)

    def run():
        rng, values = np.random.default_rng(0), np.zeros(len(x), np.float32)
        indices = rng.integers(0, len(x), steps, np.int32)
        normals = rng.standard_normal(steps, np.float32)
        scalars = ctypes.c_float(variance), ctypes.c_float(nugget)
        library.run_chain(
            len(x),
            steps,
            x.ctypes,
            y.ctypes,
            *scalars,
            indices.ctypes,
            normals.ctypes,
            values.ctypes,
        )
        return values

    return run
