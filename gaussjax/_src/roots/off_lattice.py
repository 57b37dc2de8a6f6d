"""A few sites off a lattice, such as wells, drawn after it.

Each is regressed on a window of nodes round it, after Bailey, Bandyopadhyay and Nychka (2022), and
also on the nearest of the other sites that come before it in a random order. Every window has the
same covariances, so one factor serves them all, and a window may have thousands of nodes.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from gaussjax._src.backend import engine, noise, pieces, precision, primitives
from gaussjax._src.backend.aliases import Columns, DType, Vector
from gaussjax._src.backend.lapack import solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import filled, record
from gaussjax._src.inputs.lattice import Lattice, Places, strides
from gaussjax._src.linalg.covariance import Covariance, scale_of
from gaussjax._src.linalg.pairs import nearest
from gaussjax._src.linalg.regression import regress
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.circulant import CirculantRoot
from gaussjax._src.roots.composite import room_for
from gaussjax._src.roots.torus import LagKernel, Shape

Metric = Float[np.ndarray, "q q"]

MOST_EARLIER = 32  # other sites that one leans on; the nodes screen off the rest
_MOST_IN_A_STEP, _FEW_STEPS = 256, 128  # a few hundred sites take under a hundred steps


@record
class ExtendedRoot(Root):
    """The lattice's nodes, and then `e` other sites, of which the last are spare."""

    lattice: Root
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


def window_for(metric: Metric, box: Shape, count: int) -> Shape:
    """The sides, all even, of a window of about `count` nodes.

    Its shape is halfway between a cube of nodes and a cube of length scales. With flat cells the
    latter has too few layers: for a spherical kernel of 40 × 40 × 10 cells, four times the error.
    """
    extents = np.diagonal(np.linalg.pinv(metric)) ** 0.25
    sides = np.where(np.array(box) > 1, 2, 1)
    while sides.prod() < count:
        sides[np.argmin(np.where(sides > 1, (sides + 1) / extents, np.inf))] += 2
    return tuple(sides.tolist())


def nearest_earlier(points: Places, count: int) -> tuple[Int[np.ndarray, "e n"], np.ndarray]:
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
    size = min(_MOST_IN_A_STEP, room_for(total) // 32)
    levels = np.split(by_depth, np.cumsum(counts)[:-1])
    padded = [np.pad(level, (0, -len(level) % size), constant_values=total) for level in levels]
    steps = np.concatenate(padded).reshape(-1, size)
    spare = max(_FEW_STEPS, 2 ** (len(steps) - 1).bit_length()) - len(steps)
    return earlier, np.pad(steps, ((0, spare), (0, 0)), constant_values=total)


def extended(
    root: CirculantRoot, kernel: LagKernel, lattice: Lattice, metric: Metric, window: Shape
) -> ExtendedRoot:
    others, steps, box = lattice.others, lattice.steps, np.array(lattice.shape)
    position = others / np.where(steps > 0, steps, np.ptp(others, axis=0) + 1e-300)
    sides = np.minimum(window, box)
    corners = np.clip(np.floor(position) + 1 - sides // 2, 0, box - sides).astype(np.int64)
    offsets = np.indices(sides).reshape(len(box), -1).T
    values, vectors = np.linalg.eigh(metric)
    count = min(math.prod(window) // 2, MOST_EARLIER)
    earlier, order = nearest_earlier(position @ (vectors * np.abs(values) ** 0.5), count)
    near = np.hstack([others.take(earlier, axis=0, mode="clip"), others[:, None]])
    is_there = np.hstack([earlier < len(others), np.ones((len(others), 1), bool)])
    corners, earlier, near, is_there = filled(
        (corners, earlier, near, is_there), room_for(len(others))
    )
    points = (
        x.astype(kernel.steps.dtype) for x in (offsets * steps, near - (corners * steps)[:, None])
    )
    weights, spread = _regressed(kernel, *points, is_there, root.dtype)
    jumps = np.array(strides(lattice.shape))
    nodes = (corners @ jumps)[:, None] + offsets @ jumps
    nodes_at, earlier_at, order_at = (
        jax.device_put(x.astype(np.int32)) for x in (nodes, earlier, order)
    )
    return ExtendedRoot(root, nodes_at, earlier_at, weights, spread, order_at)


@engine.quick_jit(4)
def _regressed(
    kernel: LagKernel,
    window: Float[Array, "m q"],
    points: Float[Array, "e n+1 q"],
    is_there: Bool[Array, "e n+1"],
    dtype: DType,
) -> tuple[Float[Array, "e m+n"], Float[Array, " e"]]:
    """The last of each row's points, given the window's nodes and the others."""
    rows, eye = is_there.shape[1], jnp.eye(is_there.shape[1], dtype=bool)[None]
    # Above the rounding of what a smooth kernel's window leaves unexplained.
    ridge, covariance = (
        1e-11 if window.dtype == precision.WIDE else 1e-5,
        Covariance(kernel.kernel, None, window[:, 0]),
    )

    def variances(points: Array) -> Array:
        """The nodes share theirs, but a slope has its own."""
        sites = kernel.features(points)
        return jax.vmap(covariance.entry, axis_size=len(points))(sites, sites)

    def correlations(a: Array, b: Array) -> Array:
        sites = jax.lax.optimization_barrier((kernel.features(a), kernel.features(b)))
        scale = scale_of(variances(a))[:, None] * scale_of(variances(b))[None]
        return covariance.tile(*sites) * ((1 - ridge) * scale)

    lower = regress(correlations(window, window)[None], 0.0, 0).lower[0]

    def solve(chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        near, there = chunk
        cross = correlations(near.reshape(-1, near.shape[-1]), window)
        white = solve_lower(lower, jnp.where(there.reshape(-1, 1), cross, 0).T).T
        white = white.reshape(*there.shape, -1)
        among = jnp.where(there[..., None] & there[:, None], jax.vmap(correlations)(near, near), 0)
        left = jnp.where(eye, 1, among) - matmul(white, white.mT)
        deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(left, axis1=1, axis2=2), ridge))
        found = regress(left / deviation[..., None] / deviation[:, None], 0.0, rows - 1)
        on_earlier = found.weights[:, 0] * deviation[:, -1:] / deviation[:, :-1]
        rest = white[:, -1] - jnp.sum(on_earlier[..., None] * white[:, :-1], axis=1)
        on_nodes = solve_lower(lower, rest.T, transposed=True).T
        sizes = jax.vmap(variances)(near)
        weights = [on_nodes * scale_of(kernel.variance()), on_earlier * scale_of(sizes[:, :-1])]
        own = noise.deviation_of(sizes[:, -1])
        return own[:, None] * jnp.hstack(weights), own * found.lower[:, 0, 0] * deviation[:, -1]

    most = engine.tile_entries() // (rows * len(window))
    weights, spread = pieces.in_a_loop(solve, (points, is_there), most)
    return weights.astype(dtype), spread.astype(dtype)
