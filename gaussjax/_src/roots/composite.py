"""Roots made of others: Kronecker products, some of their rows, and sums side by side."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from gaussjax._src.backend import compiled, eager, engine, noise, pieces
from gaussjax._src.backend.aliases import Columns, Count, DType, Numbers, Scalar, Seed, Vector
from gaussjax._src.backend.pytree import filled, has_tracer, namespace, record, rows_in, static
from gaussjax._src.linalg.padding import Padding
from gaussjax._src.roots.base import Rearranged, Root, TriangularRoot

T = TypeVar("T")
_ALL = slice(None)
Draws = Float[Array, "k d"]

_PIECE_NORMALS = 2**21  # a fortieth of a second, which hides a call's overhead
_SHARED_NORMALS = 2**25  # beyond, a second thread's draw would take over half a gigabyte
_FEW_SITES = 256  # cost nothing beside an FFT, so any fewer share one compiled program


def room_for(sites: int) -> int:
    """Some sites and spare ones. Off a lattice those take normals, so checkpoints rely on this."""
    return sites and max(_FEW_SITES, engine.rounded_up(sites))


@record
class WhiteRoot(TriangularRoot):
    """Of independent sites with one variance."""

    spread: Scalar
    count: int = static()

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return jnp.full(self.count, self.spread)

    @property
    def dim(self) -> int:
        return self.count

    def colour(self, normals: Columns) -> Columns:
        return normals * self.spread

    def colour_transposed(self, vectors: Columns) -> Columns:
        return vectors * self.spread

    def whiten(self, vectors: Columns) -> Columns:
        return vectors / jnp.where(self.spread > 0, self.spread, np.inf)

    def pivots(self) -> Vector:
        return jnp.ones(self.count, self.dtype)


@record
class Term:
    """Some rows of `R₁ ⊗ R₂ ⊗ …`: the target's, which are the sum of `parts`, and the observed.

    It holds vectors as rows, since an FFT runs along the last axes.
    """

    factors: tuple[Root, ...]
    parts: tuple[Int[Numbers, "..."], ...]
    observed: Int[Numbers, " n"]

    @property
    def width(self) -> int:
        return math.prod(factor.width for factor in self.factors)

    def _own_rows(self, shape: tuple[int, ...]) -> Int[Array, " d"]:
        return functools.reduce(jnp.add, self.parts, jnp.zeros(shape, np.int32)).ravel()

    def rows(self, shape: tuple[int, ...]) -> Int[Array, " d+n"]:
        return jnp.concatenate([self._own_rows(shape), self.observed])

    def _through(
        self, vectors: Array, steps: Sequence[Callable[[Array], Array]], sizes: Sequence[int]
    ) -> Array:
        count = len(vectors)
        for step, size in zip(reversed(steps), reversed(sizes), strict=True):
            vectors = _turned(step(vectors.reshape(-1, size).T), count)
        return vectors.reshape(count, -1)

    def field(self, normals: Array, factors: slice = _ALL) -> Float[Array, "k places"]:
        own = self.factors[factors]
        return self._through(normals, [x.colour for x in own], [x.width for x in own])

    def draw(
        self, seed: Seed, numbers: UInt32[Array, " k"], grain: DType
    ) -> Float[Array, "k places"]:
        last = self.factors[-1]
        starts = jnp.arange(0, self.width, last.width, dtype=np.uint32)

        def normals(start: int, stop: int) -> Array:
            nodes = starts[None, :, None] + jnp.arange(start, stop, dtype=np.uint32)[None, None]
            found = noise.normal(seed, nodes, numbers[:, None, None], grain)
            return found.astype(last.dtype).reshape(-1, stop - start).T

        return self.field(_turned(last.colour_from(normals), len(numbers)), slice(-1))

    def own(self, field: Float[Array, "k places"], shape: tuple[int, ...]) -> Draws:
        """At the target's sites."""
        return _read(field, self._own_rows(shape))

    def at_sites(self, field: Float[Array, "k places"], shape: tuple[int, ...]) -> Draws:
        return jnp.hstack([self.own(field, shape), _read(field, self.observed)])

    def colour(self, normals: Float[Array, "k width"], shape: tuple[int, ...]) -> Draws:
        return self.at_sites(self.field(normals), shape)

    def pulled(self, vectors: Draws, rows: Int[Numbers, " n"]) -> Float[Array, "k width"]:
        """The transposed product, of vectors that are at those rows."""
        size = math.prod(factor.dim for factor in self.factors)
        zeros = jnp.zeros((len(vectors), size), vectors.dtype)
        steps, sizes = zip(*((x.colour_transposed, x.dim) for x in self.factors), strict=True)
        return self._through(zeros.at[:, rows].add(vectors), steps, sizes)

    def colour_transposed(self, vectors: Draws, shape: tuple[int, ...]) -> Float[Array, "k width"]:
        return self.pulled(vectors, self.rows(shape))


