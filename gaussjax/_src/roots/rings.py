"""The root of an isotropic kernel on circles of latitude.

Along the circles the covariance is circulant, so an FFT leaves one small matrix over the latitudes
for each wavenumber. Few latitudes get a dense root of each. Many go in blocks, each drawn given the
one before: that is exact between near circles, and so at the seam and the poles, in linear memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gaussjax._src.backend import engine, fourier, noise, pieces, precision, primitives
from gaussjax._src.backend.aliases import Columns, DType, Scalar, Sites, Vector
from gaussjax._src.backend.lapack import solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import filled, padded, record, static, without_gradient
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.inputs.rings import Rings, angles_of
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import least_share
from gaussjax._src.linalg.regression import regress
from gaussjax._src.roots.base import TriangularRoot
from gaussjax._src.roots.composite import room_for
from gaussjax._src.roots.off_lattice import MOST_EARLIER, ExtendedRoot, nearest_earlier

_SAMPLED_RINGS = 8  # whose covariances with every node are compared with the kernel's
_RIDGE = 8  # epsilons of a circle's largest variance, above the rounding of its FFT


@record
class RingRoot(TriangularRoot):
    """The nodes go round each circle in turn. A wavenumber has a cosine's normal and a sine's."""

    weights: Float[Array, "blocks waves size earlier"]
    lower: Float[Array, "blocks waves size size"]
    spread: Scalar
    rings: int = static()
    nodes: int = static()

    @property
    def dim(self) -> int:
        return self.rings * self.nodes

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return jnp.full(self.dim, self.spread)

    def _gains(self) -> Float[np.ndarray, "1 waves 1 1"]:
        """From a wave of unit variance to its entry in a real FFT."""
        is_paired = 2 * np.arange(self.nodes // 2 + 1) % self.nodes > 0
        return np.sqrt(self.nodes / (1 + is_paired)).astype(self.dtype)[None, :, None, None]

    def _in_blocks(
        self, waves: Float[Array, "k rings waves"]
    ) -> Float[Array, "blocks waves size k"]:
        blocks, count, size, _ = self.lower.shape
        waves = padded(waves, len(waves), blocks * size).reshape(-1, blocks, size, count)
        return waves.transpose(1, 3, 2, 0)

    def _in_rings(
        self, waves: Float[Array, "blocks waves size k"]
    ) -> Float[Array, "k rings waves"]:
        return waves.transpose(3, 0, 2, 1).reshape(waves.shape[3], -1, waves.shape[1])[
            :, : self.rings
        ]

    def _split(self, normals: Columns) -> Float[Array, "blocks waves size 2k"]:
        count = self.nodes // 2 + 1
        cosines, sines = jnp.split(normals.T.reshape(-1, self.rings, self.nodes), [count], 2)
        sines = jnp.pad(sines, ((0, 0), (0, 0), (1, count - 1 - sines.shape[2])))
        return self._in_blocks(jnp.concatenate([cosines, sines]))

    def _joined(self, waves: Float[Array, "blocks waves size 2k"]) -> Columns:
        cosines, sines = jnp.split(self._in_rings(waves), 2)
        both = jnp.concatenate([cosines, sines[..., 1 : (self.nodes + 1) // 2]], 2)
        return both.reshape(len(both), -1).T

    def _spectrum(self, vectors: Columns) -> Float[Array, "blocks waves size 2k"]:
        half = fourier.forward(vectors.T.reshape(-1, self.nodes))
        half = half.reshape(-1, self.rings, half.shape[1])
        return self._in_blocks(jnp.concatenate([half.real, half.imag])) / self._gains()

    def colour(self, normals: Columns) -> Columns:
        def step(before: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            own = block[1] + matmul(block[0], before)
            return own, own

        waves = matmul(self.lower, self._split(normals))
        if self.weights.size:
            waves = primitives.scan(step, jnp.zeros_like(waves[0]), (self.weights, waves))[1]
        half = jax.lax.complex(*jnp.split(self._in_rings(waves * self._gains()), 2))
        return (
            fourier.backward(half.reshape(-1, half.shape[2]), (self.nodes,)).reshape(-1, self.dim).T
        )

    def colour_transposed(self, vectors: Columns) -> Columns:
        def step(pull: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            own = block[1] + pull
            return matmul(own.mT, block[0]).mT, own

        waves = self._spectrum(vectors)  # which is orthogonal
        if self.weights.size:
            blocks = self.weights, waves
            waves = primitives.scan(step, jnp.zeros_like(waves[0]), blocks, reverse=True)[1]
        return self._joined(matmul(waves.mT, self.lower).mT)

    def whiten(self, vectors: Columns) -> Columns:
        waves = self._spectrum(vectors)
        if self.weights.size:
            waves -= matmul(self.weights, jnp.roll(waves, 1, 0))
        return self._joined(solve_lower(self.lower, waves))

    def pivots(self) -> Vector:
        own = self.lower.diagonal(0, 2, 3)[..., None] / self.spread
        return self._joined(jnp.tile(own, (1, 1, 1, 2)))[:, 0]


def _sites(kernel: Kernel, points: Float[Array, "n 3"]) -> Sites:
    return jax.lax.optimization_barrier(kernel._features(Coordinates(points, points)))


def _tile(kernel: Kernel, rows: Float[Array, "n 3"], columns: Float[Array, "k 3"]) -> Array:
    covariance = Covariance(kernel, None, rows[:, 0])
    return covariance.tile(_sites(kernel, rows), _sites(kernel, columns))


def _turned(first: Float[Array, "n 3"], nodes: int, count: int) -> Float[Array, "n*count 3"]:
    """So many nodes of each circle, from its first one on."""
    angles = 2 * np.pi * np.arange(count)[None] / nodes
    cos, sin = (wave(angles).astype(first.dtype) for wave in (np.cos, np.sin))
    x, y, z = jnp.split(first, 3, axis=1)
    return jnp.stack([x * cos - y * sin, x * sin + y * cos, z + 0 * x * cos], 2).reshape(-1, 3)


class Ringed(NamedTuple):
    root: RingRoot
    worst: Scalar  # the largest error found in a correlation
    local: Scalar  # and in the variance of a step along a circle
    covariance: Float[Array, "s s"]  # the kernel's, at the points that were asked for


@engine.quick_jit(3, 4, 5)
def on_rings(
    kernel: Kernel,
    first: Float[Array, "rings 3"],
    audited: Float[Array, "s 3"],
    nodes: int,
    size: int,
    dtype: DType,
) -> Ringed:
    """`first` has each circle's first node, and a block has `size` circles."""
    rings, count = len(first), nodes // 2 + 1
    earlier, variance = size * (size < rings), _tile(kernel, first[:1], first[:1])[0, 0]
    unit, eye = (
        jax.lax.stop_gradient(jnp.where(variance > 0, variance, 1)),
        np.eye(earlier + size, dtype=bool),
    )

    @jax.checkpoint
    def block(numbers: Array) -> tuple[Array, Array]:
        own, is_there = first.at[numbers].get(mode="clip"), (numbers >= 0) & (numbers < rings)
        half = (_tile(kernel, own, _turned(own, nodes, count)) / unit).reshape(-1, count)
        whole = jnp.hstack([half, jnp.flip(half[:, 1 : nodes - count + 1], 1)])
        matrices = fourier.forward(whole).real.T.reshape(count, *eye.shape)
        sizes = matrices.diagonal(0, 1, 2)
        ridge = _RIDGE * precision.eps(sizes.dtype) * jnp.maximum(sizes.max(0, keepdims=True), 1)
        sizes = jnp.sqrt(jnp.maximum(sizes, 0) + ridge)
        scale = jnp.where(is_there[None], 1 / sizes, 0)
        matrices = jnp.where(eye[None], 1, matrices * scale[..., None] * scale[:, None])
        found, sizes = regress(matrices, 0.0, earlier), sizes[:, earlier:, None]
        weights = sizes * found.weights * scale[:, None, :earlier]
        lower = sizes * found.lower * jnp.where(variance > 0, jnp.sqrt(unit), 0 * variance)
        return weights.astype(dtype), lower.astype(dtype)

    numbers = np.arange(0, rings, size)[:, None] + np.arange(-earlier, size)
    spread = noise.deviation_of(variance).astype(dtype)
    weights, lower = jax.lax.map(block, numbers.astype(np.int32))
    root = RingRoot(weights, lower, spread, rings, nodes)
    errors = _errors(*without_gradient((root, kernel, first, unit)))
    return Ringed(root, *errors, _tile(kernel, audited, audited))


