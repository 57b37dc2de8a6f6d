"""A covariance `V = K + diag(nugget)`, seen only through tiles of `K`."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from gaussjax._src import noise
from gaussjax._src.closure import Closure
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.pytree import PyTree, take

_LANDMARKS = 32


class Covariance(PyTree, abc.ABC):
    nugget: Array

    @property
    def dim(self) -> int:
        return self.nugget.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.nugget.dtype

    @property
    def radial(self) -> bool:
        """Whether `K` is valid by construction and falls as any site feature's difference grows."""
        return False

    @abc.abstractmethod
    def sites(self) -> Any:
        """A pytree with a row for each site, holding what `entry` needs to know of it."""

    @abc.abstractmethod
    def entry(self, a: Any, b: Any) -> Array:
        """One entry of `K`, from two rows of `sites`."""

    @abc.abstractmethod
    def part(self, index: Any) -> Self:
        """The covariance of some of the sites."""

    def tile(self, rows: Any, columns: Any) -> Array:
        across = jax.vmap(self.entry, (None, 0))
        return jax.vmap(across, (0, None))(rows, columns)

    def diagonal(self) -> Array:
        sites = self.sites()
        return jax.vmap(self.entry)(sites, sites)

    @jax.jit
    def variance(self) -> Array:
        return self.diagonal() + self.nugget

    @jax.jit
    def scale(self) -> Array:
        """The factors that lead to the correlation scale; 1 where the variance is zero."""
        variance = self.variance()
        return jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))

    def column(self, sites: Any, index: Array) -> Array:
        """One column of `V`."""
        values = jax.vmap(self.entry, (0, None))(sites, take(sites, index))
        is_own = jnp.arange(self.dim, dtype=index.dtype) == index
        return values + jnp.where(is_own, self.nugget[index], 0)

    def dense(self) -> Array:
        return self._all_entries()

    @jax.jit
    def _all_entries(self) -> Array:
        sites = self.sites()
        return self.tile(sites, sites) + jnp.diag(self.nugget)

    def geometry(self, seed: Array) -> Array:
        """Coordinates to form blocks in. Correlations with a few random sites serve as such."""
        sites, scale = self.sites(), self.scale()
        landmarks = noise.index(seed, jnp.arange(_LANDMARKS), 0, self.dim)
        return self.tile(sites, take(sites, landmarks)) * scale[:, None] * scale[landmarks][None]


class KernelCovariance(Covariance):
    kernel: Kernel
    points: Array
    origin: Array

    def __init__(self, kernel: Kernel, points: Array, origin: Array, nugget: Array) -> None:
        self.kernel, self.points, self.origin, self.nugget = kernel, points, origin, nugget

    @property
    def radial(self) -> bool:
        return self.kernel._radial()

    def sites(self) -> Any:
        return self.kernel._features(self.points, self.origin)

    def entry(self, a: Any, b: Any) -> Array:
        return self.kernel._pair(a, b)

    def geometry(self, seed: Array) -> Array:
        return self.kernel._geometry(self.points)

    def part(self, index: Any) -> Self:
        return self._replace(points=self.points[index], nugget=self.nugget[index])


class FunctionCovariance(Covariance):
    function: Closure
    indices: Array

    def __init__(self, function: Closure, indices: Array, nugget: Array) -> None:
        self.function, self.indices, self.nugget = function, indices, nugget

    def sites(self) -> Any:
        return self.indices

    def entry(self, a: Any, b: Any) -> Array:
        return self.function(a, b).astype(self.dtype)

    def part(self, index: Any) -> Self:
        return self._replace(indices=self.indices[index], nugget=self.nugget[index])


class MatrixCovariance(Covariance):
    matrix: Array

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.nugget = jnp.zeros(len(matrix), matrix.dtype)

    def sites(self) -> Any:
        return jnp.arange(self.dim)

    def entry(self, a: Any, b: Any) -> Array:
        return self.matrix[a, b]

    def part(self, index: Any) -> Self:
        return type(self)(self.matrix[index][:, index])

    def column(self, sites: Any, index: Array) -> Array:
        return self.matrix[index]

    def dense(self) -> Array:
        return self.matrix
