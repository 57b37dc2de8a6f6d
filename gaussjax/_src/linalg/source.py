"""Some sites of a field, unrounded, and where their covariances come from."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import compiled, precision, pytree
from gaussjax._src.backend.aliases import ArrayInput, DType, Index, Numbers, Points
from gaussjax._src.backend.closure import PairFunction
from gaussjax._src.backend.precision import NARROW
from gaussjax._src.backend.pytree import has_tracer, namespace, record, static
from gaussjax._src.inputs import frames, geometry, labels, parse
from gaussjax._src.inputs.coincidence import nearest_nodes
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.inputs.grid import Grid, GridPlaces
from gaussjax._src.kernels import base
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.kernels.custom import Lookup
from gaussjax._src.kernels.derivatives import order_axis
from gaussjax._src.kernels.varying import Varying
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.local_metric import in_regions
from gaussjax._src.linalg.pairs import Space, tidy_space

# Steps an octave to which scales are rounded for finding neighbours: 9 % changes hardly any.
_FINENESS = 4


@record
class Source:
    kernel: Kernel
    origin: Float[Numbers, "2 q"] | None  # None if the sites have only their numbers
    places: Any  # `Unrounded` points, `GridPlaces`, or those numbers
    nugget: Float[Numbers, " d"]
    columns: frames.Schema = static(default=None)
    is_whole: bool = static(default=False)  # as in `Covariance`

    @classmethod
    def of_points(cls, value: ArrayInput, kernel: Kernel, nugget: ArrayInput) -> "Source":
        grid = value if isinstance(value, Grid) else None
        table = geometry.read_points(value if grid is None else grid._outline())
        points, names = table.values, frames.labels_of(table.schema)
        (dim, axes), dtype = points.shape, parse.working_dtype(points)
        dim = dim if grid is None else grid.size
        if not labels.are_names(names) and kernel._traits().isotropic:
            geometry.refuse_transposed(points)
        bound, points = kernel._bind(axes, dtype), parse.copy_in_range("points", points, dtype)
        if names is not None:
            base.warn_if_reordered(kernel, names)
        if not has_tracer(points):
            base.require_domain(bound, np.asarray(points))
            if not isinstance(value, frames.Table) and geometry.is_on_globe(points):
                base.warn_of_the_earths_axes(bound, axes)
        nugget = parse.non_negative("nugget", parse.as_vector("nugget", nugget, dim))
        nugget = parse.copy_vector("nugget", nugget, dim, dtype)
        origin = geometry.origin(points, dtype)
        places = precision.Unrounded.of(points, dtype) if grid is None else GridPlaces(grid, dtype)
        return cls(bound, origin, places, nugget, table.schema)

    @classmethod
    def of_numbers(cls, kernel: Kernel, dim: int) -> "Source":
        sites = np.arange(dim, dtype=np.int32)
        return cls(kernel, None, sites, np.zeros(dim), is_whole=isinstance(kernel, Lookup))

    @property
    def dim(self) -> int:
        return self.nugget.shape[-1]

    @property
    def has_points(self) -> bool:
        return self.origin is not None

    @property
    def grid(self) -> Grid | None:
        return self.places.grid if isinstance(self.places, GridPlaces) else None

    def listed_places(self) -> Any:
        """With a row for each site."""
        return self.places if self.grid is None else self.places.rows(slice(None))

    @property
    def matrix(self) -> Float[Numbers, "n n"] | None:
        return self.kernel.matrix if isinstance(self.kernel, Lookup) else None

    @property
    def is_coarse(self) -> bool:
        """Whether its covariances have float32's rounding in any precision."""
        if self.matrix is not None:
            return self.matrix.dtype == NARROW
        return any(function.is_coarse for function in self.functions())

    def functions(self) -> list[PairFunction]:
        """The user's own, in the kernel."""
        parts = jax.tree.leaves(self.kernel, is_leaf=lambda node: isinstance(node, PairFunction))
        return [part for part in parts if isinstance(part, PairFunction)]

    def covariance(self, dtype: DType, grain: float = 0.0) -> Covariance:
        if self.has_points:
            both = self.places.less(self.origin), self.places.whole()
            places: Any = geometry.Coordinates(*(precision.cast(x, dtype) for x in both))
        else:
            places = jnp.asarray(self.places)
        nugget = precision.cast(self.nugget, dtype)
        return Covariance(self.kernel._cast(dtype), places, nugget, grain, self.is_whole)

    def at(self, places: Any, nugget: Numbers) -> "Source":
        return replace(self, places=places, nugget=nugget, is_whole=False)

    def followed_by(self, other: "Source") -> "Source":
        sides = (self.listed_places(), self.nugget), (other.listed_places(), other.nugget)
        return self.at(*pytree.concatenated(*sides))

    def part(self, index: Index) -> "Source":
        def rows(leaf: Numbers) -> Numbers:
            return (jnp.asarray(leaf) if has_tracer(index) else leaf)[index]

        places = jax.tree.map(rows, self.places) if self.grid is None else self.places.rows(index)
        return self.at(places, rows(self.nugget))

    def excerpt(self, index: Index) -> "Source":
        """A `part` that will meet no other sites, and so needs only its own of any matrix."""
        part = self.part(index)
        if self.matrix is None or part.dim >= len(self.matrix) or has_tracer(part.places):
            return part
        own = Lookup(self.matrix[np.ix_(part.places, part.places)])
        return replace(Source.of_numbers(own, part.dim), nugget=part.nugget)

    def coinciding(self) -> "Source":
        """With the points that a `Nugget` must take for one place made equal; or itself."""
        if self.grid is not None or not self._needs_coincidence():
            return self
        moved = base.as_coinciding(self.kernel, points := self.places.whole())
        places = precision.Unrounded.of(moved, self.places.parts.dtype)
        return self if moved is points else self.at(places, self.nugget)

    def _needs_coincidence(self) -> bool:
        if self.origin is None or has_tracer(self.places):
            return False
        return any(
            leaf._needs_coincidence for leaf, _ in self.kernel._leaves(self.origin.shape[-1])
        )

    def read_places(self, value: ArrayInput, earlier: Any = None) -> tuple[Any, Any]:
        """Places of the same field: `coinciding` with its own and `earlier` ones, and as given."""
        if self.origin is None:
            return (_read_numbers(value, self.dim),) * 2
        points = geometry.points_like(value, self.origin.shape[-1], self.columns).values
        dtype = self.origin.dtype
        given = precision.Unrounded.of(parse.copy_in_range("points", points, dtype), dtype)
        if has_tracer(points):
            return given, given
        base.require_domain(self.kernel, own := np.asarray(points))
        known = functools.partial(self._points_near, own, earlier)
        moved = base.as_coinciding(
            self.kernel, own, None if has_tracer(self.places, earlier) else known
        )
        return given if moved is own else precision.Unrounded.of(moved, dtype), given

    def _points_near(self, points: np.ndarray, earlier: Any) -> Float[np.ndarray, "k q"]:
        """Its own, or on a grid those that could coincide with `points`; and then `earlier`."""
        own = (
            self.places.whole() if self.grid is None else nearest_nodes(points, self.grid._numbers)
        )
        return own if earlier is None else np.vstack([own, earlier.whole().astype(own.dtype)])

    def values_at(self, places: Any, values: Numbers) -> Numbers | None:
        """Values at those places, if they follow from `values` at the sites."""
        return None if self.has_points else namespace(places, values).asarray(values)[places]

    def space(self) -> Space:
        """Where the sites lie, which must have points. It may hold tracers."""
        source = pytree.without_gradient(self)
        points = source.places.less(source.origin)
        if self.kernel._traits().isotropic:
            return Space((points,), np.zeros(self.dim, np.int32))
        dtype = jax.dtypes.canonicalize_dtype(float)
        views, names = _embed(source.kernel._cast(dtype), precision.cast(points, dtype))
        if has_tracer(views, names):
            return Space(views, names)
        space, every = tidy_space(views, names), tuple(range(points.shape[1]))
        for factors in (term._factors(every) for term in self.kernel._terms()):
            for at, (factor, axes) in enumerate(factors):
                if isinstance(factor, Varying):
                    others = [base.OnAxes(*x) for x in factors[:at] + factors[at + 1 :]]
                    return self._by_regions(factor, axes, others, space.labels)
        return space

    def _by_regions(
        self, kernel: Varying, axes: tuple[int, ...], others: list[Any], labels: np.ndarray
    ) -> Space:
        places = self.covariance(dtype := jax.dtypes.canonicalize_dtype(float)).places
        ready = [each._cast(dtype) for each in (kernel, *others)]
        shapes, rest = (np.asarray(x, np.float64) for x in _local_view(ready, places, axes))
        return in_regions(np.asarray(self.places.less(self.origin))[:, axes], shapes, rest, labels)

    def is_value(self) -> Float[Numbers, " d"] | None:
        """1 at the rows that are values and 0 at slopes, if the kernel has slopes."""
        axis = None if self.origin is None else order_axis(self.kernel, self.origin.shape[-1])
        if axis is None:
            return None
        if self.grid is None:
            return (self.places.whole()[:, axis] == 0).astype(float)
        return (
            np.broadcast_to(np.ix_(*self.grid._numbers)[axis] == 0, self.grid.shape).ravel() * 1.0
        )


