"""Dense Cholesky factors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from gaussjax._src.backend import hardware, threads
from gaussjax._src.backend.aliases import Columns, DType, Matrix, Real, Vector
from gaussjax._src.backend.exceptions import TooLargeError
from gaussjax._src.backend.lapack import cholesky, solve_factored, solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import is_traced, record
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.roots.base import TriangularRoot

# The matrix, its factor, and a copy in the layout that LAPACK wants.
_COPIES = 3
# OpenBLAS's threaded factorisations overrun a buffer, and crash or corrupt memory, from about
# 16,000 rows in float64 with AVX-512. So LAPACK's threads never get more than this.
_MOST_LAPACK_ROWS = 12_288
_PANEL_COLUMNS = 4096  # a third of that
# Products of tiles this large run at BLAS's full rate, and under 1,024 rows sharing gains nothing.
_TILE, _LEAST_SHARED_ROWS = 256, 1024


def fits(dim: int, dtype: DType, copies: int = _COPIES) -> bool:
    return copies * dim**2 * np.dtype(dtype).itemsize <= hardware.free_memory()


def require_room(subject: str, dim: int, dtype: DType, copies: int = _COPIES) -> None:
    if not fits(dim, dtype, copies):
        needed = copies * dim**2 * np.dtype(dtype).itemsize
        raise TooLargeError(
            f"{subject} needs {needed / 1e9:,.1f} GB of memory for a {dim:,} × {dim:,} matrix, and "
            f"{hardware.free_memory() / 1e9:,.1f} GB is free. Draw with Sweep() or Vecchia(), "
            "whose memory is linear in d."
        )


def dense_seconds(work: Workload) -> float:
    rates, d, n = costs.rates(work.dtype), work.dim, work.observations
    operations = d**3 / 3 + 2 * d * d * work.draws + 2 * d * n * (d + n)
    return rates.wide * (operations * rates.product + 16 * d * d * rates.entry)


def exact_draws(covariance: Covariance, normals: Columns) -> Columns:
    """Colour `normals` by a pivoted float64 factor, which a singular matrix has too."""
    scale = np.asarray(covariance.scale(), np.float64)
    matrix = np.asarray(covariance.dense(), np.float64) * scale[:, None] * scale
    # Pivots this small are the rounding of the matrix's own entries.
    negligible = 8 * covariance.rounding
    lower, order, rank, _ = dpstrf(matrix.T, lower=True, tol=negligible, overwrite_a=True)
    draws = np.empty(normals.shape)
    draws[order - 1] = np.tril(lower[:, :rank]) @ np.asarray(normals)[:rank]
    return jnp.asarray(draws / scale[:, None], covariance.dtype)


@record
class DenseRoot(TriangularRoot):
    """`lower @ lower.T = S V S`, with `S = diag(scale)`. Sites of zero variance are left out."""

    lower: Matrix
    scale: Vector
    live: Bool[Array, " d"]

    @jax.jit
    def is_sound(self) -> Bool[Array, ""]:
        """Whether every pivot stands clear of rounding. A failed factorisation gives NaN."""
        return jnp.all(jnp.diagonal(self.lower) ** 2 > 8 * jnp.finfo(self.lower.dtype).eps)

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return jnp.where(self.live, 1 / self.scale, 0)

    def pivots(self) -> Vector:
        return jnp.diagonal(self.lower)

    def astype(self, dtype: DType) -> "DenseRoot":
        return DenseRoot(self.lower.astype(dtype), self.scale.astype(dtype), self.live)

    def whiten(self, vectors: Columns) -> Columns:
        return solve_lower(self.lower, vectors * jnp.where(self.live, self.scale, 0)[:, None])

    def colour(self, normals: Columns) -> Columns:
        return matmul(self.lower, normals) * self.deviation[:, None]

    def colour_transposed(self, vectors: Columns) -> Columns:
        return matmul(self.lower.T, vectors * self.deviation[:, None])

    @jax.jit
    def solve(self, vectors: Columns) -> Columns:
        scale = jnp.where(self.live, self.scale, 0)[:, None]
        return solve_factored(self.lower, vectors * scale) * scale


def factorise(covariance: Covariance, scale: Vector, ridge: Real = 0.0) -> DenseRoot:
    """NaN where there is no factor."""
    is_large = hardware.on_cpu() and covariance.dim >= _LEAST_SHARED_ROWS
    if not is_large or is_traced(covariance, scale, ridge):
        return _factorise(covariance, scale, ridge)
    matrix, live = scaled_matrix(covariance, scale, ridge)
    return DenseRoot(jax.device_put(_cholesky_on_host(np.asarray(matrix))), scale, live)


@jax.jit
def scaled_matrix(
    covariance: Covariance, scale: Vector, ridge: Real
) -> tuple[Matrix, Bool[Array, " d"]]:
    """`S V S` and a ridge, with 1 for the sites that have no variance; and which have some."""
    live = covariance.variance() > 0
    matrix = covariance.dense() * scale[:, None] * scale[None]
    return matrix + jnp.diag(jnp.where(live, ridge, 1).astype(matrix.dtype)), live


@jax.jit
def _factorise(covariance: Covariance, scale: Vector, ridge: Real) -> DenseRoot:
    matrix, live = scaled_matrix(covariance, scale, ridge)
    is_too_large = hardware.on_cpu() and covariance.dim > _MOST_LAPACK_ROWS
    lower = cholesky_by_panels(matrix, _PANEL_COLUMNS) if is_too_large else cholesky(matrix)
    return DenseRoot(lower, scale, live)


def _cholesky_on_host(matrix: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
    """By panels, whose tiles the cores share. Unlike LAPACK's threads, they all round alike."""
    dim, lower = len(matrix), hardware.host_array(matrix.shape, matrix.dtype)

    def remainder(rows: slice, panel: slice) -> np.ndarray:
        return matrix[rows, panel] - lower[rows, : panel.start] @ lower[panel, : panel.start].T

    def fill(panel: slice, start: int) -> None:
        rows = slice(start, start + 2 * _TILE)
        sides = remainder(rows, panel).T
        solved = solve_triangular(lower[panel, panel], sides, lower=True, check_finite=False)
        lower[rows, panel] = solved.T

    with threads.serial_blas(), np.errstate(all="ignore"):
        for start in range(0, dim, _TILE):
            panel = slice(start, start + _TILE)
            lower[panel, panel.stop :] = 0
            try:
                lower[panel, panel] = np.linalg.cholesky(remainder(panel, panel))
            except np.linalg.LinAlgError:
                lower[start:] = np.nan
                break
            threads.side_by_side(functools.partial(fill, panel), range(panel.stop, dim, 2 * _TILE))
    return lower


def cholesky_by_panels(matrix: Matrix, most_columns: int) -> Matrix:
    """The same factor, a few columns at a time. Each panel holds its rows from the diagonal on."""
    dim = len(matrix)
    width = hardware.even_share(dim, most_columns)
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
