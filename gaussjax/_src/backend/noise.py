"""Random numbers addressed by counters, from the Threefry-2x32 hash that JAX's keys use.

A value depends only on the seed and its two counters, such as a site and a chain. Draws are then
the same however a run is cut into chunks, batches or devices. The rounds are written out so that
XLA fuses them with their consumer; on a CPU `jax.random` runs them as a far slower loop.
"""

import functools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from gaussjax._src.backend import compiled, eager, pieces
from gaussjax._src.backend.aliases import ArrayInput, Count, DType, Key, Numbers, Seed
from gaussjax._src.backend.pytree import has_tracer, namespace

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))  # these two are Threefry's own
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio, which scrambles best
# Words this near either end of their range give normals beyond 4.17.
_TAIL_WORDS = 2**16
_PIECE = 2**16  # normals that take a third of a millisecond, and so hide the time of a call
# A least-squares fit of the normal's upper p-quantile, for 2⁻⁵⁷ ≤ p ≤ 2⁻¹⁶, as a polynomial in
# √(-log p) - 5 with the highest power first.
_TAIL_QUANTILE = (5.6218081e-05, -0.00026063057, 0.0014013591, -0.0086745238, 1.4701668, 6.6579031)


def words(
    seed: Seed, first: ArrayInput, second: ArrayInput, xp: ModuleType = jnp
) -> tuple[UInt32[Array, "*shape"], UInt32[Array, "*shape"]]:
    """Two independent uint32 words for each pair of broadcast counters."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    x, y = xp.broadcast_arrays(
        xp.asarray(first).astype(np.uint32) + keys[0],
        xp.asarray(second).astype(np.uint32) + keys[1],
    )
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << shift) | (y >> (32 - shift)))
        x = x + keys[group % 3]
        y = y + keys[(group + 1) % 3] + group
    return x, y


def first_edition(seed: Seed) -> Seed:
    """Mark a seed to give the random numbers that format-1 checkpoints were made with.

    The mark is a third word, so that it shows in the shape and is static under `jit`.
    """
    xp = namespace(seed)
    return xp.concatenate([xp.asarray(seed)[:2], np.ones(1, np.uint32)])


def is_first_edition(seed: Seed) -> bool:
    return len(seed) == 3


def derive(seed: Seed, *path: Count) -> Seed:
    """An independent seed, of the same edition, for each path of counters."""
    if is_first_edition(seed):
        return first_edition(derive(seed[:2], *path))
    for counter in path:
        if has_tracer(seed, counter):
            key = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
            seed = jax.random.key_data(jax.random.fold_in(key, counter))
        else:  # the same hash in NumPy, which needs no compiling
            seed = np.concatenate(words(np.asarray(seed), [0], np.array([counter]), np))
    return seed


def seed_from(key: Key) -> Seed:
    """The seed of a typed key of any kind, or of a raw `PRNGKey`."""
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (key.shape == () if typed else _is_raw_key(key)):
        shape = f" of shape {key.shape}" if hasattr(key, "shape") else ""
        raise ValueError(
            f"key must be one JAX random key, not {type(key).__name__}{shape}. "
            "Make one with jax.random.key(0)."
        )
    data = jax.random.key_data(key) if typed else key
    xp = namespace(data)
    data = xp.asarray(data).ravel()
    if len(data) == 1:
        data = xp.pad(data, (1, 0))
    # The tag keeps these streams apart from any that the user splits off the same key.
    return derive(data[:2], 0x67617573, *data[2:])


def _is_raw_key(key: Key) -> bool:
    if getattr(key, "dtype", None) != np.uint32:
        return False
    usual = key.shape in ((1,), (2,), (4,))
    return usual or key.shape == jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape


def normal_pair(
    seed: Seed, first: Count, second: Count, dtype: DType
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Two standard normals for each pair of counters; float32 gives float64's values, rounded."""
    leading, is_single = words(seed, first, second), jnp.finfo(dtype).bits == 32
    if is_single:
        centred = [((word >> 8).astype(dtype) - 2**23 + 0.5) * 2.0**-23 for word in leading]
    else:
        centred = [
            (high.astype(dtype) - 2.0**31 + ((low >> 12).astype(dtype) + 0.5) * 2.0**-20) * 2.0**-31
            for high, low in zip(leading, words(~seed, first, second), strict=True)
        ]
    one, other = (math.sqrt(2) * jax.lax.erf_inv(uniform) for uniform in centred)
    if is_single and not is_first_edition(seed):
        return _with_tails(one, *leading), _with_tails(other, *leading[::-1])
    return one, other


