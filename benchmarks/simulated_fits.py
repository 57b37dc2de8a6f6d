"""Random ordinary problems for `fit`, with covariances and likelihoods in dense NumPy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
from scipy.spatial.distance import cdist

from gaussjax import kernels


def matern(nu, r):
    z = np.sqrt(2 * nu) * np.maximum(r, 1e-30)
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)


def spherical(r):
    return 1 - 1.5 * np.minimum(r, 1) + 0.5 * np.minimum(r, 1) ** 3


def turned(points, angle):
    return points @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def draw(matrix, seed=0):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def dense_likelihood(matrix, values, covariates=None):
    """At the best coefficients, which it also returns."""
    basis = np.column_stack([np.ones(len(values))] + ([] if covariates is None else [covariates]))
    lower = np.linalg.cholesky(matrix)
    whitened = scipy.linalg.solve_triangular(lower, np.column_stack([basis, values]), lower=True)
    coefficients, squares = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1], rcond=1e-15)[:2]
    return -squares[0] / 2 - np.log(np.diag(lower) * np.sqrt(2 * np.pi)).sum(), coefficients


def _distances(points, scale=1.0):
    return cdist(points / scale, points / scale)


def _isotropic(start, formula):
    return lambda rng, x, scale: (start, formula(_distances(x, scale)))


def _by_axis(rng, x, scale):
    scales = scale * 4 ** rng.uniform(-1, 1, 2)
    return kernels.Matern(1.5, [1, 1]), matern(1.5, _distances(x, scales))


def _rotated(rng, x, scale):
    r = _distances(turned(x, rng.uniform(0, np.pi)), [scale, scale / rng.uniform(1.5, 10)])
    return kernels.Exponential([1, 1]).free("rotation"), np.exp(-r)


def _any_nu(rng, x, scale):
    return kernels.Matern(1.5).free("nu"), matern(rng.uniform(0.3, 3), _distances(x, scale))


def _nested(rng, x, scale):
    share, r = rng.uniform(0.2, 0.8), _distances(x, scale)
    matrix = share * spherical(r / 2) + (1 - share) * spherical(r * rng.uniform(2, 8))
    return kernels.Spherical() + kernels.Spherical(), matrix


def _two_scales(rng, x, scale):
    r = _distances(x, scale)
    matrix = np.exp(-(r**2) / 2) + rng.uniform(0.05, 1) * np.exp(-r * rng.uniform(3, 20))
    return kernels.SquaredExponential() + kernels.Exponential(), matrix


def _separable(rng, x, scale):
    r = _distances(x[:, :1], scale) + _distances(x[:, 1:], scale * 10 ** rng.uniform(-1, 0.5))
    return kernels.Exponential().on(0) * kernels.Exponential().on(1), np.exp(-r)


def _brownian(rng, x, scale):
    power = 2 * rng.uniform(0.2, 0.85)
    far = np.linalg.norm(x, axis=1) ** power
    return kernels.Brownian().free("hurst"), (far + far[:, None] - _distances(x) ** power) / 2


def _cycle(rng, x, scale):
    lags = _distances(x[:, :1], np.ptp(x[:, 0]) * rng.uniform(0.05, 0.3))
    matrix = np.exp(-2 * np.sin(np.pi * lags) ** 2 / rng.uniform(0.7, 2) ** 2)
    return kernels.Periodic(1.0).free("period").on(0), matrix


MODELS = {
    "exponential": _isotropic(kernels.Exponential(), lambda r: np.exp(-r)),
    "Matérn 5/2": _isotropic(kernels.Matern(2.5), lambda r: matern(2.5, r)),
    "squared exponential": _isotropic(kernels.SquaredExponential(), lambda r: np.exp(-r * r / 2)),
    "spherical": _isotropic(kernels.Spherical(), spherical),
    "Wendland": _isotropic(kernels.Wendland(), lambda r: np.maximum(1 - r, 0) ** 4 * (1 + 4 * r)),
    "a scale an axis": _by_axis,
    "rotated": _rotated,
    "any nu": _any_nu,
    "two spherical terms": _nested,
    "two scales": _two_scales,
    "separable": _separable,
    "Brownian": _brownian,
    "a cycle": _cycle,
}
LAYOUTS = {
    "uniform": lambda rng, n: rng.random((n, 2)),
    "clusters": lambda rng, n: rng.random((10, 2))[np.arange(n) % 10] + rng.normal(0, 0.01, (n, 2)),
    "lattice": lambda rng, n: np.column_stack(np.divmod(np.arange(n), int(n**0.5))) / n**0.5,
    "strip": lambda rng, n: rng.random((n, 2)) * [1, 0.03],
    "dense core": lambda rng, n: rng.normal(0, 0.2, (n, 2)) * rng.random((n, 1)) ** 3,
}


class Problem(NamedTuple):
    name: str
    points: np.ndarray
    values: np.ndarray
    kernel: kernels.Kernel  # with its default parameters
    truth: float  # the log-likelihood of the parameters that made the values


def problem(seed, rows=180):
    """Seeds take the models and the layouts in turn, and all else at random."""
    rng = np.random.default_rng(seed)
    model, layout = (list(table)[seed % len(table)] for table in (MODELS, LAYOUTS))
    points = LAYOUTS[layout](rng, rows)
    kernel, matrix = MODELS[model](rng, points, 10 ** rng.uniform(-1.7, -0.2))
    share = rng.choice([1e-6, 0.01, 0.1, 0.4, 0.75])
    length, unit = 10 ** rng.uniform(-6, 8, 2)
    matrix = unit**2 * ((1 - share) * matrix + share * np.eye(rows))
    values = draw(matrix, seed) + unit * rng.choice([0, 1000])
    offset = 0 if model == "Brownian" else rng.choice([0, 5000])
    truth = dense_likelihood(matrix, values)[0]
    return Problem(f"{model}, {layout}, {share}", (points + offset) * length, values, kernel, truth)
