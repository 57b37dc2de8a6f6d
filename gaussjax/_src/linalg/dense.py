"""Dense Cholesky factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from gaussjax._src import hardware
from gaussjax._src.exceptions import TooLargeError
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.tiles import matmul

# The matrix, its factor, and a copy in the layout that LAPACK wants.
_COPIES = 3


def fits(dim: int, dtype: Any, copies: int = _COPIES) -> bool:
    return copies * dim**2 * np.dtype(dtype).itemsize <= hardware.free_memory()


def require_room(subject: str, dim: int, dtype: Any, copies: int = _COPIES) -> None:
    if not fits(dim, dtype, copies):
        needed = copies * dim**2 * np.dtype(dtype).itemsize
        raise TooLargeError(
            f"{subject} needs {needed / 1e9:,.1f} GB of memory for a {dim:,} × {dim:,} matrix, and "
            f"{hardware.free_memory() / 1e9:,.1f} GB is free. Draw with method=Sweep(), whose "
            "memory is linear in d."
        )


def exact_draws(covariance: Covariance, normals: Array) -> Array:
    """Colour `normals` by a pivoted float64 factor, which a singular matrix has too."""
    scale = np.asarray(covariance.scale(), np.float64)
    matrix = np.asarray(covariance.dense(), np.float64) * scale[:, None] * scale
    # Pivots this small are the rounding of the matrix's own entries.
    negligible = float(jnp.finfo(covariance.dtype).eps) * 8
    lower, order, rank, _ = dpstrf(matrix.T, lower=True, tol=negligible, overwrite_a=True)
    draws = np.empty(normals.shape)
    draws[order - 1] = np.tril(lower[:, :rank]) @ np.asarray(normals)[:rank]
    return jnp.asarray(draws / scale[:, None], covariance.dtype)


class Factor(NamedTuple):
    """`lower @ lower.T = S V S`, with `S = diag(scale)`. Sites of zero variance are left out."""

    lower: Array
    scale: Array
    live: Array

    @jax.jit
    def is_sound(self) -> Array:
        """Whether every pivot stands clear of rounding. A failed factorisation gives NaN."""
        return jnp.all(jnp.diagonal(self.lower) ** 2 > 8 * jnp.finfo(self.lower.dtype).eps)

    def colour(self, normals: Array) -> Array:
        return matmul(self.lower, normals) * jnp.where(self.live, 1 / self.scale, 0)[:, None]

    @jax.jit
    def solve(self, vectors: Array) -> Array:
        scale = jnp.where(self.live, self.scale, 0)[:, None]
        return cho_solve((self.lower, True), vectors * scale) * scale


@jax.jit
def factorise(covariance: Covariance, scale: Array, ridge: Any = 0.0) -> Factor:
    live = covariance.variance() > 0
    matrix = covariance.dense() * scale[:, None] * scale[None]
    matrix += jnp.diag(jnp.where(live, ridge, 1).astype(matrix.dtype))
    # The transpose of a symmetric matrix is free, and already in LAPACK's layout.
    return Factor(jnp.linalg.cholesky(matrix.T, symmetrize_input=False), scale, live)
