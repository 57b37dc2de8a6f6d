"""A few sites off a lattice, such as wells, drawn after it.

Each is regressed on its nearest nodes, after Bailey, Bandyopadhyay and Nychka (2022), and also on
the nearest of the other sites that come before it in a random order.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from gaussjax._src.backend import hardware, primitives
from gaussjax._src.backend.aliases import Columns, DType, Vector
from gaussjax._src.backend.pytree import record
from gaussjax._src.inputs.lattice import Lattice, Places, strides
from gaussjax._src.linalg.pairs import nearest
from gaussjax._src.linalg.regression import regress
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.circulant import CirculantRoot
from gaussjax._src.roots.torus import LagKernel, Shape

Metric = Float[np.ndarray, "q q"]

_CANDIDATES = 3  # nodes round a cell, for each that one of its sites takes
_MOST_IN_A_STEP = 256


@record
class ExtendedRoot(Root):
    """The lattice's nodes, and then `e` other sites."""

    lattice: CirculantRoot
    nodes: Int[Array, "e m"]
    earlier: Int[Array, "e n"]
    weights: Float[Array, "e m+n"]
    spread: Float[Array, " e"]
    steps: Int[Array, "steps size"]  # of sites that lean only on those of earlier steps

    @property
    def dim(self) -> int:
        return self.lattice.dim + len(self.nodes)

    @property
    def width(self) -> int:
        return self.lattice.width + len(self.nodes)

    @property
    def dtype(self) -> np.dtype:
        return self.lattice.dtype

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return jnp.full(self.dim, self.lattice.deviation[0])

    def _others(self, field: Columns, normals: Float[Array, "e k"]) -> Float[Array, "e k"]:
        on_nodes, on_earlier = jnp.split(self.weights[..., None], [self.nodes.shape[1]], axis=1)

        def step(values: Array, sites: Array) -> tuple[Array, None]:
            weights, rows = (x.at[sites].get(mode="clip") for x in (on_earlier, self.earlier))
            change = jnp.sum(weights * values.at[rows].get(mode="clip"), axis=1)
            return values.at[sites].add(change, mode="drop"), None

        values = jnp.sum(on_nodes * field[self.nodes], axis=1) + self.spread[:, None] * normals
        return primitives.scan(step, values, self.steps)[0]

    def colour(self, normals: Float[Array, "width k"]) -> Columns:
        return self.colour_from(lambda start, stop: normals[start:stop])

    def colour_from(self, normals: Callable[[int, int], Float[Array, "rows k"]]) -> Columns:
        field = self.lattice.colour_from(normals)
        return jnp.vstack([field, self._others(field, normals(self.lattice.width, self.width))])

    def colour_transposed(self, vectors: Columns) -> Float[Array, "width k"]:
        parts = jnp.split(vectors, [self.lattice.dim])
        on_field, on_normals = jax.vjp(self._others, *parts)[1](parts[1])
        return jnp.vstack([self.lattice.colour_transposed(parts[0] + on_field), on_normals])


def stencil(metric: Metric, box: Shape, count: int) -> Int[np.ndarray, "offsets q"]:
    """From a cell's first corner: its corners, and then the `count` nodes nearest to its centre."""
    is_live = np.array(box) > 1
    corners = np.array(list(itertools.product(*(range(1 + live) for live in is_live))))
    extents, radius = np.sqrt(np.diagonal(np.linalg.pinv(metric))), metric.diagonal().min() ** 0.5
    while True:
        reach = np.where(is_live, np.minimum(np.ceil(radius * extents), count), 0).astype(int)
        if np.prod(2 * reach + 2.0) > 8 * 2 ** len(box) * count or (reach == count * is_live).all():
            break
        radius *= 1.5
    offsets = np.indices(2 * reach + 1 + is_live).reshape(len(box), -1).T - reach
    offsets = offsets[((offsets < 0) | (offsets > 1)).any(1)]
    order = np.argsort(_squares(offsets - is_live / 2, metric), kind="stable")
    return np.vstack([corners, offsets[order[:count]]])


def _squares(lags: Float[np.ndarray, "*n q"], metric: Metric) -> Float[np.ndarray, "*n"]:
    return np.sum((lags @ metric) * lags, axis=-1)


def margins(metric: Metric, box: Shape, count: int) -> Int[np.ndarray, " q"]:
    """The nodes on either side of a site that its `count` nearest take up."""
    return np.abs(stencil(metric, box, count)).max(0)


