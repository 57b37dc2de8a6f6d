"""Dense Cholesky factors."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg.lapack import dpstrf

from gaussjax._src.backend import eager, engine, precision
from gaussjax._src.backend.aliases import Columns, DType, Matrix, Real, Vector
from gaussjax._src.backend.exceptions import TooLargeError
from gaussjax._src.backend.lapack import cholesky, solve_factored, solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import record
from gaussjax._src.backend.rates import rates_in
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance, with_diagonal
from gaussjax._src.linalg.regression import Correlations, regress
from gaussjax._src.roots.base import TriangularRoot

# The matrix, its factor, and a copy in the layout that LAPACK wants.
_COPIES = 3
# XLA would call the same BLAS, so no size is worth compiling.
_at_any_size = eager.eager(most=math.inf)


def fits(dim: int, dtype: DType, copies: int = _COPIES) -> bool:
    return copies * dim**2 * np.dtype(dtype).itemsize <= engine.free_memory()


def require_room(subject: str, dim: int, dtype: DType, copies: int = _COPIES) -> None:
    if not fits(dim, dtype, copies):
        needed = copies * dim**2 * np.dtype(dtype).itemsize
        raise TooLargeError(
            f"{subject} needs {needed / 1e9:,.1f} GB of memory for a {dim:,} × {dim:,} matrix, and "
            f"{engine.free_memory() / 1e9:,.1f} GB is free. Draw with Sweep() or Vecchia(), "
            "whose memory is linear in d."
        )


def dense_seconds(work: Workload) -> float:
    rates, d, n = rates_in(work.dtype), work.dim, work.observations
    operations = d**3 / 3 + 2 * d * d * work.draws + 2 * d * n * (d + n)
    return operations * rates.product + 16 * d * d * rates.entry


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

    @property
    def dim(self) -> int:
        return self.scale.shape[-1]

    @_at_any_size
    def is_sound(self) -> Bool[Array, ""]:
        """Whether every pivot stands clear of rounding. A failed factorisation gives NaN."""
        return (self.pivots() ** 2 > 8 * precision.eps(self.lower.dtype)).all()

    @property
    @_at_any_size
    def deviation(self) -> Vector:  # type: ignore[override]
        return eager.library(self).where(self.live, 1 / self.scale, 0)

    @_at_any_size
    def pivots(self) -> Vector:
        return self.lower.diagonal()

    def astype(self, dtype: DType) -> "DenseRoot":
        lower, scale = (eager.converted(each, dtype) for each in (self.lower, self.scale))
        return DenseRoot(lower, scale, self.live)

    def leading(self, count: int) -> "DenseRoot":
        """That of the first sites alone."""
        vectors = (eager.resized(each, count) for each in (self.scale, self.live))
        return DenseRoot(eager.resized(self.lower, count, count), *vectors)

    def _live_scale(self) -> Float[Array, "d 1"]:
        return eager.library(self).where(self.live, self.scale, 0)[:, None]

    @_at_any_size
    def whiten(self, vectors: Columns) -> Columns:
        return solve_lower(self.lower, vectors * self._live_scale())

    @_at_any_size
    def colour(self, normals: Columns) -> Columns:
        return matmul(self.lower, normals) * self.deviation[:, None]

    @_at_any_size
    def colour_transposed(self, vectors: Columns) -> Columns:
        return matmul(self.lower.T, vectors * self.deviation[:, None])

    @_at_any_size
    def solve(self, vectors: Columns) -> Columns:
        return solve_factored(self.lower, vectors * self._live_scale()) * self._live_scale()


@_at_any_size
def factorise(covariance: Covariance, scale: Vector, ridge: Real = 0.0) -> DenseRoot:
    """NaN where there is no factor."""
    matrix, live = scaled_matrix(covariance, scale, ridge)
    return DenseRoot(cholesky(matrix), scale, live)


@_at_any_size
def scaled_matrix(
    covariance: Covariance, scale: Vector, ridge: Real
) -> tuple[Matrix, Bool[Array, " d"]]:
    """`S V S` and a ridge, with 1 for the sites that have no variance; and which have some."""
    live, matrix = covariance.variance() > 0, covariance.dense()
    matrix *= scale[:, None]
    matrix *= scale[None]
    added = eager.library(matrix).where(live, ridge, 1).astype(matrix.dtype)
    return with_diagonal(matrix, added), live


@engine.quick_jit()
def steady_root(covariance: Covariance) -> DenseRoot:
    """With the least ridge that gives a factor, since smooth kernels are singular."""
    field = Correlations.of(covariance)
    lower = regress(field.among(jnp.arange(covariance.dim, dtype=np.int32))[None], 0.0, 0).lower[0]
    return DenseRoot(lower, covariance.scale(), field.deviation > 0)
