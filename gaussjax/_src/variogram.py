"""Variograms of a model and of draws from it."""

import numpy as np
from scipy.spatial.distance import pdist

from gaussjax._src.linalg.covariance import KernelCovariance
from gaussjax._src.targets.model import Model

_MOST_SITES = 1500
_BINS = 20


def variograms(model: Model, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each distance bin: its mean distance, the model's semivariance, and each draw's."""
    if not isinstance(model.covariance, KernelCovariance) or model.dim < 2:
        raise ValueError("target has no distances. Build it with from_points, on several points.")
    sites = np.sort(np.random.default_rng(0).permutation(model.dim)[:_MOST_SITES])
    part = model.covariance.part(sites)
    matrix = np.asarray(
        Model(part, model.prior_mean[sites], model.observations).dense(), np.float64
    )
    centred = draws[:, sites].astype(np.float64) - np.asarray(model.mean())[sites]

    distance = pdist(np.asarray(part.points, np.float64))
    # Pairs beyond half the extent are few, and all near the edges.
    reach = max(distance.max() / 2, distance.min())
    near = distance <= reach
    i, j = (index[near] for index in np.triu_indices(len(sites), 1))
    # Bins are narrower at short range, where a variogram bends.
    place = np.sqrt(distance[near] / (reach or 1))
    _, bins, pairs = np.unique(
        np.minimum(place * _BINS, _BINS - 1).astype(int), return_inverse=True, return_counts=True
    )

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values) / pairs

    expected = binned((matrix[i, i] + matrix[j, j]) / 2 - matrix[i, j])
    seen = np.stack([binned((draw[i] - draw[j]) ** 2 / 2) for draw in centred])
    return binned(distance[near]), expected, seen
