"""A linear trend with unknown coefficients, from covariates in any units."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import eager
from gaussjax._src.backend.aliases import ArrayInput, Columns, Numbers
from gaussjax._src.backend.lapack import cholesky, solve_factored, solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import namespace, record
from gaussjax._src.inputs import frames
from gaussjax._src.observations.base import AtObservations

Covariates = Float[Numbers, "rows k"]
Ones = Float[Numbers, " rows"] | None  # what a constant adds to each row, if some are slopes


def describe_covariates(name: str, value: ArrayInput | None, rows: int) -> frames.Schema:
    if value is None:
        return None
    return frames.describe(name, value, categories=True, is_row=rows == 1)


def as_covariates(
    name: str, value: ArrayInput, rows: int, schema: frames.Schema = None
) -> Covariates:
    """With the columns that `describe_covariates` found at the observations."""
    array = frames.read(name, value, schema, is_row=rows == 1)
    frames.warn_if_categorical(name, value, schema)
    columns = array[:, None] if array.ndim == 1 else array
    if isinstance(value, Mapping) and not any(map(np.ndim, value.values())):
        columns = namespace(columns).broadcast_to(columns, (rows, columns.shape[1]))
    if columns.ndim != 2 or len(columns) != rows:
        raise ValueError(
            f"{name} has shape {array.shape}. Give ({rows},), or ({rows}, k) for k of them: one "
            "row a point."
        )
    return namespace(columns).array(columns)


def read_covariates(value: ArrayInput | None, rows: int) -> tuple[np.ndarray, frames.Schema]:
    """Concrete ones at the observations, if any; and what their columns are."""
    if value is None:
        return np.zeros((rows, 0)), None
    schema = describe_covariates("covariates", value, rows)
    return np.asarray(as_covariates("covariates", value, rows, schema)), schema


class Basis(NamedTuple):
    """The map from covariates to columns that are orthonormal over the observations."""

    centre: Float[Numbers, "1 k"] | None  # None if there is no constant
    mixing: Float[Numbers, "p p"]

    def columns(self, covariates: Covariates, is_value: Ones = None) -> Float[Numbers, "rows p"]:
        xp = namespace(self, covariates, is_value)
        raw = _with_constant(xp.asarray(covariates, self.mixing.dtype), self.centre, is_value)
        return matmul(raw, self.mixing) if xp is jnp else raw @ self.mixing

    def coefficients(self, of_columns: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
        """Those of the constant, which it must have, and of the covariates as they were given."""
        constant, *slopes = np.asarray(self.mixing) @ of_columns
        return np.array([constant - np.ravel(np.asarray(self.centre)) @ slopes, *slopes])


def _with_constant(covariates: Covariates, centre: Numbers | None, is_value: Ones) -> Covariates:
    if centre is None:
        return covariates
    xp = namespace(covariates, centre, is_value)
    ones = xp.ones(len(covariates)) if is_value is None else is_value
    ones = ones.astype(covariates.dtype)[:, None]
    return xp.hstack([ones, covariates - centre * ones])


def basis_of(covariates: Covariates, has_constant: bool, is_value: Ones = None) -> Basis:
    xp = namespace(covariates, is_value)
    covariates = xp.asarray(covariates, float)
    centre = covariates.mean(0, keepdims=True) if has_constant else None
    raw = _with_constant(covariates, centre, is_value)
    sizes = xp.abs(raw).max(0, keepdims=True)
    upper = xp.linalg.qr(raw / sizes, mode="r") if raw.size else xp.zeros((0, 0))
    return Basis(centre, xp.linalg.inv(upper) / sizes.T)


@record
class LeastSquares:
    """Generalised least squares for a trend `F β`: `β = (Fᵀ V⁻¹ F)⁻¹ Fᵀ V⁻¹ y` (Aitken 1935)."""

    observed: Float[Array, "n p"]  # `F`
    solved: Float[Array, "n p"]  # `V⁻¹ F`
    wanted: Float[Array, "d p"]  # the basis at the target's sites
    lower: Float[Array, "p p"]  # a factor of `Fᵀ V⁻¹ F`

    @staticmethod
    @eager.bookkeeping()
    def of(observed: Array, solved: Array, wanted: Array) -> "LeastSquares":
        gram = matmul(observed.T, solved)
        lower = cholesky((gram + gram.T) / 2) if gram.size else gram
        return LeastSquares(observed, solved, wanted, lower)

    @eager.eager()
    def explain(
        self, values: AtObservations, solved: AtObservations
    ) -> tuple[Float[Array, "p k"], AtObservations]:
        """From `y` and `V⁻¹ y`: `β`, and `V⁻¹ (y - F β)`."""
        coefficients = solve_factored(self.lower, matmul(self.solved.T, values))
        return coefficients, solved - matmul(self.solved, coefficients)

    @eager.eager()
    def split(
        self, values: AtObservations, solved: AtObservations
    ) -> tuple[Columns, AtObservations]:
        """The same, with the trend at the target's sites in place of `β`."""
        coefficients, weights = self.explain(values, solved)
        return matmul(self.wanted, coefficients), weights

    @eager.eager()
    def of_sites(
        self, sites: Int[Numbers, " s"], mixing: Float[Array, "s k"]
    ) -> Float[Array, "p k"]:
        """The basis of some combinations of sites."""
        return matmul(self.wanted[sites].T, mixing)

    @eager.eager()
    def unbiased(self, weights: AtObservations, wanted: Float[Array, "p k"]) -> AtObservations:
        """Weights `w`, moved at the least cost in variance until `Fᵀ w` is `wanted`."""
        gap = wanted - matmul(self.observed.T, weights)
        return weights + matmul(self.solved, solve_factored(self.lower, gap))

    @eager.eager()
    def root(self, predicted: Float[Array, "d p"]) -> Float[Array, "d p"]:
        """From `C V⁻¹ F`: a root of the covariance that estimating `β` adds."""
        return solve_lower(self.lower, (self.wanted - predicted).T).T

    @eager.eager(most=math.inf)
    def added(self, sites: Int[Numbers, " k"], cross: AtObservations) -> Float[Array, " k"]:
        """The variance that it adds at those sites, whose columns of `Cᵀ` are `cross`."""
        root = solve_lower(self.lower, self.wanted[sites].T - matmul(self.solved.T, cross))
        return (root**2).sum(0)