def _nearest_nodes(
    position: Places, box: Shape, metric: Metric, count: int
) -> tuple[Int[np.ndarray, "e m q"], Bool[np.ndarray, "e m"]]:
    """Its cell's corners and the nearest others, for each site; and which are in the box."""
    offsets, sizes = stencil(metric, box, _CANDIDATES * count), np.array(box)
    corners, found = 2 ** int(np.sum(sizes > 1)), []
    for part in np.array_split(position, 1 + len(position) * len(offsets) // 2**20):
        nodes = np.clip(np.floor(part), 0, np.maximum(sizes - 2, 0)).astype(int)[:, None] + offsets
        squares = _squares(nodes - part[:, None], metric)
        squares[((nodes < 0) | (nodes >= sizes)).any(2)] = np.inf
        squares[:, :corners] = -1
        order = np.argsort(squares, axis=1, kind="stable")[:, :count, None]
        found.append(np.take_along_axis(nodes, order, axis=1))
    nodes = np.concatenate(found)
    return np.clip(nodes, 0, sizes - 1), np.asarray(((nodes >= 0) & (nodes < sizes)).all(2))


def _nearest_earlier(points: Places, count: int) -> tuple[Int[np.ndarray, "e n"], np.ndarray]:
    """In a random order, with `e` for any that are missing; and the steps that they allow."""
    total = len(points)
    order, earlier = np.random.default_rng(0).permutation(total), np.full((total, count), total)
    for start in (2**power for power in range((total - 1).bit_length())):
        own = np.arange(start, min(2 * start, total))
        # At least half of these come before any of its own.
        found = nearest(KDTree(points[order[: own[-1] + 1]]), points[order[own]], 2 * count + 2)
        found = np.where(found < own[:, None], found, total)
        first = np.argsort(found == total, axis=1, kind="stable")[:, :count]
        earlier[order[own]] = np.append(order, total)[np.take_along_axis(found, first, axis=1)]
    depth = np.full(total + 1, -1)
    for site in order:
        depth[site] = depth[earlier[site]].max() + 1
    counts, by_depth = np.bincount(depth[:-1]), np.argsort(depth[:-1], kind="stable")
    size = min(_MOST_IN_A_STEP, math.ceil(counts.mean()))
    levels = np.split(by_depth, np.cumsum(counts)[:-1])
    padded = [np.pad(level, (0, -len(level) % size), constant_values=total) for level in levels]
    return earlier, np.concatenate(padded).reshape(-1, size)


def extended(
    root: CirculantRoot, kernel: LagKernel, lattice: Lattice, metric: Metric, count: int
) -> ExtendedRoot:
    """Each site takes `count` nodes, and half as many of the others."""
    others, steps = lattice.others, lattice.steps
    units = np.where(steps > 0, steps, np.ptp(others, axis=0) + 1e-300)
    position = others / units
    nodes, is_node = _nearest_nodes(position * (steps > 0), lattice.shape, metric, count)
    values, vectors = np.linalg.eigh(metric)
    earlier, order = _nearest_earlier(position @ (vectors * np.abs(values) ** 0.5), count // 2)
    near = np.hstack([nodes * steps, others.take(earlier, axis=0, mode="clip"), others[:, None]])
    is_there = np.hstack([is_node, earlier < len(others), np.ones((len(others), 1), bool)])
    lags = (near - others[:, None]).astype(kernel.steps.dtype)
    weights, spread = _regressed(kernel, lags, is_there, root.dtype)
    tables = (jnp.asarray(x, np.int32) for x in (nodes @ strides(lattice.shape), earlier, order))
    nodes_at, earlier_at, order_at = tables
    return ExtendedRoot(root, nodes_at, earlier_at, weights, spread, order_at)


@hardware.quick_jit(3)
def _regressed(
    kernel: LagKernel, points: Float[Array, "e m q"], is_there: Bool[Array, "e m"], dtype: DType
) -> tuple[Float[Array, "e m-1"], Float[Array, " e"]]:
    """The last of each row's points, given the others."""
    (total, rows), variance = is_there.shape, kernel.variance()
    unit = jnp.where(variance > 0, variance, 1)

    def among(points: Array, is_there: Array) -> Array:
        sites = jax.lax.optimization_barrier(kernel.features(points))
        matrix = jax.vmap(jax.vmap(kernel.kernel._pair, (None, 0)), (0, None))(sites, sites)
        return jnp.where(is_there[:, None] & is_there[None], matrix / unit, 0)

    def solve(chunk: Array) -> tuple[Array, Array]:
        found = regress(jax.vmap(among)(points[chunk], is_there[chunk]), 0.0, rows - 1)
        return found.weights[:, 0], found.lower[:, 0, 0]

    size = hardware.even_share(total, hardware.tile_entries() // rows**2)
    chunks = np.minimum(np.arange(total + -total % size, dtype=np.int32), total - 1)
    weights, spread = jax.lax.map(solve, chunks.reshape(-1, size))
    spread = spread.ravel()[:total] * jnp.where(variance > 0, jnp.sqrt(unit), 0)
    return weights.reshape(-1, rows - 1)[:total].astype(dtype), spread.astype(dtype)
