"""Where a target's covariances come from, kept unrounded until a precision is chosen."""

import abc
import dataclasses
import typing
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src import geometry, inputs, labels
from gaussjax._src.aliases import ArrayInput, DType, Index, Numbers, Points, Tree
from gaussjax._src.closure import PairFunction
from gaussjax._src.geometry import Coordinates
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.linalg.covariance import (
    Covariance,
    FunctionCovariance,
    KernelCovariance,
    MatrixCovariance,
)
from gaussjax._src.linalg.sparse.layout import Space, tidy_space
from gaussjax._src.precision import NARROW, Unrounded, cast
from gaussjax._src.pytree import has_tracer, record, static, without_gradient

_FINENESS = 4


class Source(abc.ABC):
    """Some sites of a field. Each kind is a `record` that has these fields too."""

    has_points: ClassVar[bool] = False

    places: Tree  # a row a site
    nugget: Float[Numbers, " d"]

    @property
    def dim(self) -> int:
        return self.nugget.shape[-1]

    @property
    def is_coarse(self) -> bool:
        """Whether its covariances have float32's rounding in any precision."""
        return False

    @abc.abstractmethod
    def covariance(self, dtype: DType, grain: float = 0.0) -> Covariance: ...

    @abc.abstractmethod
    def read_places(self, value: ArrayInput, count: int) -> Tree:
        """Places of the same field, from what a user gave for about `count` observations."""

    def mean_at(self, places: Tree, mean: Numbers) -> Numbers | None:
        """Values at those places, if they follow from values at the sites."""
        return None

    def space(self) -> Space | None:
        """Where the sites lie, if they have points. It may hold tracers."""
        return None

    def at(self, places: Tree, nugget: Numbers) -> "Source":
        return dataclasses.replace(self, places=places, nugget=nugget)  # type: ignore[type-var]

    def part(self, index: Index) -> "Source":
        def rows(leaf: Numbers) -> Numbers:
            return (jnp.asarray(leaf) if has_tracer(index) else leaf)[index]

        return self.at(jax.tree.map(rows, self.places), rows(self.nugget))


@record
class PointSource(Source):
    has_points: ClassVar[bool] = True

    kernel: Kernel
    origin: Float[Numbers, "2 q"]
    places: Unrounded
    nugget: Float[Numbers, " d"]
    columns: labels.Names = static()

    @property
    def is_coarse(self) -> bool:
        return any(function.is_coarse for function in self.functions())

    def functions(self) -> list[PairFunction]:
        """The user's own, in the kernel."""
        parts = jax.tree.leaves(self.kernel, is_leaf=lambda node: isinstance(node, PairFunction))
        return [part for part in parts if isinstance(part, PairFunction)]

    def covariance(self, dtype: DType, grain: float = 0.0) -> KernelCovariance:
        points = Coordinates(
            cast(self.places.less(self.origin), dtype), cast(self.places.whole(), dtype)
        )
        return KernelCovariance(self.kernel._cast(dtype), points, cast(self.nugget, dtype), grain)

    def read_places(self, value: ArrayInput, count: int) -> Unrounded:
        axes, names = self.origin.shape[-1], labels.column_labels(value)
        points = inputs.as_numbers("points", value)
        if count == 1 and points.size == axes:
            points, names = points.reshape(1, axes), names or labels.names_of_one_row(value)
        points = labels.in_order_of("points", geometry.as_points(points, axes), names, self.columns)
        if not has_tracer(points):
            self.kernel._check(np.asarray(points))
        dtype = self.origin.dtype
        return Unrounded.of(inputs.kept("points", points, dtype), dtype)

    def space(self) -> Space:
        source = without_gradient(self)
        points = source.places.less(source.origin)
        if self.kernel._is_isotropic():
            return Space((typing.cast(np.ndarray, points),), np.zeros(self.dim, np.int32))
        dtype = jax.dtypes.canonicalize_dtype(float)
        views, names = _embed(source.kernel._cast(dtype), cast(points, dtype))
        return Space(views, names) if has_tracer(views, names) else tidy_space(views, names)