@functools.partial(compiled.jit, static_argnums=2)
def _local_view(
    kernels: list[Any], places: Coordinates, axes: tuple[int, ...]
) -> tuple[Array, Array]:
    """The shapes of the first kernel, on those axes; and where the others see the sites."""
    rest = [places.centred[:, :0], *(x._embedding(places.centred, _FINENESS) for x in kernels[1:])]
    return kernels[0]._shapes(pytree.take(places, np.s_[:, np.array(axes)]))[0], jnp.hstack(rest)


@compiled.jit
def _embed(kernel: Kernel, points: Points) -> tuple[tuple[Array, ...], Array]:
    """A view for the kernel and for each of its terms, and the columns that number variables."""
    terms, leaves = kernel._terms(), kernel._leaves(points.shape[1])
    parts = [kernel, *terms] if len(terms) > 1 else terms
    numbers = np.array([axes[0] for leaf, axes in leaves if leaf._numbers_variables], int)
    return tuple(part._embedding(points, _FINENESS) for part in parts), points[:, numbers]


def _read_numbers(value: ArrayInput, dim: int) -> Int[Numbers, " n"]:
    if not has_tracer(value) and np.asarray(value).dtype == bool:
        if np.shape(value) != (dim,):
            raise ValueError(f"points: a mask must have shape ({dim},), one flag a site.")
        value = np.flatnonzero(np.asarray(value))
    numbers = parse.as_numbers("points", value)
    if numbers.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"points has shape {numbers.shape}, but a target from a matrix or a function has "
            "no coordinates. Give the numbers of the observed sites, with shape (n,)."
        )
    return parse.as_indices("points: the list of observed sites", numbers.ravel(), dim)
