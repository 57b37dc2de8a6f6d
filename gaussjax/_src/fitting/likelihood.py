"""The log-likelihood of a kernel and its gradient, summed over the blocks of a factor.

The trend's coefficients are at their best for each kernel, so the gradient may hold them fixed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src.backend import hardware, threads
from gaussjax._src.backend.aliases import Scalar
from gaussjax._src.backend.lapack import solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import record, static, take
from gaussjax._src.fitting.parameters import Packed, unpack
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import Space
from gaussjax._src.linalg.regression import Correlations, regress_blocks
from gaussjax._src.roots.sparse.layout import Layout

ROOT = 512
_BLOCKS_A_CALL = 64


@record
class Data:
    kernel: Kernel
    points: Coordinates
    nugget: Float[Array, " n"]  # as given, or ones to multiply the fitted one by
    columns: Float[Array, "n p+1"]  # a basis of the trend, and then the values
    fits_nugget: bool = static()


class Chunk(NamedTuple):
    members: Int[np.ndarray, "blocks size"]
    neighbours: Int[np.ndarray, "blocks count"]
    counts: Float[np.ndarray, " blocks"]  # how many blocks each stands for


class Terms(NamedTuple):
    log_determinant: Scalar
    gram: Float[Array, "p+1 p+1"]  # of the whitened columns


def _terms(packed: Array, data: Data, chunk: Chunk) -> Terms:
    kernel, nugget = unpack(data.kernel, data.points.centred.shape[1], packed)
    sites, count = jnp.hstack([chunk.neighbours, chunk.members]), chunk.neighbours.shape[1]
    points, noise, columns = take(
        (data.points, data.nugget, data.columns), jnp.minimum(sites.ravel(), len(data.nugget) - 1)
    )
    field = Correlations.of(
        Covariance(kernel, points, noise * nugget if data.fits_nugget else noise)
    )
    rows = jnp.where(
        sites < len(data.nugget), jnp.arange(sites.size).reshape(sites.shape), sites.size
    )
    weights, lower = regress_blocks(field, rows[:, count:], rows[:, :count])
    scale = field.scale[rows]
    scaled = columns.reshape(*sites.shape, -1) * scale[..., None]
    whitened = solve_lower(lower, scaled[:, count:] - matmul(weights, scaled[:, :count]))
    own = scale[:, count:]
    logs = jnp.log(jnp.diagonal(lower, axis1=1, axis2=2) / jnp.where(own > 0, own, 1))
    grams = matmul(whitened.mT, whitened)
    return Terms(
        2 * jnp.sum(chunk.counts[:, None] * logs),
        jnp.sum(chunk.counts[:, None, None] * grams, axis=0),
    )


@hardware.quick_jit()
def _summed(packed: Array, data: Data, chunks: Chunk) -> Terms:
    return jax.tree.map(
        lambda x: x.sum(0), jax.lax.map(lambda chunk: _terms(packed, data, chunk), chunks)
    )


@hardware.quick_jit()
def _slope(packed: Array, data: Data, chunks: Chunk, combination: Float[Array, " p+1"]) -> Array:
    def loss(packed: Array, chunk: Chunk) -> Scalar:
        terms = _terms(packed, data, chunk)
        return (
            terms.log_determinant + jnp.sum(terms.gram * jnp.outer(combination, combination))
        ) / 2

    return jax.lax.map(lambda chunk: jax.grad(loss)(packed, chunk), chunks).sum(0)


class Value(NamedTuple):
    loss: float  # the negative log-likelihood
    coefficients: Float[np.ndarray, " p"]
    misfit: float  # the mean square of the whitened residuals


class Likelihood:
    """Exact without `neighbours`. With `most_blocks`, a weighted sample of the blocks serves."""

    def __init__(
        self, data: Data, space: Space, neighbours: int | None, most_blocks: int | None = None
    ) -> None:
        self.data, self.count = data, len(space.labels)
        self._last: tuple[bytes, Value] | None = None
        root = np.arange(self.count, dtype=np.int32)
        self._calls: list[Chunk] = []
        if neighbours is not None:
            layout = Layout.of(space, neighbours, ROOT)
            blocks, counts = _sample(layout.levels, most_blocks)
            found = Chunk(layout.members[blocks], layout.neighbours(blocks, neighbours), counts)
            root, self._calls = layout.root, _in_calls(found, self.count)
        self._calls.insert(0, Chunk(root[None, None], root[None, None, :0], np.ones((1, 1))))

    def value(self, packed: Packed) -> Value:
        if self._last is None or self._last[0] != packed.tobytes():
            self._last = packed.tobytes(), self._value(packed)
        return self._last[1]

    def _value(self, packed: Packed) -> Value:
        parts = threads.side_by_side(
            lambda chunks: jax.device_get(_summed(packed, self.data, chunks)),
            self._calls,
            when=hardware.on_cpu(),
        )
        log_determinant, gram = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        if not np.isfinite(gram).all() or not np.isfinite(log_determinant):
            return Value(math.inf, np.zeros(len(gram) - 1), 1.0)
        coefficients = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
        squares = max(gram[-1, -1] - gram[:-1, -1] @ coefficients, 1e-300)
        loss = (log_determinant + squares + self.count * math.log(2 * math.pi)) / 2
        return Value(float(loss), coefficients, float(squares) / self.count)

    def slope(self, packed: Packed) -> Packed:
        combination = np.append(-self.value(packed).coefficients, 1)
        parts = threads.side_by_side(
            lambda chunks: np.asarray(_slope(packed, self.data, chunks, combination)),
            self._calls,
            when=hardware.on_cpu(),
        )
        return np.sum(parts, axis=0)


def _sample(levels: np.ndarray, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Equally many blocks of each level, which has them in random order, and their weights."""
    found, starts, sizes = np.unique(levels, return_index=True, return_counts=True)
    kept = (
        sizes if most is None or most >= len(levels) else np.minimum(sizes, 1 + most // len(found))
    )
    blocks = np.concatenate(
        [start + np.arange(count) for start, count in zip(starts, kept, strict=True)]
    )
    return blocks, np.repeat(sizes / kept, kept)


def _in_calls(blocks: Chunk, none: int) -> list[Chunk]:
    """Calls of one shape, each a loop over chunks that suit the cache."""
    rows = blocks.members.shape[1] + blocks.neighbours.shape[1]
    size = min(_BLOCKS_A_CALL * 16, max(1, hardware.tile_entries() // (8 * rows**2)))
    chunks = max(1, _BLOCKS_A_CALL // size // 4)
    spare = -len(blocks.counts) % (size * chunks)
    tables = [np.pad(table, ((0, spare), (0, 0)), constant_values=none) for table in blocks[:2]]
    tables.append(np.pad(blocks.counts, (0, spare)))
    shaped = (table.reshape(-1, chunks, size, *table.shape[1:]) for table in tables)
    return [Chunk(*call) for call in zip(*shaped, strict=True)]
