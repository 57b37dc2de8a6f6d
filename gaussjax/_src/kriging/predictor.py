"""The best linear prediction of a field from observations of it.

With `C` the covariances of the sites with the observations and `V` theirs, it is `C V⁻¹ y`. A trend
`F β` with unknown `β` is first estimated by generalised least squares, and taken out.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src.backend import eager, hardware, precision, threads
from gaussjax._src.backend.aliases import Columns, DType, Matrix, Numbers, Vector
from gaussjax._src.backend.lapack import cholesky, solve_factored, solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import (
    cached_property,
    concretely,
    has_tracer,
    is_traced,
    namespace,
    record,
)
from gaussjax._src.kriging.solvers import AtObservations, Solver
from gaussjax._src.linalg.covariance import Covariance


class Design(NamedTuple):
    """The observations, less a first fit of any trend, so that large values cost no digits."""

    values: Float[Numbers, "n 1"]
    offset: Float[Numbers, " d"]  # the prior mean and that first fit, at the target's sites
    observed: Float[Numbers, "n p"]  # an orthonormal basis of the trend
    wanted: Float[Numbers, "d p"]


@record
class _Trend:
    """Generalised least squares."""

    wanted: Float[Array, "d p"]  # the basis at the target's sites
    solved: Float[Array, "n p"]  # `V⁻¹` times the basis at the observed ones
    lower: Float[Array, "p p"]  # a factor of the coefficients' precision

    @staticmethod
    @eager.eager()
    def fitted(
        columns: Float[Array, "n 1+p"], solved: Float[Array, "n 1+p"], wanted: Float[Array, "d p"]
    ) -> tuple["_Trend", Columns, AtObservations]:
        """From the values and the basis, side by side. Also gives `split` of those values."""
        gram = matmul(columns[:, 1:].T, solved[:, 1:])
        trend = _Trend(wanted, solved[:, 1:], cholesky((gram + gram.T) / 2) if gram.size else gram)
        fitted, weights = trend.split(columns[:, :1], solved[:, :1])
        return trend, fitted, weights

    @eager.eager()
    def split(
        self, values: AtObservations, solved: AtObservations
    ) -> tuple[Columns, AtObservations]:
        """The values' trend at the target's sites, and `V⁻¹` times what it leaves of them."""
        coefficients, weights = self.explain(values, solved)
        return matmul(self.wanted, coefficients), weights

    @eager.eager()
    def explain(
        self, values: AtObservations, solved: AtObservations
    ) -> tuple[Float[Array, "p k"], AtObservations]:
        coefficients = solve_factored(self.lower, matmul(self.solved.T, values))
        return coefficients, solved - matmul(self.solved, coefficients)

    @eager.eager()
    def unbiased(
        self,
        sites: Int[Array, " s"],
        mixing: Float[Array, "s k"],
        cross: AtObservations,
        solved: AtObservations,
    ) -> AtObservations:
        """Simple kriging's weights `solved`, moved so that they predict any trend exactly."""
        gap = matmul(self.wanted[sites].T, mixing) - matmul(self.solved.T, cross)
        return solved + matmul(self.solved, solve_factored(self.lower, gap))

    @eager.eager()
    def doubt(self, predicted: Float[Array, "d p"]) -> Float[Array, "d p"]:
        return solve_lower(self.lower, (self.wanted - predicted).T).T