def require_independent(
    covariates: np.ndarray, has_constant: bool, schema: frames.Schema, is_value: Ones = None
) -> None:
    rows, count = covariates.shape
    if has_constant and is_value is not None and not is_value.any():
        raise ValueError(
            "points: every row is a slope, and those say nothing of a constant mean. Observe a "
            "value too, or leave the mean known."
        )
    if rows < count + has_constant:
        raise ValueError(
            f"covariates: {count + has_constant} coefficients cannot be found from {rows} "
            "observations. Use fewer covariates, or more observations."
        )
    called = [f"column {name!r}" for name in frames.headings(schema) or range(count)]
    wide = covariates.astype(np.float64)
    raw = np.asarray(_with_constant(wide, wide.mean(0) if has_constant else None, is_value))
    # What rounding leaves of a column once the others are taken out of it.
    noise = 64 * np.finfo(covariates.dtype).eps * np.linalg.norm(wide, axis=0)
    sizes = np.linalg.norm(raw, axis=0)
    upper = np.asarray(np.linalg.qr(raw, mode="r"))
    for column in range(count):
        at = column + has_constant
        if abs(upper[at, at]) > max(noise[column], 1e-7 * sizes[at]):
            continue
        weights = np.linalg.solve(upper[:at, :at], upper[:at, at]) * sizes[:at]
        is_used = np.abs(weights[int(has_constant) :]) > max(1e-4 * sizes[at], noise[column])
        others = [name for name, used in zip(called, is_used, strict=False) if used]
        cause = " and ".join(others) or ("the constant mean" if has_constant else "zero")
        raise ValueError(
            f"covariates: {called[column]} is collinear with {cause}, so their coefficients cannot "
            "be told apart. Leave it out."
        )
