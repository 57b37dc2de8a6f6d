"""The one interface to a root `R`, with `R Rᵀ ≈ V`. Vectors are columns, in site order."""

import abc
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gaussjax._src.backend import eager, engine, noise
from gaussjax._src.backend.aliases import Columns, Count, Numbers, Seed, Vector
from gaussjax._src.backend.pytree import record
from gaussjax._src.linalg.padding import Padding, gathered
from gaussjax._src.linalg.pairs import Pairs


@record
class Outline:
    """Where a root's error is likeliest. Refining keeps its shapes, to save compiling."""

    deviation: Vector
    alone: Int[Numbers, " alone"]  # sites that are in no block
    members: Int[Array, "blocks size"]  # of blocks, within which errors are alike
    misfit: Float[Array, " blocks"]  # the largest error that each block has seen in itself
    suspect: Int[Array, " blocks"]  # the site that it saw that at
    is_linked: Bool[Array, " pairs"]  # whether a pair is drawn together, or one given the other

    @property
    def dim(self) -> int:
        return len(self.deviation)

    def site_misfits(self) -> Vector:
        xp, dtype = eager.library(self), self.deviation.dtype
        misfit = self.misfit[:, None].astype(dtype)
        return eager.set_at(
            xp.zeros(self.dim + 1, dtype), xp.minimum(self.members, self.dim), misfit
        )[:-1]


class Root(abc.ABC):
    """Each kind is a `record`, and has a `deviation` for each site."""

    deviation: Vector

    @property
    def dim(self) -> int:
        return self.deviation.shape[-1]

    @property
    def width(self) -> int:
        """How many normals make a draw."""
        return self.dim

    @property
    def dtype(self) -> np.dtype:
        """That of its first real array."""
        return next(x.dtype for x in jax.tree.leaves(self) if x.dtype.kind == "f")

    @abc.abstractmethod
    def colour(self, normals: Float[Array, "width k"]) -> Columns:
        """`R normals`."""

    @abc.abstractmethod
    def colour_transposed(self, vectors: Columns) -> Float[Array, "width k"]:
        """`Rᵀ vectors`."""

    def colour_from(self, normals: Callable[[int, int], Float[Array, "rows k"]]) -> Columns:
        """`colour`, of rows made on demand: XLA is slow to make any that it then cuts up."""
        return self.colour(normals(0, self.width))

    def draw(self, seed: Seed, count: int, first: Count = 0) -> Columns:
        """Centred draws, numbered from `first`."""
        return self.colour(noise.normal_matrix(seed, self.width, count, self.dtype, first))

    def noisy_draws(self, nugget: Vector, seed: Seed, count: int, first: Count = 0) -> Columns:
        """If the root is of the noise-free field."""
        return noise.add_noise(self.draw(seed, count, first), nugget, noise.derive(seed, 0), first)

    def laid_out(self, padding: Padding) -> "Root":
        """With its rows where `padding` has them, as `staged` functions take it."""
        return self if padding.is_none else Rearranged.of(self, padding)

    def covariance_times(self, vectors: Columns) -> Columns:
        return self.colour(self.colour_transposed(vectors))

    def variances(self, vectors: Columns) -> Float[Array, " k"]:
        """Of the combinations of sites that the columns give."""
        return eager.paired(normals := self.colour_transposed(vectors), normals)

    def covariances_with(self, sites: Int[Numbers, " s"], mixing: Float[Numbers, "s k"]) -> Columns:
        """As `covariance_times`, for combinations of a few sites."""
        return self.covariance_times(placed(self.deviation, sites, mixing))

    def variances_of(
        self, sites: Int[Numbers, " s"], mixing: Float[Numbers, "s k"]
    ) -> Float[Array, " k"]:
        """As `variances`, for combinations of a few sites."""
        return self.variances(placed(self.deviation, sites, mixing))

    def outline(self, pairs: Pairs) -> Outline:
        sites, none = np.arange(self.dim, dtype=np.int32), np.zeros(0, np.int32)
        tables = sites, none[:, None], none.astype("f4"), none, np.ones(len(pairs.first), bool)
        return Outline(self.deviation, *engine.put(tables))


class TriangularRoot(Root):
    """Triangular in some order of the sites or of the waves, so that it offers a density."""

    @abc.abstractmethod
    def whiten(self, vectors: Columns) -> Columns:
        """`R⁻¹ vectors`, with 0 for the sites that have no variance."""

    @abc.abstractmethod
    def pivots(self) -> Vector:
        """Each site's standard deviation given the earlier ones, over its own."""


@record
class Rearranged(Root):
    """Another root with its sites in other rows, and zeros between. The draws are the same."""

    inner: Root
    sites: Int[Numbers, " rows"]  # the inner row of each, or any number past the last
    places: Int[Numbers, " inner"]  # and the reverse

    @classmethod
    def of(cls, inner: Root, padding: Padding) -> "Rearranged":
        """Any spare rows of `inner` are at its end."""
        sites, places = padding.sites(), padding.places()
        sites[sites == len(places)] = inner.dim
        places = np.pad(places, (0, inner.dim - len(places)), constant_values=len(sites))
        return cls(inner, *jax.device_put((sites, places)))

    @property
    def dim(self) -> int:
        return len(self.sites)

    @property
    def width(self) -> int:
        return self.inner.width

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return gathered(self.inner.deviation[:, None], self.sites)[:, 0]

    def colour(self, normals: Float[Array, "width k"]) -> Columns:
        return gathered(self.inner.colour(normals), self.sites)

    def colour_transposed(self, vectors: Columns) -> Float[Array, "width k"]:
        return self.inner.colour_transposed(gathered(vectors, self.places))

    def draw(self, seed: Seed, count: int, first: Count = 0) -> Columns:
        return gathered(self.inner.draw(seed, count, first), self.sites)

    def noisy_draws(self, nugget: Vector, seed: Seed, count: int, first: Count = 0) -> Columns:
        draws = self.draw(seed, count, first)
        return noise.add_noise(draws, nugget, noise.derive(seed, 0), first, self.sites)

    def covariance_times(self, vectors: Columns) -> Columns:
        return gathered(self.inner.covariance_times(gathered(vectors, self.places)), self.sites)

    def variances(self, vectors: Columns) -> Float[Array, " k"]:
        return self.inner.variances(gathered(vectors, self.places))

    def whiten(self, vectors: Columns) -> Columns:
        assert isinstance(self.inner, TriangularRoot)
        return self.inner.whiten(gathered(vectors, self.places))


@eager.eager(most=eager.MOST_ENTRIES // 16)
def placed(like: Vector, sites: Int[Numbers, " s"], mixing: Float[Numbers, "s k"]) -> Columns:
    """Combinations of some sites as columns, with the length and the dtype of `like`."""
    zeros = eager.library(like).zeros((len(like), mixing.shape[1]), like.dtype)
    return eager.add_at(zeros, sites, mixing.astype(like.dtype))
