"""Kriging each compact cell of sites from the observations round it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import eager, engine
from gaussjax._src.backend.aliases import Columns, DType, Numbers, Vector
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import cached_property, take
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import Space
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.observations.base import AtObservations
from gaussjax._src.roots.sparse.build import call_size, factorise_some, filled_up
from gaussjax._src.roots.sparse.layout import NEIGHBOURS, Layout
from gaussjax._src.roots.sparse.plan import group_of

# Variances under this share of the prior's are the factorisation's own ridge.
NOTHING = 1e-12


class _Piece(NamedTuple):
    """One call's worth of cells, of which some may be spare."""

    members: Int[Numbers, "cells size"]
    neighbours: Int[Numbers, "cells count"]
    weights: Float[Numbers, "slots size m"]


class LocalKriging(NamedTuple):
    """On the correlation scale. Sites are numbered as in the joint covariance."""

    members: Int[np.ndarray, "cells size"]
    neighbours: Int[np.ndarray, "cells count"]
    bound: Float[np.ndarray, "cells size"]  # the variance that is left, which is above the true one
    pieces: list[_Piece]  # they stay on the device
    scale: Float[Array, " d+n+1"]

    def misses(
        self, own: Float[Numbers, "d k"], seen: Float[Numbers, "n k"]
    ) -> Float[np.ndarray, "2 cells size"]:
        """Of the members' values less what it predicts: the mean square, and the largest size."""
        count = own.shape[1]
        width = engine.columns_for(count, len(own))
        values = engine.resident([eager.resized(x, len(x), max(count, width)) for x in (own, seen)])
        found = engine.in_turn(lambda piece: _misses(piece, self.scale, *values), self.pieces)
        squares, sizes = np.concatenate(engine.fetch(found), axis=1)[:, : len(self.members)]
        return np.stack([squares / count, sizes])


@eager.eager(most=math.inf)
def _misses(
    piece: _Piece, scale: Vector, own: Columns, seen: AtObservations
) -> Float[Array, "2 cells size"]:
    def scaled(values: Columns, sites: Numbers, first: int) -> Array:
        return values.take(sites - first, 0, mode="clip") * scale[sites, None].astype(values.dtype)

    xp, members = eager.library(own), scaled(own, piece.members, 0)
    neighbours = scaled(seen, piece.neighbours.reshape(len(piece.weights), -1), len(own))
    by_slot = matmul(piece.weights, neighbours).reshape(len(members), -1, *members.shape[1:])
    sizes = abs(members - by_slot.sum(1))
    sizes = xp.where(xp.isnan(sizes), np.inf, sizes)  # XLA's maximum may drop a NaN
    return xp.stack([xp.sum(sizes**2, axis=-1), sizes.max(-1)])


class Cells:
    """`joint` has the `dim` wanted sites and then the observed ones."""

    def __init__(self, joint: Covariance, space: Space, dim: int, dtype: DType) -> None:
        self.joint, self.dim, self._dtype = joint, dim, dtype
        self._layout, field = Layout.around(space, dim), Correlations.of(joint)
        self._field, self._scale = field.rounded_up(), field.scale
        self.members = self._layout.members
        self.prior = engine.fetch(field.deviation)[:dim] ** 2

    def kriged(self, cells: Int[np.ndarray, " cells"], count: int = NEIGHBOURS) -> LocalKriging:
        """They are factorised as a sparse root's blocks are, and by the same programs."""
        is_first = count == NEIGHBOURS and len(cells) == len(self.members)
        is_small = self.members.size * count <= engine.batch_entries()
        return self._whole if is_first and is_small else self._kriged(cells, count)

    @cached_property
    def _whole(self) -> LocalKriging:
        """The mean's check and the variances both start from it."""
        return self._kriged(np.arange(len(self.members)), NEIGHBOURS)

    def _kriged(self, cells: Int[np.ndarray, " cells"], count: int) -> LocalKriging:
        group = group_of(self._layout, cells, count, NEIGHBOURS)
        step = call_size(self._field, group, None)

        def work(start: int) -> tuple[_Piece, Numbers]:
            own = take(group, slice(start, start + step))
            found = factorise_some(self._field, own, NEIGHBOURS, self._dtype, None)
            own = filled_up(own, len(found.lower), self.joint.dim)
            return _Piece(own.members, own.neighbours, found.weights), found.left

        pieces, bounds = zip(*engine.in_turn(work, range(0, len(cells), step)), strict=True)
        bound = np.concatenate(engine.fetch(bounds), dtype=np.float64)[: len(cells)]
        members, neighbours = np.asarray(group.members), np.asarray(group.neighbours)
        return LocalKriging(members, neighbours, bound, list(pieces), self._scale)
