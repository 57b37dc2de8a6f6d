"""Factorisations and triangular solves of many matrices, which a CPU takes one at a time.

Given a batch, jaxlib's CPU kernels wait on the thread pool that they run on, so two at once can
hang a small machine for good. Accelerators take the batch whole. NumPy's matrices stay on the host,
where a large one goes by panels whose tiles the cores share and, unlike LAPACK, round alike.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import engine, hardware, in_place, primitives, threads
from gaussjax._src.backend.aliases import Matrix
from gaussjax._src.backend.products import matmul

Squares: TypeAlias = Float[Any, "*batch n n"]
Sides: TypeAlias = Float[Any, "*batch n k"]

_TILE = 256  # products of tiles this large run at BLAS's full rate
_TINY = 16  # rows, up to which a call to LAPACK for each of a stack takes longer than its work
# OpenBLAS's threaded factorisations overrun a buffer, and crash or corrupt memory, from about
# 16,000 rows in float64 with AVX-512. So LAPACK's threads never get more than this.
_MOST_LAPACK_ROWS = 12_288


def _in_turn(
    name: str, function: Callable[..., Array], jvp: Callable[..., tuple[Array, Array]] | None = None
) -> Callable[..., Array]:
    """`function` of matrices, over any leading axes and under `vmap`.

    It is a primitive because `custom_vmap` recurses for ever under a second derivative.
    """

    def in_a_loop(*stacks: Array) -> Array:
        if stacks[0].ndim == 2:
            return function(*stacks)
        flat = [stack.reshape(-1, *stack.shape[-2:]) for stack in stacks]
        results = jax.lax.map(lambda matrices: function(*matrices), flat)
        return results.reshape(stacks[0].shape[:-2] + results.shape[1:])

    def batch(stacks: Sequence[Array], axes: primitives.Axes) -> tuple[Array, int]:
        if axes[0] is None and axes[1] is not None:
            # More right-hand sides for the same matrices.
            sides = jnp.moveaxis(stacks[1], axes[1], -1)
            flat = sides.reshape(*sides.shape[:-2], sides.shape[-2] * sides.shape[-1])
            return primitive.bind(stacks[0], flat).reshape(sides.shape), sides.ndim - 1
        return primitive.bind(*jax.vmap(lambda *each: each, tuple(axes))(*stacks)), 0

    primitive = primitives.define(name, function, batch=batch, jvp=jvp, on_cpu=in_a_loop)
    return lambda *stacks: primitive.bind(*primitives.alike(*stacks))


def _cholesky_jvp(primals: tuple[Squares], slopes: tuple[Squares]) -> tuple[Squares, Squares]:
    lower = cholesky(*primals)
    return lower, cholesky_slope(lower, *slopes)


# The transpose of a row-major matrix is free, and already in LAPACK's layout.
_factorise = _in_turn(
    "cholesky_in_turn",
    lambda a: jax.lax.linalg.cholesky(a.mT, symmetrize_input=False),
    _cholesky_jvp,
)
_substitute = {
    transposed: _in_turn(
        "solve_in_turn",
        functools.partial(
            jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed
        ),
    )
    for transposed in (False, True)
}


def cholesky(matrices: Squares) -> Any:
    """The lower factors of symmetric matrices; NaN where there is none."""
    if not isinstance(matrices, np.ndarray):
        is_large = matrices.ndim == 2 and len(matrices) > _MOST_LAPACK_ROWS and hardware.on_cpu()
        return (
            cholesky_by_panels(matrices, _MOST_LAPACK_ROWS // 3)
            if is_large
            else _factorise(matrices)
        )
    if matrices.ndim == 2 and len(matrices) > _TILE:
        return _cholesky_on_host(matrices)
    with threads.serial_blas():
        in_place.factorise(_stacked(lower := np.array(matrices.mT, order="C").mT))
    return np.tril(lower)


def _stacked(matrices: np.ndarray) -> np.ndarray:
    return matrices[None] if matrices.ndim == 2 else matrices


def cholesky_by_panels(matrix: Matrix, most_columns: int) -> Matrix:
    """The same factor, a few columns at a time. Each panel holds its rows from the diagonal on."""
    dim = len(matrix)
    width = engine.even_share(dim, most_columns)
    panels: list[Array] = []
    for start in range(0, dim, width):
        panel = matrix[start:, start : start + width]
        for earlier in panels:
            rest = earlier[start - dim :]
            panel -= matmul(rest, rest[:width].T)
        corner = cholesky(panel[:width])
        below = solve_lower(corner, panel[width:].T).T
        panels.append(jnp.vstack([corner, below]))
    return jnp.hstack([jnp.pad(panel, ((dim - len(panel), 0), (0, 0))) for panel in panels])


def _cholesky_on_host(matrix: Any) -> Any:
    dim, lower = len(matrix), engine.host_array(matrix.shape, matrix.dtype)

    def remainder(rows: slice, panel: slice) -> np.ndarray:
        return matrix[rows, panel] - lower[rows, : panel.start] @ lower[panel, : panel.start].T

    def fill(panel: slice, start: int) -> None:
        rows = slice(start, start + 2 * _TILE)
        lower[rows, panel] = remainder(rows, panel)
        in_place.substitute(lower[None, panel, panel], lower[None, rows, panel].mT)

    with threads.serial_blas(), np.errstate(all="ignore"):
        for start in range(0, dim, _TILE):
            panel = slice(start, start + _TILE)
            lower[panel, panel.stop :], lower[panel, panel] = 0, cholesky(remainder(panel, panel))
            if np.isnan(lower[start, start]):
                lower[start:] = np.nan
                break
            threads.side_by_side(functools.partial(fill, panel), range(panel.stop, dim, 2 * _TILE))
    return lower


def _solve_on_host(lower: Any, sides: Any, transposed: bool) -> Any:
    found = np.array(sides, np.result_type(lower, sides), order="C")
    lower, starts = lower.astype(found.dtype, copy=False), range(0, lower.shape[-1], _TILE)
    if lower.ndim == 3 and lower.shape[-1] <= _TINY < len(lower) and not transposed:
        for row in range(lower.shape[-1]):
            found[:, row] -= (lower[:, row, None, :row] @ found[:, :row])[:, 0]
            found[:, row] /= lower[:, row, row, None]
        return found
    with threads.serial_blas():
        for start in reversed(starts) if transposed else starts:
            own = slice(start, start + _TILE)
            done = slice(own.stop, None) if transposed else slice(start)
            if (part := lower[..., done, own].mT if transposed else lower[..., own, done]).size:
                found[..., own, :] -= part @ found[..., done, :]
            in_place.substitute(_stacked(lower)[:, own, own], _stacked(found)[:, own], transposed)
    return found


def cholesky_slope(lower: Squares, change: Squares) -> Squares:
    """How a factor moves with its matrix."""
    inner = solve_lower(lower, solve_lower(lower, change).mT)
    return matmul(lower, (jnp.tril(inner) + jnp.tril(inner, -1)) / 2)


def solve_lower(lower: Squares, sides: Sides, transposed: bool = False) -> Sides:
    """`lower⁻¹ sides`, or the same for its transpose."""
    if not sides.size:
        return sides
    if isinstance(lower, np.ndarray) and isinstance(sides, np.ndarray):
        return _solve_on_host(lower, sides, transposed)
    lower, sides = primitives.alike(lower, sides)
    return jax.lax.custom_linear_solve(
        lambda vectors: matmul(lower.mT if transposed else lower, vectors),
        sides,
        lambda _, vectors: _substitute[transposed](lower, vectors),
        lambda _, vectors: _substitute[not transposed](lower, vectors),
    )


def solve_factored(lower: Squares, sides: Sides) -> Sides:
    """`(lower lowerᵀ)⁻¹ sides`."""
    return solve_lower(lower, solve_lower(lower, sides), transposed=True)
