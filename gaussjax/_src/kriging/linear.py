"""A Gaussian with covariance `C`, given linear data `y = A x + ε`. It needs only products by `C`.

With `S = A C Aᵀ + Cov ε` and the gain `G = C Aᵀ S⁻¹`, the mean moves by `G (y - A mean)`, and a
centred draw `x` becomes `x - G (A x + ε)`: Matheron's rule again. `C` may be that of a posterior
given values at points, with the doubt about its trend.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg.lapack import dpstrf

from gaussjax._src.backend import eager, engine, noise, precision, reporting
from gaussjax._src.backend.aliases import Columns, Count, DType, Matrix, Numbers, Seed, Vector
from gaussjax._src.backend.lapack import cholesky, solve_factored, solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import has_tracer, record
from gaussjax._src.kriging.predictor import Kriging
from gaussjax._src.linalg.conjugate import ConjugateGradients
from gaussjax._src.linalg.covariance import Covariance, scale_of, with_diagonal
from gaussjax._src.observations.base import AtObservations
from gaussjax._src.observations.linear import LinearValues, dense_times
from gaussjax._src.roots.base import Root, placed
from gaussjax._src.roots.dense import DenseRoot, steady_root

Times = Callable[[Columns], Columns]  # as a `Partial` of arrays, it can be part of one program

FACTORISED_ROWS = 4096  # their factor takes 130 MB; more are solved by conjugate gradients
_KEPT_ENTRIES = 2**26  # of `C Aᵀ`, which then spares all later products
_SKETCH = 1024  # columns, whose products take about as long as the iterations that they save
# Of the most that a row's variance could be. Under it, the others fix the row but for rounding.
_DEPENDENT = 1e-11
_CLASH = 100  # times the deviation that such a row could have
_LEAST_TOLERANCE = 1e-6


class Images(NamedTuple):
    """All that hangs on `C` and `A`."""

    gram: Float[Array, "m m"]  # `A C Aᵀ`
    cross: Float[Array, "d m"] | None  # `C Aᵀ`, if it is small
    ceiling: Float[Array, " m"]  # each row's variance, were nothing to cancel in it


def in_slabs(label: str, count: int, dim: int) -> Iterator[slice]:
    """Of so many columns of `dim` rows, with word of the progress."""
    width = engine.even_share(count, min(256, engine.batch_of(dim)))
    for start in range(0, count, width):
        reporting.report(label, start, count)
        yield slice(start, min(start + width, count))


def images_of(times: Times, data: LinearValues, deviation: Vector) -> Images:
    parts, is_kept = [], len(deviation) * data.count <= _KEPT_ENTRIES
    for own in in_slabs("covariances of the data", data.count, len(deviation)):
        units = np.eye(data.count, own.stop - own.start, -own.start)
        parts.append(
            _imaged(times, data, precision.cast(units, deviation.dtype), deviation, is_kept)
        )
    gram, kept, ceiling = zip(*parts, strict=True)
    return Images(
        eager.joined(gram, 1), eager.joined(kept, 1) if is_kept else None, eager.joined(ceiling)
    )


@engine.staged(4)
def _imaged(
    times: Times, data: LinearValues, units: AtObservations, deviation: Vector, is_kept: bool
) -> Images:
    cross = times(rows := data.transposed(units))
    return Images(data.times(cross), cross if is_kept else None, _ceiling(rows, deviation))


@eager.eager(most=math.inf)
def _ceiling(rows: Columns, deviation: Vector) -> Float[Array, " k"]:
    return matmul(deviation[None], abs(rows))[0] ** 2


@record
class RowFactor:
    """Of `S`, at the rows that the others do not fix."""

    root: DenseRoot
    rows: Int[Numbers, " rank"]

    @classmethod
    def of(cls, images: Images, noise: Float[Array, " m"]) -> "RowFactor":
        matrix = _with_noise(images.gram, noise)
        if (
            has_tracer(matrix)
            or (engine.fetch(noise) > _DEPENDENT * engine.fetch(images.ceiling)).all()
        ):
            return cls(
                steady_root(Covariance.of_matrix(matrix)), np.arange(len(noise), dtype=np.int32)
            )
        scale = scale_of(engine.fetch(images.ceiling) + engine.fetch(noise))
        least = max(_DEPENDENT, 64 * precision.eps(scale.dtype))
        scaled = np.asarray(engine.fetch(matrix) * scale[:, None] * scale, np.float64)
        lower, order, rank, _ = dpstrf(scaled, lower=True, tol=least)
        rank, rows = rank if scaled.diagonal().max() > least else 0, order - 1
        parts = (
            np.tril(lower[:rank, :rank]).astype(scale.dtype),
            scale[rows[:rank]],
            np.ones(rank, bool),
        )
        return cls(DenseRoot(*engine.put(parts)), rows[:rank])

    def whiten(self, vectors: AtObservations) -> Float[Array, "rank k"]:
        return self.root.whiten(eager.rows_of(vectors, self.rows))

    def solve(self, vectors: AtObservations, has_data: bool = False) -> AtObservations:
        return placed(vectors[:, 0], self.rows, self.root.solve(eager.rows_of(vectors, self.rows)))


@eager.eager(most=math.inf)
def _with_noise(gram: Matrix, noise: Vector) -> Matrix:
    return with_diagonal((gram + gram.T) / 2, noise)


def iterated(times: Times, data: LinearValues, dim: int, noise: Vector) -> ConjugateGradients:
    """In memory linear in the rows. The preconditioner is a Nyström sketch, with a diagonal."""

    def gram_times(weights: AtObservations, label: str = "") -> AtObservations:
        width = engine.batch_of(dim)
        slabs = (slice(at, at + width) for at in range(0, weights.shape[1], width))
        slabs = in_slabs(label, weights.shape[1], dim) if label else slabs  # type: ignore[assignment]
        return eager.joined([data.times(times(data.transposed(weights[:, x]))) for x in slabs], 1)

    normals = np.random.default_rng(0).normal(size=(data.count, min(_SKETCH, data.count // 2)))
    trials = precision.cast(normals, noise.dtype)
    basis, diagonal, core = _sketched(trials, gram_times(trials, "sketching the data"), noise)
    variance = engine.fetch(eager.paired(basis.T, basis.T) + diagonal)

    def whole(weights: AtObservations) -> AtObservations:
        return gram_times(weights) + noise[:, None] * weights

    def relax(residual: AtObservations, turn: Any) -> tuple[AtObservations, AtObservations]:
        if not has_tracer(turn):
            reporting.report(
                "solving for the data", int(turn), int(turn) + 20
            )  # the end is not known
        direction = _by_woodbury(basis, diagonal, core, residual)
        return direction, whole(direction)

    least = float(np.min(engine.fetch(noise) / variance)) ** 0.5
    tolerance = float(np.clip(1e-2 * least, _LEAST_TOLERANCE, 1e-3))
    return ConjugateGradients(whole, relax, engine.put(scale_of(variance)), tolerance, 1)


@eager.eager(most=math.inf)
def _sketched(trials: Columns, images: Columns, noise: Vector) -> tuple[Columns, Vector, Matrix]:
    """`U` and `D`, where `U Uᵀ + D` is near `S`; and the factor of `I + Uᵀ D⁻¹ U`."""
    xp, core = eager.library(images), matmul(trials.T, images)
    ridge = (
        1e3 * precision.eps(core.dtype) * core.diagonal().mean() * xp.ones(len(core), core.dtype)
    )
    basis = solve_lower(cholesky(_with_noise(core, ridge)), images.T).T
    # The last columns say how much is left for the diagonal, in each row's own units.
    last = max(1, len(core) // 8)
    diagonal = (
        noise + xp.sum(basis[:, -last:] ** 2, axis=1) * (len(core) / last) + ridge[0] / len(noise)
    )
    core = matmul(basis.T, basis / diagonal[:, None])
    return basis, diagonal, cholesky(_with_noise(core, xp.ones_like(ridge)))


@eager.eager(most=math.inf)
def _by_woodbury(basis: Columns, diagonal: Vector, core: Matrix, vectors: Columns) -> Columns:
    scaled = vectors / diagonal[:, None]
    return scaled - matmul(basis, solve_factored(core, matmul(basis.T, scaled))) / diagonal[:, None]


@record
class Update:
    times: Times  # by `C`
    data: LinearValues
    noise: Float[Array, " m"]
    solver: RowFactor | ConjugateGradients
    cross: Float[Array, "d m"] | None

    def spread(self, weights: AtObservations) -> Columns:
        """`C Aᵀ weights`."""
        if self.cross is None:
            return self.times(self.data.transposed(weights))
        return dense_times(self.cross, weights, False)

    def gathered(self, vectors: Columns) -> AtObservations:
        """`A C vectors`."""
        if self.cross is None:
            return self.data.times(self.times(vectors))
        return dense_times(self.cross, vectors, True)

    @engine.staged()
    def finish(self, centred: Columns, normals: AtObservations | None = None) -> Columns:
        """Matheron's rule, with the errors that standard `normals` make, if any."""
        own = eager.converted(centred, self.noise.dtype)
        seen = self.data.times(own)
        seen = seen if normals is None else _noisy(seen, self.noise, normals)
        return _less(own, self.spread(self.solver.solve(seen)), centred.dtype)

    @engine.staged()
    def draws(self, centred: Columns, seed: Seed, first: Count = 0) -> Columns:
        shape = self.data.count, centred.shape[1]
        return self.finish(centred, noise.normal_matrix(seed, *shape, self.noise.dtype, first))

    @engine.staged()
    def moved(self, mean: Vector, residuals: AtObservations) -> Vector:
        return mean + self.spread(self.solver.solve(residuals, True))[:, 0]

    def explained(self, dim: int) -> Iterator[Columns]:
        """Slabs of a root of what the data take off the covariance. The solver is a factor."""
        factor = self.solver
        assert isinstance(factor, RowFactor)
        rank = len(factor.rows)
        for own in in_slabs("variances", rank, dim) if rank else ():
            units = precision.cast(np.eye(rank, own.stop - own.start, -own.start), self.noise.dtype)
            yield self.spread(placed(self.noise, factor.rows, _unwhitening(factor.root, units)))

    def require_agreement(self, images: Images, residuals: AtObservations) -> None:
        """Of the rows that the others fix. `residuals` are the values less their mean."""
        predicted = dense_times(images.gram, self.solver.solve(residuals), False)
        gaps = np.abs(np.asarray(residuals) - np.asarray(predicted))[:, 0]
        assert isinstance(self.solver, RowFactor)
        gaps[self.solver.rows] = 0
        least = max(_DEPENDENT, 64 * precision.eps(self.noise.dtype)) * np.asarray(images.ceiling)
        rounding = 8 * precision.eps(np.float32) * np.abs(self.data.values).max()
        if (clash := np.flatnonzero(gaps > _CLASH * least**0.5 + rounding)).size:
            raise ValueError(
                f"values: {self.data.name(clash[0])} is fixed by the other data, which have no "
                f"noise, but differs from what they give by {gaps[clash[0]]:.3g} ({clash.size} "
                "such rows in all). Give noise > 0, or leave those rows out."
            )