def point_source(value: ArrayInput, kernel: Kernel, nugget: ArrayInput) -> PointSource:
    points, names = geometry.as_points(value), labels.column_labels(value)
    (dim, axes), dtype = points.shape, inputs.working_dtype(points)
    if labels.column_names(value) is None and kernel._is_isotropic():
        geometry.refuse_transposed(points)
    bound, points = kernel._bind(axes, dtype), inputs.kept("points", points, dtype)
    if names is not None:
        kernel._check_order(names)
    if not has_tracer(points):
        bound._check(np.asarray(points))
    nugget = inputs.non_negative("nugget", inputs.as_vector("nugget", nugget, dim))
    nugget = inputs.kept_vector("nugget", nugget, dim, dtype)
    origin = geometry.origin(points, dtype)
    return PointSource(bound, origin, Unrounded.of(points, dtype), nugget, names)


@jax.jit
def _embed(kernel: Kernel, points: Points) -> tuple[tuple[Array, ...], Array]:
    terms = kernel._terms()
    parts = [kernel, *terms] if len(terms) > 1 else terms
    return tuple(part._embedding(points, _FINENESS) for part in parts), kernel._labels(points)


class _Numbered(Source):
    """Sites that have only their numbers."""

    @abc.abstractmethod
    def _count(self) -> int: ...

    def read_places(self, value: ArrayInput, count: int) -> Int[Numbers, " n"]:
        if not has_tracer(value) and np.asarray(value).dtype == bool:
            if np.shape(value) != (self._count(),):
                raise ValueError(
                    f"points: a mask must have shape ({self._count()},), one flag a site."
                )
            value = np.flatnonzero(np.asarray(value))
        numbers = inputs.as_numbers("points", value)
        if numbers.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"points has shape {numbers.shape}, but a target from a matrix or a function has "
                "no coordinates. Give the numbers of the observed sites, with shape (n,)."
            )
        return inputs.as_indices(
            "points: the list of observed sites", numbers.ravel(), self._count()
        )

    def mean_at(self, places: Tree, mean: Numbers) -> Numbers:
        return (jnp.asarray(mean) if has_tracer(places) else mean)[places]


@record
class FunctionSource(_Numbered):
    function: PairFunction
    places: Int[Numbers, " d"]
    nugget: Float[Numbers, " d"]

    @property
    def is_coarse(self) -> bool:
        return self.function.is_coarse

    def _count(self) -> int:
        return self.dim

    def covariance(self, dtype: DType, grain: float = 0.0) -> Covariance:
        indices, nugget = jnp.asarray(self.places), cast(self.nugget, dtype)
        return FunctionCovariance(self.function.at(dtype), indices, nugget, grain)


@record
class MatrixSource(_Numbered):
    matrix: Float[Numbers, "n n"]
    places: Int[Numbers, " d"]
    nugget: Float[Numbers, " d"]
    is_whole: bool = static(default=True)
    is_alone: bool = static(default=False)  # it meets no other sites, so it may renumber its own

    @property
    def is_coarse(self) -> bool:
        return self.matrix.dtype == NARROW

    def _count(self) -> int:
        return len(self.matrix)

    def at(self, places: Tree, nugget: Numbers) -> Source:
        return MatrixSource(self.matrix, places, nugget, is_whole=False)

    def part(self, index: Index) -> Source:
        part = Source.part(self, index)
        return MatrixSource(self.matrix, part.places, part.nugget, is_whole=False, is_alone=True)

    def covariance(self, dtype: DType, grain: float = 0.0) -> Covariance:
        matrix, places = self.matrix, None if self.is_whole else self.places
        if self.is_alone and self.dim < len(matrix) and not has_tracer(places):
            matrix, places = matrix[np.ix_(self.places, self.places)], None
        stored = cast(matrix, NARROW if self.is_coarse else dtype)
        indices = None if places is None else jnp.asarray(places)
        return MatrixCovariance(stored, indices, cast(self.nugget, dtype), grain)


def joined(*parts: Tree) -> Tree:
    """Like trees, row after row."""

    def join(*leaves: Numbers) -> Numbers:
        xp = jnp if has_tracer(leaves) else np  # concrete data stay unrounded beside traced ones
        return xp.concatenate([xp.asarray(leaf) for leaf in leaves])

    return jax.tree.map(join, *parts)
