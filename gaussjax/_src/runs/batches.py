"""Applying a map of columns to a user's rows, in batches of bounded size."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src import hardware, threads
from gaussjax._src.aliases import Columns, Numbers, Tree
from gaussjax._src.pytree import is_traced

ColumnMap = Callable[[Tree, Columns], Float[Array, "... k"]]

# Products are quickest on a multiple of this many columns.
_GRAIN = 32

_compiled = functools.cache(hardware.HotFunction)


def _apply(function: ColumnMap, state: Tree, rows: Float[Numbers, "k d"]) -> Float[Array, "k ..."]:
    # Transposes that are compiled with the map slow its gathers, so they stand apart.
    return jnp.transpose(_compiled(function)(state, jnp.transpose(rows)))


def by_rows(function: ColumnMap, state: Tree, rows: Float[Array, "n d"]) -> Float[Array, "n ..."]:
    """`function(state, rows.T).T`, for a function that treats each column alone."""
    apply, (count, dim) = functools.partial(_apply, function, state), rows.shape
    most = max(_GRAIN, hardware.batch_entries() // dim)
    if not hardware.on_cpu() or is_traced(state, rows):
        if count <= most:
            return apply(rows)
    elif count <= most:
        with threads.serial_blas():
            return apply(rows).block_until_ready()
    if is_traced(state, rows):
        size = hardware.even_share(count, most)
        batches = jnp.pad(rows, ((0, -count % size), (0, 0))).reshape(-1, size, dim)
        results = jax.lax.map(apply, batches)
        return results.reshape(-1, *results.shape[2:])[:count]
    size = _GRAIN * max(1, most // (2 * _GRAIN))  # half, since several are held at once
    starts = [min(start, count - size) for start in range(0, count, size)]  # the last overlaps
    if not hardware.on_cpu():
        parts = [apply(rows[start : start + size]) for start in starts]
        return jnp.concatenate([*parts[:-1], parts[-1][-count % size :]])
    shape = jax.eval_shape(apply, jax.ShapeDtypeStruct((size, dim), rows.dtype))
    given, results = np.asarray(rows), hardware.host_array((count, *shape.shape[1:]), shape.dtype)

    def fill(first: int) -> None:
        # No two jobs may write one row: it could be rounded differently in each.
        start = min(first, count - size)
        results[first : start + size] = np.asarray(apply(given[start:][:size]))[first - start :]

    threads.side_by_side(fill, range(0, count, size))
    return jax.device_put(results)
