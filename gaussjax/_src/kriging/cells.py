"""Kriging each compact cell of sites from the observations round it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend import hardware, threads
from gaussjax._src.backend.aliases import DType
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import take
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import Space
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.roots.sparse.build import call_size, factorise_some
from gaussjax._src.roots.sparse.layout import NEIGHBOURS, Layout
from gaussjax._src.roots.sparse.plan import group_of

# Variances under this share of the prior's are the factorisation's own ridge.
NOTHING = 1e-12


class LocalKriging(NamedTuple):
    """On the correlation scale. Sites are numbered as in the joint covariance."""

    members: Int[np.ndarray, "cells size"]
    neighbours: Int[np.ndarray, "cells count"]
    weights: Float[np.ndarray, "cells size count"]
    bound: Float[np.ndarray, "cells size"]  # the variance that is left, which is above the true one
    scale: Float[np.ndarray, " d+n+1"]

    def misses(self, values: Float[np.ndarray, "d+n k"]) -> Float[np.ndarray, "cells size k"]:
        """The members' values, less what it predicts from the observed ones."""

        def scaled(sites: np.ndarray) -> np.ndarray:
            return values.take(sites, 0, mode="clip") * self.scale[sites, None].astype(values.dtype)

        def work(cells: slice) -> np.ndarray:
            predicted = matmul(self.weights[cells], scaled(self.neighbours[cells]))
            return scaled(self.members[cells]) - predicted

        step = max(1, hardware.tile_entries() // (self.neighbours.shape[1] * values.shape[1]))
        parts = [slice(start, start + step) for start in range(0, len(self.members), step)]
        return np.concatenate(threads.side_by_side(work, parts))


class Cells:
    """`joint` has the `dim` wanted sites and then the observed ones."""

    def __init__(self, joint: Covariance, space: Space, dim: int, dtype: DType) -> None:
        self.joint, self.dim, self._dtype = joint, dim, dtype
        self._layout, field = Layout.around(space, dim), Correlations.of(joint)
        self._field, self._scale = field.rounded_up(), np.asarray(field.scale)
        self.members = self._layout.members
        self.prior = np.asarray(field.deviation)[:dim] ** 2

    def kriged(self, cells: Int[np.ndarray, " cells"], count: int = NEIGHBOURS) -> LocalKriging:
        """They are factorised as a sparse root's blocks are, and by the same programs."""
        group = group_of(self._layout, cells, count, NEIGHBOURS)
        size, step = group.members.shape[1], call_size(group, None)
        weights = np.empty((len(cells), size, count), self._dtype)
        bound = np.empty((len(cells), size))

        def work(start: int) -> None:
            own = slice(start, start + step)
            found = factorise_some(self._field, take(group, own), NEIGHBOURS, self._dtype, None)
            slots = found.weights.reshape(len(found.lower), -1, size, NEIGHBOURS)
            weights[own] = slots.swapaxes(1, 2).reshape(-1, size, count)
            bound[own] = np.sum(found.lower.astype(np.float64) ** 2, axis=-1)

        threads.side_by_side(work, range(0, len(cells), step), when=hardware.on_cpu())
        members, neighbours = np.asarray(group.members), np.asarray(group.neighbours)
        return LocalKriging(members, neighbours, weights, bound, self._scale)