@eager.eager(most=math.inf)
def _unwhitening(root: DenseRoot, units: Columns) -> Columns:
    """The transpose of `whiten`."""
    scale = eager.library(root).where(root.live, root.scale, 0)
    return solve_lower(root.lower, units, transposed=True) * scale[:, None]


@eager.eager()
def _noisy(seen: AtObservations, variance: Vector, normals: AtObservations) -> AtObservations:
    return seen + noise.deviation_of(variance)[:, None] * normals.astype(seen.dtype)


@eager.eager(2)
def _less(vectors: Columns, predicted: Columns, dtype: DType) -> Columns:
    return (vectors - predicted).astype(dtype)


@record
class RootLaw:
    """The law of centred draws from a root with some more noise, and any kriging at points."""

    root: Root
    nugget: Vector
    kriging: Kriging | None

    @engine.staged(2)
    def draws(self, seed: Seed, count: int) -> Columns:
        found = self.root.noisy_draws(eager.converted(self.nugget, self.root.dtype), seed, count)
        return found if self.kriging is None else self.kriging.finish(found)

    def times(self, vectors: Columns) -> Columns:
        """By their covariance."""
        own, kriging = vectors, self.kriging
        if kriging is not None:
            weights = kriging.weights_of(np.arange(len(own), dtype=np.int32), own)
            own = eager.joined([own, -eager.converted(weights, own.dtype)])
        own = eager.converted(own, self.root.dtype)
        image = with_nugget(self.root.covariance_times(own), self.nugget, own)
        return eager.converted(image if kriging is None else kriging.finish(image), vectors.dtype)


@eager.eager()
def with_nugget(image: Columns, nugget: Vector, vectors: Columns) -> Columns:
    return image + nugget.astype(image.dtype)[:, None] * vectors
