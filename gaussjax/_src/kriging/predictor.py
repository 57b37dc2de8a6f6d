"""The best linear prediction of a field from observations `y` of it, and draws given them.

With `C` the covariances of the sites with the observations, `V` theirs and `K` the sites' own, the
mean is `C V⁻¹ y` and the covariance `K - C V⁻¹ Cᵀ`. A prior draw `(x', y')` becomes a centred
conditional one by Matheron's rule, `x' - C V⁻¹ y'` (Chilès and Delfiner 2012, chapter 7). A trend
with unknown coefficients is first taken out of `y` and `y'`, by `trend.LeastSquares`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import eager, engine, precision
from gaussjax._src.backend.aliases import Columns, Count, DType, Matrix, Numbers, Seed, Vector
from gaussjax._src.backend.memo import at_once
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import cached_property, namespace, padded, record
from gaussjax._src.kriging.solvers import Solver
from gaussjax._src.kriging.trend import LeastSquares
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.observations.base import AtObservations
from gaussjax._src.roots.base import Root


class Design(NamedTuple):
    """The observations, less a first fit of any trend, so that large values cost no digits."""

    values: Float[Numbers, "n 1"]
    offset: Float[Numbers, " d"]  # the prior mean and that first fit, at the target's sites
    observed: Float[Numbers, "n p"]  # an orthonormal basis of the trend
    wanted: Float[Numbers, "d p"]

    def columns(self, dtype: DType, rows: int) -> Float[Array, "rows 1+p"]:
        columns = namespace(self).hstack([self.values, self.observed])
        return precision.cast(padded(columns, rows), dtype)

    def part(self, sites: Int[np.ndarray, " s"]) -> "Design":
        return self._replace(offset=self.offset[sites], wanted=self.wanted[sites])


@record
class Kriging:
    solver: Solver
    offset: Float[Numbers, " d"]  # as in `Design`
    values: Float[Array, "n 1"]
    trend: LeastSquares
    fitted: Float[Array, "d 1"]  # the data's trend
    weights: Float[Array, "n 1"]  # `V⁻¹` times what that leaves of them

    @classmethod
    def of(cls, solver: Solver, design: Design) -> "Kriging":
        """The solver may have spare rows."""
        dtype, (offset, wanted) = solver.observed.dtype, design[1::2]
        columns, rows = design.columns(dtype, solver.observed.dim), solver.wanted.dim
        solved = solver.solve(columns, has_data=True)
        found = _fitted(columns, solved, precision.cast(padded(wanted, rows), dtype))
        return cls(solver, padded(offset, rows), *jax.block_until_ready(found))

    @property
    def dim(self) -> int:
        return self.solver.wanted.dim

    @property
    def dtype(self) -> np.dtype:
        return self.solver.observed.dtype

    @cached_property
    def mean(self) -> Vector:
        with at_once(self.weights, self.offset):
            dtype = jax.dtypes.canonicalize_dtype(self.offset.dtype)
            return self._about(precision.cast(self.offset, dtype))

    @engine.staged()
    def _about(self, offset: Vector) -> Vector:
        return _moved(offset, self.fitted, self.solver.spread(self.weights))

    @engine.staged()
    def finish(self, vectors: Float[Array, "d+n k"], data: Array | None = None) -> Columns:
        """Matheron's rule. With `data`, the same pass adds what those predict."""
        values = less(self.solver.observed.in_draws(vectors, self.dim), data)
        fitted, weights = self.trend.split(values, self.solver.solve(values))
        return _unpredicted(vectors, fitted, self.solver.spread(weights))

    def explain(
        self, values: AtObservations | None = None
    ) -> tuple[Float[Array, "p k"], AtObservations]:
        """The trend's coefficients and the weights that predict from some values, or the data."""
        if values is None:
            return self.trend.explain(self.values, self.values)[0], self.weights
        return self.trend.explain(values, self.solver.solve(values))

    def weights_of(self, sites: Int[Numbers, " s"], mixing: Float[Array, "s k"]) -> AtObservations:
        """The weights that `finish` gives the observations in some combinations of some sites."""
        mixing = eager.converted(mixing, self.dtype)
        simple = self.solver.solve(self.solver.gather(sites, mixing))
        return self.trend.unbiased(simple, self.trend.of_sites(sites, mixing))

    def trend_root(self) -> Float[Array, "d p"]:
        """A root of the covariance that estimating the trend adds."""
        trend = self.trend
        return trend.root(self.solver.spread(trend.solved)) if trend.lower.size else trend.wanted

    @engine.staged()
    def columns(self, sites: Int[Array, " k"]) -> Columns:
        """Some columns of the posterior covariance."""
        wanted, trend_root = self.solver.wanted, self.trend_root()
        explained = self.solver.spread(self.solver.solve(self.solver.cross(sites)))
        return wanted.columns(sites) - explained + matmul(trend_root, trend_root[sites].T)

    @engine.staged()
    def variances_at(self, sites: Int[Numbers, " k"]) -> tuple[Vector, Vector]:
        """The prior's and the posterior's."""
        prior, cross = self.solver.wanted.rows(sites).variance(), self.solver.cross(sites)
        return prior, _variance(prior, self.solver.explained(cross), self.trend.added(sites, cross))

    def variance(self) -> Vector:
        parts = self._by_slab(lambda sites: self.variances_at(sites)[1])
        return eager.resized(eager.joined(parts), self.dim)

    def dense(self, dtype: DType) -> Matrix:
        return self._less(self._by_slab(self._explained), np.dtype(dtype))

    @engine.staged()
    def _explained(self, sites: Int[Numbers, " k"]) -> Columns:
        return self.solver.spread(self.solver.solve(self.solver.cross(sites)))

    @engine.staged(2)
    def _less(self, explained: list[Columns], dtype: DType) -> Matrix:
        return _dense(self.solver.wanted, explained, self.trend_root(), dtype)

    def _by_slab(self, use: Callable[[Int[np.ndarray, " k"]], Array]) -> list[Array]:
        """`use` of the sites, a slab at a time. The last site fills up the last slab."""
        entries = engine.slab_bytes() // self.dtype.itemsize
        width = engine.even_share(self.dim, entries // self.solver.observed.dim)

        def work(start: int) -> Array:
            sites = np.minimum(np.arange(start, start + width, dtype=np.int32), self.dim - 1)
            return jax.block_until_ready(use(sites))

        is_shared = self.solver.is_reentrant and engine.is_local(self.weights)
        return engine.in_turn(work, range(0, self.dim, width), is_shared)


@engine.staged(4)
def conditional_draws(
    root: Root, nugget: Vector, kriging: Kriging, seed: Seed, count: int, first: Count
) -> Columns:
    """From a root of the noise-free field, at the target's sites and then the observed ones."""
    return kriging.finish(root.noisy_draws(nugget, seed, count, first))


@eager.bookkeeping()
def less(values: AtObservations, data: Float[Array, "n 1"] | None) -> AtObservations:
    return values if data is None else values - data


@eager.eager()
def _moved(offset: Vector, fitted: Columns, spread: Columns) -> Vector:
    return offset + (fitted + spread)[:, 0].astype(offset.dtype)


@eager.bookkeeping()
def _fitted(
    columns: Float[Array, "n 1+p"], solved: Float[Array, "n 1+p"], wanted: Float[Array, "d p"]
) -> tuple[AtObservations, LeastSquares, Columns, AtObservations]:
    trend = LeastSquares.of(columns[:, 1:], solved[:, 1:], wanted)
    return columns[:, :1], trend, *trend.split(columns[:, :1], solved[:, :1])


@eager.eager()
def _unpredicted(vectors: Float[Array, "d+n k"], fitted: Columns, spread: Columns) -> Columns:
    return (vectors[: len(fitted)].astype(fitted.dtype) - (fitted + spread)).astype(vectors.dtype)


def _above_rounding(variance: Vector, prior: Vector) -> Vector:
    return eager.library(prior).where(
        variance <= 16 * precision.eps(prior.dtype) * prior, 0, variance
    )


@eager.eager()
def _variance(prior: Vector, explained: Vector, added: Vector) -> Vector:
    return _above_rounding(prior - explained + added, prior)


@eager.eager(3, most=math.inf)
def _dense(
    prior: Covariance, explained: list[Columns], trend_root: Float[Array, "d p"], dtype: DType
) -> Matrix:
    matrix = prior.dense()
    matrix -= eager.joined(explained, 1)[:, : len(matrix)]
    matrix += matmul(trend_root, trend_root.T)
    live = _above_rounding(matrix.diagonal(), prior.variance()) > 0
    matrix = eager.library(matrix).where(live[:, None] & live[None], matrix + matrix.T, 0)
    matrix /= 2
    return matrix.astype(dtype, copy=False)
