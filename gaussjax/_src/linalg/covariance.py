"""A covariance `V = K + diag(nugget)`, seen only through tiles of `K`."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src.backend import noise, precision
from gaussjax._src.backend.aliases import DType, Index, Matrix, Scalar, Seed, Sites, Vector
from gaussjax._src.backend.pytree import record, static, take
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.kernels.custom import Lookup

_LANDMARKS = 32  # twice the directions that a block's tree splits along


@record
class Covariance:
    """A `Source` on the device, in a working precision."""

    kernel: Kernel
    places: Any  # `Coordinates`, or the sites' numbers
    nugget: Vector
    grain: float = static(default=0.0)  # the rounding of its entries, if coarser than its dtype's
    is_whole: bool = static(default=False)  # whether it is a `Lookup`'s matrix as it stands

    @classmethod
    def of_matrix(cls, matrix: Matrix) -> Self:
        sites = np.arange(len(matrix), dtype=np.int32)
        return cls(Lookup(matrix), sites, precision.cast(0 * sites, matrix.dtype), is_whole=True)

    @property
    def dim(self) -> int:
        return self.nugget.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.nugget.dtype

    @property
    def rounding(self) -> float:
        return max(self.grain, precision.eps(self.dtype))

    @property
    def is_valid(self) -> bool:
        """Whether `K` is positive semi-definite by construction."""
        return self.kernel._traits().valid

    @property
    def radial(self) -> bool:
        """Whether `K` is valid, and falls as any site feature's difference grows."""
        return self.kernel._traits().radial

    def sites(self) -> Sites:
        """A pytree with a row for each site, holding what `entry` needs to know of it."""
        return self.kernel._features(self.places)

    def entry(self, a: Sites, b: Sites) -> Scalar:
        """One entry of `K`, from two rows of `sites`."""
        return self.kernel._pair(a, b).astype(self.dtype)

    def part(self, index: Index) -> "Covariance":
        """The covariance of some of the sites."""
        return Covariance(self.kernel, *take((self.places, self.nugget), index), self.grain)

    def with_nugget(self, nugget: Vector) -> Self:
        return dataclasses.replace(self, nugget=nugget)

    def tile(self, rows: Sites, columns: Sites) -> Float[Array, "rows columns"]:
        across = jax.vmap(self.entry, (None, 0))
        return jax.vmap(across, (0, None))(rows, columns)

    def entries(self, rows: Sites, columns: Sites, count: int) -> Float[Array, " count"]:
        """The entry for each row and the column beside it."""
        return jax.vmap(self.entry, axis_size=count)(rows, columns)

    @jax.jit
    def diagonal(self) -> Vector:
        sites = self.sites()
        return self.entries(sites, sites, self.dim)

    @jax.jit
    def variance(self) -> Vector:
        return jnp.maximum(self.diagonal(), 0) + self.nugget  # rounding may go below zero

    @jax.jit
    def scale(self) -> Vector:
        """The factors that lead to the correlation scale; 1 where the variance is zero."""
        variance = self.variance()
        return jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))

    def _matrix(self) -> Matrix:
        assert isinstance(self.kernel, Lookup)
        return jnp.asarray(self.kernel.matrix)

    def column(self, sites: Sites, index: Int[Array, ""]) -> Vector:
        """One column of `V`."""
        if self.is_whole:  # a row is contiguous
            return self._matrix()[index].astype(self.dtype).at[index].add(self.nugget[index])
        values = jax.vmap(self.entry, (0, None))(sites, take(sites, index))
        is_own = jnp.arange(self.dim, dtype=index.dtype) == index
        return values + jnp.where(is_own, self.nugget[index], 0)

    @jax.jit
    def columns(self, index: Int[Array, " k"]) -> Float[Array, "d k"]:
        return jax.vmap(self.column, (None, 0), 1)(self.sites(), index)

    @functools.partial(jax.jit, static_argnums=1)
    def dense(self, dtype: DType | None = None) -> Matrix:
        if self.is_whole:
            matrix = self._matrix().astype(self.dtype) + jnp.diag(self.nugget)
            return matrix.astype(dtype or self.dtype)
        # Fused with their differences, the features would round unlike in (i, j) and (j, i).
        sites = jax.lax.optimization_barrier(self.sites())
        return (self.tile(sites, sites) + jnp.diag(self.nugget)).astype(dtype or self.dtype)

    def geometry(self, seed: Seed) -> Float[Array, "d axes"]:
        """Coordinates to form blocks in. Without points, correlations with a few sites serve."""
        if isinstance(self.places, Coordinates):
            embedding = self.kernel._embedding(self.places.centred, 1)
            return embedding if embedding.shape[1] else self.places.centred
        sites, scale = self.sites(), self.scale()
        landmarks = noise.index(seed, jnp.arange(_LANDMARKS), 0, self.dim)
        return self.tile(sites, take(sites, landmarks)) * scale[:, None] * scale[landmarks][None]
