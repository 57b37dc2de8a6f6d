"""The passes of `passes.py` by NumPy, which on a CPU takes half of XLA's time and compiles nothing.

Within a pass the rows follow the blocks, so that what is read together lies together, and a last
row of zeros stands for no site. They are changed in place.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend import eager, hardware
from gaussjax._src.backend.lapack import solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.roots.sparse.passes import Passes

Vectors = Float[np.ndarray, "rows k"]

_WEIGHTS_AT_ONCE = 2**18  # a cache's worth


class HostPasses:
    def __init__(self, parts: Passes, dim: int) -> None:
        own = eager.on_host(parts)
        members = own.members[: np.sum(own.members[:, 0] < dim)]
        self._sites = np.concatenate([own.first, members.ravel(), [dim]])
        self._absent = np.flatnonzero(self._sites == dim)
        self._rows = np.empty(dim + 1, np.int32)
        self._rows[self._sites] = np.arange(len(self._sites))
        self._rows[dim] = len(self._sites) - 1
        self._root, self._lower, self._weights = own.root, own.lower[: len(members)], own.weights
        self._writes, self._reads = self._rows.take(own.writes), self._rows.take(own.reads)
        self._deviation = self._in_rows(np.asarray(own.deviation)[:dim, None])
        order = np.asarray(own.steps)[: own.live_steps].ravel()
        self._runs = self._cut(order[order < len(own.weights)])

    def _in_rows(self, vectors: Float[np.ndarray, "d k"]) -> Vectors:
        found = vectors.take(self._sites, 0, mode="clip")
        found[self._absent] = 0
        return found

    def apply(self, name: str, vectors: Float[np.ndarray, "d k"]) -> Float[np.ndarray, "d k"]:
        """The pass of that name, on vectors in site order."""
        rows = self._in_rows(vectors).astype(np.result_type(vectors, self._deviation), copy=False)
        with np.errstate(all="ignore"):  # as in XLA
            getattr(self, name)(rows)
        found = hardware.host_array(vectors.shape, rows.dtype)
        return rows.take(self._rows[:-1], 0, out=found, mode="clip")

    def colour(self, normals: Vectors) -> None:
        self._by_block(normals, matmul)
        self._propagate(normals, transposed=False)
        normals *= self._deviation

    def colour_transposed(self, vectors: Vectors) -> None:
        vectors *= self._deviation
        self._propagate(vectors, transposed=True)
        self._by_block(vectors, lambda lower, x: matmul(lower.mT, x))

    def covariance_times(self, vectors: Vectors) -> None:
        self.colour_transposed(vectors)
        self.colour(vectors)

    def whiten(self, vectors: Vectors) -> None:
        self._standardise(vectors)
        self._propagate(vectors, transposed=False, minus=vectors.copy())
        self._by_block(vectors, _solved)

    def inverse_times(self, vectors: Vectors) -> None:
        """If the triangles have been `inverted`."""
        self._standardise(vectors)
        self._propagate(vectors, transposed=False, minus=vectors.copy())
        self._by_block(vectors, lambda inverse, x: matmul(inverse.mT, matmul(inverse, x)))
        self._propagate(vectors, transposed=True, minus=vectors.copy())
        self._standardise(vectors)

    def _standardise(self, vectors: Vectors) -> None:
        vectors *= np.where(self._deviation > 0, 1 / self._deviation, 0)

    def _by_block(self, vectors: Vectors, apply: Callable[..., np.ndarray]) -> None:
        first, size = len(self._root), self._lower.shape[1]
        vectors[:first] = apply(self._root, vectors[:first])
        blocks = vectors[first:-1].reshape(-1, size, vectors.shape[1])
        step = max(1, _WEIGHTS_AT_ONCE // size**2)
        for start in range(0, len(blocks), step):
            own = slice(start, start + step)
            blocks[own] = apply(self._lower[own], blocks[own])

    def _propagate(self, vectors: Vectors, transposed: bool, minus: Vectors | None = None) -> None:
        """To `(I - W)⁻¹ vectors`, or else to `vectors - W minus`."""
        sources, targets = (self._writes, self._reads)[:: 1 if transposed else -1]
        for slots in self._runs[:: -1 if transposed else 1]:
            weights, rows = self._weights.take(slots, 0), sources[slots]
            known = vectors.take(rows, 0) if minus is None else -minus.take(rows, 0)
            change = matmul(weights.mT if transposed else weights, known)
            eager.add_rows(vectors, targets[slots].ravel(), change.reshape(-1, vectors.shape[1]))

    def _cut(self, order: Int[np.ndarray, " slots"]) -> list[Int[np.ndarray, " n"]]:
        """Into runs, of which no slot reads what another writes."""
        written = np.full(len(self._sites), -1, np.int32)
        np.maximum.at(
            written,
            self._writes[order].ravel(),
            np.arange(len(order), dtype=np.int32).repeat(self._writes.shape[1]),
        )
        written[-1] = -1
        needs, starts = written.take(self._reads).max(1, initial=-1)[order], [0]
        most = max(1, _WEIGHTS_AT_ONCE // (self._writes.shape[1] * self._reads.shape[1]))
        for number, needed in enumerate(needs.tolist()):
            if needed >= starts[-1] or number - starts[-1] == most:
                starts.append(number)
        return [order[a:b] for a, b in itertools.pairwise([*starts, len(order)]) if a < b]


def _solved(lower: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """NumPy has no batch of triangular solves, and its general ones are quick at a block's size."""
    solve: Any = solve_lower if lower.ndim == 2 else np.linalg.solve
    return solve(lower.astype(sides.dtype, copy=False), sides)


def inverted(parts: Passes) -> Passes:
    root, lower = np.asarray(parts.root), np.asarray(parts.lower)
    inverses: Any = _solved(root, np.eye(len(root), dtype=root.dtype)), np.linalg.inv(lower)
    return dataclasses.replace(parts, root=inverses[0], lower=inverses[1])