def _errors(root: RingRoot, kernel: Kernel, first: Array, unit: Scalar) -> tuple[Scalar, Scalar]:
    if not root.weights.size:
        return (0 * root.lower.sum().astype(unit.dtype),) * 2  # exact, or else NaN
    sampled = np.clip(np.linspace(0, root.rings - 1, _SAMPLED_RINGS).astype(int), 1, root.rings - 2)
    sites, columns = sampled * root.nodes, np.arange(_SAMPLED_RINGS)
    found = root.covariances_with(sites, jnp.eye(_SAMPLED_RINGS, dtype=root.dtype))
    true = _tile(kernel, _turned(first, root.nodes, root.nodes), first[sampled])
    gaps = (found.astype(true.dtype) - true) / unit
    steps = [x[sites, columns] - x[sites + 1, columns] for x in (gaps, true / unit)]
    local = jnp.abs(steps[0]) / jnp.maximum(steps[1], least_share(root.dtype))
    return jnp.where(jnp.isnan(gaps), np.inf, jnp.abs(gaps)).max(), local.max()


def _windows(rings: Rings, side: int) -> Int[np.ndarray, "e m"]:
    """Nodes round each site that is off them: the nearest, and then as far apart as circles."""
    (north, east), latitudes = angles_of(*rings.others.T), rings.latitudes
    height, step = min(side, len(latitudes)), 2 * np.pi / rings.nodes
    ring = np.clip(np.searchsorted(latitudes, north) - height // 2, 0, len(latitudes) - height)
    ring = ring[:, None] + np.arange(height)
    span = np.ptp(latitudes[ring], axis=1, keepdims=True) / 2
    reach = np.minimum(span / (step * np.cos(latitudes[ring]) + 1e-300), rings.nodes / 2.2)
    offsets = np.arange(side // 2)
    offsets = np.maximum(offsets, np.rint(reach[..., None] ** (offsets / offsets[-1])) - 1).astype(
        int
    )
    before = np.floor((east - rings.start) / step).astype(int)[:, None, None]
    node = np.concatenate([before - offsets, before + 1 + offsets], axis=2) % rings.nodes
    node = np.where(np.abs(latitudes[ring, None]) < np.pi / 2, node, 0)
    return np.sort((ring[..., None] * rings.nodes + node).reshape(len(ring), -1))


def with_others(
    root: RingRoot, kernel: Kernel, rings: Rings, side: int, wide: DType
) -> ExtendedRoot:
    """Each site off the nodes is drawn given `side²` of them, and some earlier sites."""
    others, nodes = rings.others, _windows(rings, side)
    earlier, steps = nearest_earlier(others, MOST_EARLIER)
    points = np.hstack([rings.points(nodes), others.take(earlier, 0, mode="clip"), others[:, None]])
    flags = [np.diff(nodes, prepend=-1) > 0, earlier < len(others), np.ones((len(others), 1), bool)]
    tables = nodes, earlier, points.astype(wide), np.hstack(flags)
    nodes, earlier, points, is_there = filled(tables, room_for(len(others)))
    found = _regressed(kernel, points, is_there, root.dtype)
    nodes, earlier, steps = (jax.device_put(x.astype(np.int32)) for x in (nodes, earlier, steps))
    return ExtendedRoot(root, nodes, earlier, *found, steps)


@engine.quick_jit(3)
def _regressed(
    kernel: Kernel, points: Float[Array, "e n+1 3"], is_there: Bool[Array, "e n+1"], dtype: DType
) -> tuple[Float[Array, "e n"], Float[Array, " e"]]:
    """The last of each row's points, given the others."""
    rows, variance = is_there.shape[1], _tile(kernel, points[0, :1], points[0, :1])[0, 0]

    def solve(chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        near, there = chunk
        among = jax.vmap(_tile, (None, 0, 0))(kernel, near, near) / jnp.where(
            variance > 0, variance, 1
        )
        among = jnp.where(there[..., None] & there[:, None], among, 0)
        found = regress(jnp.where(np.eye(rows, dtype=bool)[None], 1, among), 0.0, rows - 1)
        return found.weights[:, 0], found.lower[:, 0, 0]

    weights, spread = pieces.in_a_loop(solve, (points, is_there), engine.stack_entries() // rows**2)
    return weights.astype(dtype), (spread * noise.deviation_of(variance)).astype(dtype)