class Kriging:
    def __init__(self, solver: Solver, design: Design) -> None:
        self.solver, self.design = solver, design
        self.dim, self.dtype = solver.wanted.dim, solver.observed.dtype
        xp = namespace(design)
        columns = precision.cast(xp.hstack([design.values, design.observed]), self.dtype)
        wanted = precision.cast(design.wanted, self.dtype)
        found = _Trend.fitted(columns, solver.solve(columns, has_data=True), wanted)
        self._trend, self._fitted, self.weights = jax.block_until_ready(found)

    @cached_property
    def mean(self) -> Vector:
        is_concrete = not has_tracer(self.weights, self.design)
        with concretely() if is_concrete else contextlib.nullcontext():
            dtype = jax.dtypes.canonicalize_dtype(self.design.offset.dtype)
            offset = precision.cast(self.design.offset, dtype)
            return _moved(offset, self._fitted, self.solver.spread(self.weights))

    def finish(self, vectors: Float[Array, "d+n k"]) -> Columns:
        """Matheron's rule: a prior draw, less what its own observed part predicts."""
        values = _observed_part(vectors, self.dim, self.dtype)
        fitted, weights = self._trend.split(values, self.solver.solve(values))
        return _unpredicted(vectors, fitted, self.solver.spread(weights))

    def explain(
        self, values: AtObservations | None = None
    ) -> tuple[Float[Array, "p k"], AtObservations]:
        """The trend's coefficients and the weights that predict from some values, or the data."""
        if values is None:
            data = precision.cast(self.design.values, self.dtype)
            return self._trend.explain(data, data)[0], self.weights
        return self._trend.explain(values, self.solver.solve(values))

    def weights_of(self, sites: Int[Array, " s"], mixing: Float[Array, "s k"]) -> AtObservations:
        """The weights that `finish` gives the observations in some combinations of some sites."""
        mixing = eager.converted(mixing, self.dtype)
        cross = self.solver.gather(sites, mixing)
        return self._trend.unbiased(sites, mixing, cross, self.solver.solve(cross))

    def doubt(self) -> Float[Array, "d p"]:
        """A root of the covariance that estimating the trend adds."""
        trend = self._trend
        return trend.doubt(self.solver.spread(trend.solved)) if trend.lower.size else trend.wanted

    def columns(self, sites: Int[Array, " k"]) -> Columns:
        """Some columns of the posterior covariance."""
        wanted, doubt = self.solver.wanted, self.doubt()
        explained = self.solver.spread(self.solver.solve(self.solver.cross(sites)))
        return wanted.columns(sites) - explained + matmul(doubt, doubt[sites].T)

    def variance(self) -> Vector:
        explained = self._by_slab(self.solver.explained)
        return _variance(self.solver.wanted.variance(), explained, self.doubt())

    def dense(self, dtype: DType) -> Matrix:
        explained = self._by_slab(lambda cross: self.solver.spread(self.solver.solve(cross)))
        return _dense(self.solver.wanted, explained, self.doubt(), dtype)

    def _by_slab(self, use: Callable[[AtObservations], Array]) -> list[Array]:
        """`use` of the columns of `Cᵀ`, a slab at a time."""
        # A slab has a few copies, and a tile is sized for 4 bytes an entry.
        entries = hardware.tile_entries() * (16 if hardware.on_cpu() else 4) // self.dtype.itemsize
        width = hardware.even_share(self.dim, entries // self.solver.observed.dim)

        def work(start: int) -> Array:
            sites = np.arange(start, min(start + width, self.dim), dtype=np.int32)
            return jax.block_until_ready(use(self.solver.cross(sites)))

        is_shared = self.solver.is_reentrant and hardware.on_cpu() and not is_traced(self.weights)
        return threads.side_by_side(work, range(0, self.dim, width), when=is_shared)


@eager.eager()
def _moved(offset: Vector, fitted: Columns, spread: Columns) -> Vector:
    return offset + (fitted + spread)[:, 0].astype(offset.dtype)


@eager.eager(1, 2)
def _observed_part(vectors: Float[Array, "d+n k"], dim: int, dtype: DType) -> AtObservations:
    return vectors[dim:].astype(dtype)


@eager.eager()
def _unpredicted(vectors: Float[Array, "d+n k"], fitted: Columns, spread: Columns) -> Columns:
    return (vectors[: len(fitted)].astype(fitted.dtype) - (fitted + spread)).astype(vectors.dtype)


def _above_rounding(variance: Vector, prior: Vector) -> Vector:
    return eager.library(prior).where(
        variance <= 16 * precision.eps(prior.dtype) * prior, 0, variance
    )


@eager.eager()
def _variance(prior: Vector, explained: list[Vector], doubt: Float[Array, "d p"]) -> Vector:
    return _above_rounding(prior - eager.joined(explained) + (doubt**2).sum(1), prior)


@eager.eager(3, most=math.inf)
def _dense(
    prior: Covariance, explained: list[Columns], doubt: Float[Array, "d p"], dtype: DType
) -> Matrix:
    matrix = prior.dense()
    matrix -= eager.joined(explained, 1)
    matrix += matmul(doubt, doubt.T)
    live = _above_rounding(matrix.diagonal(), prior.variance()) > 0
    matrix = eager.library(matrix).where(live[:, None] & live[None], matrix + matrix.T, 0)
    matrix /= 2
    return matrix.astype(dtype, copy=False)
