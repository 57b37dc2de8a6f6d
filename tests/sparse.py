"""Targets just large enough for a sparse factor, in shapes that the tests share."""

import numpy as np
from scipy.spatial.distance import cdist

import gaussjax as gj
from benchmarks.models import uniform_points

# A root of 128 sites, and 29 blocks of 6.
SITES, FEW = 300, gj.Vecchia(neighbors=16)
PLANE = uniform_points(SITES)
# A tolerance starts from more neighbours, so it needs more sites to leave the root.
MANY_SITES, LOOSE = 1400, gj.Vecchia(tol=0.05)
WIDE_PLANE = uniform_points(MANY_SITES)
CUBE = np.random.default_rng(0).random((MANY_SITES, 6))  # too hard for the first attempt


def plane(length_scale=0.3, variance=2.0, points=PLANE, **options):
    return gj.Gaussian.from_points(
        points, gj.kernels.Exponential(length_scale, variance), **options
    )


def exponential(length_scale=0.3, variance=2.0, points=PLANE, nugget=0.0):
    """The covariance of `plane`, by NumPy."""
    scaled = points / length_scale
    return variance * np.exp(-cdist(scaled, scaled)) + nugget * np.eye(len(points))


def covariance_of(factor, dim=None):
    """Exactly that of a factor's draws."""
    dim = dim or factor.num_normals
    rows = np.asarray(factor.transform(np.eye(dim + 1, dim)), np.float64)
    centred = rows[:-1] - rows[-1]
    return centred.T @ centred


def worst_entry(found, covariance):
    """On the correlation scale."""
    variance = np.diag(covariance)
    deviation = np.sqrt(np.where(variance > 0, variance, 1))
    return np.abs((found - covariance) / np.outer(deviation, deviation)).max()


def kriging(joint, wanted, values, noise, trend=None):
    """The mean and the covariance of the first `wanted` sites given the rest, by dense algebra."""
    trend = np.zeros((len(joint), 0)) if trend is None else trend
    seen, count = joint[wanted:, wanted:] + noise * np.eye(len(values)), trend.shape[1]
    system = np.block([[seen, trend[wanted:]], [trend[wanted:].T, np.zeros((count, count))]])
    sides = np.vstack([joint[wanted:, :wanted], trend[:wanted].T])
    weights = np.linalg.solve(system, sides)
    return weights[: len(values)].T @ values, joint[:wanted, :wanted] - sides.T @ weights