def _turned(columns: Array, count: int) -> Float[Array, "k size rest"]:
    """What a factor gave, with the next factor's axis last."""
    return columns.T.reshape(count, -1, len(columns)).mT


def _read(field: Float[Array, "k places"], rows: Int[Numbers, " n"]) -> Float[Array, "k n"]:
    return jax.vmap(
        lambda row: row.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )(field)


@record
class CompositeRoot(Root):
    """Of a sum of products of kernels, at the target's sites and then any observed ones."""

    terms: tuple[Term, ...]
    shape: tuple[int, ...] = static()  # of the target's sites
    grain: np.dtype = static()  # of its normals. Rounding white noise harms no difference

    @property
    def dim(self) -> int:
        return math.prod(self.shape) + len(self.terms[0].observed)

    @property
    def width(self) -> int:
        return sum(term.width for term in self.terms)

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return eager.resized(_deviation(self.padded()), self.dim)

    @property
    def chunk(self) -> int:
        """How many vectors to take at once: on a CPU, what stays in its cache."""
        return max(1, engine.transform_entries() // self.width)

    def part(self, sites: Int[np.ndarray, " s"]) -> "CompositeRoot":
        """The rows of some of the target's sites, and then all the observed ones."""
        index = np.unravel_index(sites, self.shape)

        def rows(term: Term) -> Term:
            own = (np.broadcast_to(part, self.shape)[index] for part in term.parts)
            listed = np.append(sum(own, np.zeros(len(sites), np.int32)), term.observed)
            return replace(term, parts=(), observed=listed)

        return replace(self, terms=tuple(map(rows, self.terms)), shape=(0,))

    def padded(self) -> "CompositeRoot":
        """With spare rows at the end, so that more observations seldom compile anything."""
        count = room_for(len(self.terms[0].observed))
        terms = (replace(x, observed=filled(x.observed, count)) for x in self.terms)
        return replace(self, terms=tuple(terms))

    def laid_out(self, padding: Padding) -> Root:
        return self if padding.is_none else Rearranged.of(self.padded(), padding)

    def colour(self, normals: Float[Array, "width k"]) -> Columns:
        parts = jnp.split(normals.T, np.cumsum([term.width for term in self.terms])[:-1], axis=1)
        found = (term.colour(x, self.shape) for term, x in zip(self.terms, parts, strict=True))
        return functools.reduce(jnp.add, found).T

    def colour_transposed(self, vectors: Columns) -> Float[Array, "width k"]:
        return jnp.hstack([term.colour_transposed(vectors.T, self.shape) for term in self.terms]).T

    def covariance_times(self, vectors: Columns) -> Columns:
        root = self.padded()
        found = root.in_pieces(
            functools.partial(_covariance_times, root), flipped(vectors, root.dim, None)
        )
        return flipped(found, None, self.dim)

    def variances(self, vectors: Columns) -> Float[Array, " k"]:
        root = self.padded()
        return root.in_pieces(functools.partial(_variances, root), flipped(vectors, root.dim, None))

    def in_pieces(self, work: Callable[[T], Array], rows: T) -> Array:
        """`work` on a row for each vector. On a CPU the cores share them, and Ctrl-C can land."""
        size = engine.rounded_up(engine.even_share(rows_in(rows), _PIECE_NORMALS // self.width))
        if size == rows_in(rows):
            return work(rows)
        may_share = self.width <= _SHARED_NORMALS
        return engine.either(
            (self, rows, [x for x in getattr(work, "args", ()) if has_tracer(x)]),
            by_numpy=lambda: jax.device_put(pieces.on_host(work, rows, size, may_share)),
            by_xla=lambda: work(rows),
        )

    def rows(self, seed: Seed, numbers: UInt32[Array, " k"]) -> Draws:
        """The draws with those numbers, all at once."""

        seeds = (noise.derive(seed, 1, number) for number in range(len(self.terms)))
        fields = (
            x.draw(own, numbers, self.grain) for x, own in zip(self.terms, seeds, strict=True)
        )
        found = (x.at_sites(field, self.shape) for x, field in zip(self.terms, fields, strict=True))
        return functools.reduce(jnp.add, found)

    def draw(self, seed: Seed, count: int, first: Count = 0) -> Columns:
        root, numbers = self.padded(), namespace(first).arange(count, dtype=np.uint32)
        numbers += namespace(first).asarray(first).astype(np.uint32)
        return flipped(
            root.in_pieces(functools.partial(_draw, root, seed), numbers), None, self.dim
        )


@record
class ProductRoot(TriangularRoot):
    """A composite of one term with square factors, whose places are the sites in some order."""

    whole: CompositeRoot

    @property
    def dim(self) -> int:
        return self.whole.dim

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return self.whole.deviation

    def colour(self, normals: Columns) -> Columns:
        return self.whole.colour(normals)

    def colour_transposed(self, vectors: Columns) -> Columns:
        return self.whole.colour_transposed(vectors)

    def _factors(self) -> tuple[Any, ...]:
        return self.whole.terms[0].factors

    def whiten(self, vectors: Columns) -> Columns:
        (term,) = self.whole.terms
        places = jnp.zeros_like(vectors).at[term.rows(self.whole.shape)].set(vectors)
        steps, sizes = zip(*((x.whiten, x.dim) for x in self._factors()), strict=True)
        return term._through(places.T, steps, sizes).T

    def pivots(self) -> Vector:
        return functools.reduce(jnp.kron, (factor.pivots() for factor in self._factors()))


@record
class NoisyRoot(Root):
    """Another root, with independent noise at its last sites."""

    inner: Root
    spread: Float[Array, " last"]

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def width(self) -> int:
        return self.inner.width + len(self.spread)

    def _for_all(self, last: Columns) -> Columns:
        return jnp.pad(last, ((self.dim - len(last), 0), (0, 0)))

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return jnp.hypot(self.inner.deviation, self._for_all(self.spread[:, None])[:, 0])

    def colour(self, normals: Float[Array, "width k"]) -> Columns:
        own, last = jnp.split(normals, [self.inner.width])
        return self.inner.colour(own) + self._for_all(self.spread[:, None] * last)

    def colour_transposed(self, vectors: Columns) -> Float[Array, "width k"]:
        last = self.spread[:, None] * vectors[self.dim - len(self.spread) :]
        return jnp.vstack([self.inner.colour_transposed(vectors), last])


@eager.eager(1, 2, most=math.inf)
def flipped(array: Float[Numbers, "m n"], width: int | None, height: int | None) -> Array:
    """The transpose, filled with zeros to that width, and cut to that height."""
    spare = (width or len(array)) - len(array)
    return eager.library(array).pad(array.T[:height], ((0, 0), (0, spare)))


@engine.vector_jit()
def _draw(root: CompositeRoot, seed: Seed, numbers: UInt32[Array, " k"]) -> Draws:
    return pieces.in_a_loop(functools.partial(root.rows, seed), numbers, root.chunk)


@engine.quick_jit()
def _covariance_times(root: CompositeRoot, vectors: Draws) -> Draws:
    def times(rows: Draws) -> Draws:
        found = (x.colour(x.colour_transposed(rows, root.shape), root.shape) for x in root.terms)
        return functools.reduce(jnp.add, found)

    return pieces.in_a_loop(times, vectors, root.chunk)


@engine.quick_jit()
def _variances(root: CompositeRoot, vectors: Draws) -> Float[Array, " k"]:
    def variances(rows: Draws) -> Array:
        return jnp.sum(root.colour_transposed(rows.T) ** 2, axis=0)

    return pieces.in_a_loop(variances, vectors, root.chunk)


@compiled.jit
def _deviation(root: CompositeRoot) -> Vector:
    def variance(term: Term) -> Vector:
        each = (factor.deviation**2 for factor in term.factors)
        return functools.reduce(jnp.kron, each)[term.rows(root.shape)]

    return jnp.sqrt(functools.reduce(jnp.add, map(variance, root.terms)))