def _with_tails(
    coarse: Float[Array, "*shape"], word: UInt32[Array, "*shape"], partner: UInt32[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Redo the far normals with 56 bits, which reach 8.5; a float32 uniform's 24 end at 5.42."""
    depth = jnp.minimum(word, ~word)
    # A second hash would be slow. The partner only picks a place within one step of 2⁻³², and
    # once it is scrambled, that place is uniform over any visible range of the partner's normal.
    place = (((partner * _GOLDEN) >> 8).astype(np.int32).astype(coarse.dtype) + 0.5) * 2.0**-24
    chance = (depth.astype(np.int32).astype(coarse.dtype) + place) * 2.0**-32
    root = jnp.sqrt(-jnp.log(chance)) - 5
    size = jnp.full_like(root, _TAIL_QUANTILE[0])
    for coefficient in _TAIL_QUANTILE[1:]:
        size = size * root + coefficient
    return jnp.where(depth < _TAIL_WORDS, jnp.where(depth == word, -size, size), coarse)


def normal(seed: Seed, first: Count, second: Count, dtype: DType) -> Float[Array, "*shape"]:
    return normal_pair(seed, first, second, dtype)[0]


def normal_matrix(
    seed: Seed, rows: int, columns: int, dtype: DType, first_column: Count = 0
) -> Float[Array, "rows columns"]:
    make = _normals_in_pieces if 0 < rows * columns <= eager.MOST_ENTRIES else _normal_matrix
    return make(seed, rows, columns, np.dtype(dtype), first_column)


@functools.partial(compiled.jit, static_argnums=(1, 2, 3))
def _normal_matrix(seed: Seed, rows: int, columns: int, dtype: DType, first: Count) -> Array:
    return normal(seed, jnp.arange(rows)[:, None], counters(first, columns), dtype)


@eager.eager(1, 2, 3, otherwise=_normal_matrix)
def _normals_in_pieces(seed: Seed, rows: int, columns: int, dtype: DType, first: Count) -> Array:
    numbers = np.asarray(first).astype(np.uint32) + np.arange(columns, dtype=np.uint32)
    pairs = np.repeat(np.arange(rows, dtype=np.uint32), columns), np.tile(numbers, rows)
    return pieces.on_host(lambda own: _normals(own, seed, dtype), pairs, _PIECE).reshape(rows, -1)


@functools.partial(compiled.jit, static_argnums=2)
def _normals(pairs: tuple[Array, Array], seed: Seed, dtype: DType) -> Float[Array, " n"]:
    return normal(seed, *pairs, dtype)


def uniform(seed: Seed, first: Count, second: Count, dtype: DType) -> Float[Array, "*shape"]:
    """Strictly between 0 and 1."""
    return ((words(seed, first, second)[0] >> 9).astype(dtype) + 0.5) * 2.0**-23


def index(seed: Seed, first: Count, second: Count, size: Count) -> Int[Array, "*shape"]:
    """A uniform index below `size`."""
    (word, spare), count = words(seed, first, second), jnp.asarray(size).astype(np.uint32)
    # Words in the last, partial run of `size` would favour low indices. It has 2³² mod size.
    fair = word <= ~(-count % count)
    return (jnp.where(fair, word, spare) % count).astype(np.int32)


def counters(first: Count, count: int) -> UInt32[Array, " count"]:
    return jnp.asarray(first).astype(np.uint32) + jnp.arange(count, dtype=np.uint32)


def deviation_of(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    # The slope of the square root is infinite at zero, which would make gradients NaN.
    xp = eager.library(variance)
    return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)


@eager.eager()
def add_noise(
    columns: Float[Array, "d k"],
    variance: Float[Array, " d"],
    seed: Seed,
    first_column: Count = 0,
    sites: Int[Numbers, " d"] | None = None,
) -> Float[Array, "d k"]:
    """`sites` numbers the rows, if they are not in order."""
    (rows, count), dtype = columns.shape, columns.dtype
    if sites is None:
        normals = normal_matrix(seed, rows, count, dtype, first_column)
    else:
        normals = normal(seed, sites[:, None], counters(first_column, count), dtype)
    return columns + deviation_of(variance)[:, None] * normals
