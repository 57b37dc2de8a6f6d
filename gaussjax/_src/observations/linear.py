"""Linear data `y = A x + ε`, where `x` is the field at the target's own sites."""

import abc
import bisect
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import eager, engine, pieces, precision
from gaussjax._src.backend.aliases import ArrayInput, Columns, DType, Numbers
from gaussjax._src.backend.closure import Closure, PairFunction, in_both_precisions
from gaussjax._src.backend.memo import at_once
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import concatenated, has_tracer, record, static
from gaussjax._src.inputs import parse
from gaussjax._src.observations.base import AtObservations

_SPARSE_SHARE = 1 / 8  # of a dense array's entries, under which a sparse product is quicker
_LINEARITY = 1e-4  # of the size of the results, well above float32's rounding


class Operator(abc.ABC):
    """`A`. Each kind is a `record`, and works in the precision of the vectors that it is given."""

    @abc.abstractmethod
    def times(self, vectors: Columns) -> AtObservations: ...

    @abc.abstractmethod
    def transposed(self, weights: AtObservations) -> Columns: ...


@record
class DenseOperator(Operator):
    matrix: Float[Numbers, "m d"]

    def times(self, vectors: Columns) -> AtObservations:
        return dense_times(self.matrix, vectors, False)

    def transposed(self, weights: AtObservations) -> Columns:
        return dense_times(self.matrix, weights, True)


@eager.eager(2, most=math.inf)
def dense_times(matrix: Numbers, vectors: Numbers, is_transposed: bool) -> Array:
    return matmul(
        (matrix.T if is_transposed else matrix).astype(vectors.dtype, copy=False), vectors
    )


@record
class SparseOperator(Operator):
    """By compressed rows."""

    entries: Float[Numbers, " entries"]
    columns: Int[Numbers, " entries"]
    starts: Int[Numbers, " m+1"]
    dim: int = static()

    def times(self, vectors: Columns) -> AtObservations:
        return self._applied(vectors, False)

    def transposed(self, weights: AtObservations) -> Columns:
        return self._applied(weights, True)

    def _applied(self, vectors: Array, is_transposed: bool) -> Array:
        def by_scipy() -> Array:
            parts = engine.fetch((self.entries, self.columns, self.starts))
            matrix = scipy.sparse.csr_array(parts, shape=(len(self.starts) - 1, self.dim))
            found = (matrix.T if is_transposed else matrix) @ np.asarray(vectors)
            return jax.device_put(found.astype(vectors.dtype, copy=False))

        by_xla = functools.partial(_sparse_times, self, vectors, is_transposed)
        return engine.either((self, vectors), by_numpy=by_scipy, by_xla=by_xla)


@engine.quick_jit(2)
def _sparse_times(operator: SparseOperator, vectors: Array, is_transposed: bool) -> Array:
    count, size = len(operator.starts) - 1, len(operator.entries)
    rows = jnp.repeat(
        jnp.arange(count, dtype=np.int32), jnp.diff(operator.starts), total_repeat_length=size
    )
    reads, writes = (rows, operator.columns) if is_transposed else (operator.columns, rows)

    def work(some: Array) -> Array:
        terms = some.T[reads] * operator.entries.astype(some.dtype)[:, None]
        return jax.ops.segment_sum(terms, writes, operator.dim if is_transposed else count).T

    return pieces.in_a_loop(work, vectors.T, engine.batch_entries() // max(size, 1)).T


@record
class FunctionOperator(Operator):
    function: PairFunction
    dim: int = static()

    def times(self, vectors: Columns) -> AtObservations:
        return _mapped(self.function.at(vectors.dtype), vectors, None)

    def transposed(self, weights: AtObservations) -> Columns:
        return _mapped(self.function.at(weights.dtype), weights, self.dim)


@engine.quick_jit(2)
def _mapped(function: Closure, vectors: Array, dim: int | None) -> Array:
    """The function of each column; or its transpose, to vectors of length `dim`."""

    def flat(vector: Array) -> Array:
        return jnp.ravel(function(vector)).astype(vector.dtype)

    if dim is None:
        return jax.vmap(flat, 1, 1)(vectors)
    return jax.vmap(jax.vjp(flat, jnp.zeros(dim, vectors.dtype))[1], 1, 1)(vectors)[0]


@record
class LinearValues:
    """As the user gave them, in one call or several."""

    operators: tuple[Operator, ...]
    values: Float[Numbers, " m"]
    noise: Float[Numbers, " m"]
    ends: tuple[int, ...] = static()  # of each operator's rows

    @property
    def count(self) -> int:
        return self.ends[-1]

    def then(self, later: "LinearValues") -> "LinearValues":
        values, noise = concatenated(*((each.values, each.noise) for each in (self, later)))
        ends = *self.ends, *(self.count + end for end in later.ends)
        return LinearValues(self.operators + later.operators, values, noise, ends)

    def times(self, vectors: Columns) -> AtObservations:
        return eager.joined([operator.times(vectors) for operator in self.operators])

    def transposed(self, weights: AtObservations) -> Columns:
        spans = zip(self.operators, (0, *self.ends), self.ends, strict=False)
        parts = (each.transposed(eager.part(weights, start, end)) for each, start, end in spans)
        return functools.reduce(jnp.add, parts)

    def name(self, row: int) -> str:
        """As the user numbers it."""
        call = bisect.bisect_right(self.ends, row)
        which = f" of call {call + 1} to observe" if len(self.ends) > 1 else ""
        return f"row {row - (0, *self.ends)[call]}{which}"


def read_linear_values(
    operator: Any, values: ArrayInput, noise: ArrayInput, dim: int, dtype: DType
) -> LinearValues | None:
    """None if there are no rows."""
    read = _read_function if callable(operator) else _read_matrix
    found, shape = read(operator, dim, dtype)
    values, count = parse.as_numbers("values", values, empty=True), math.prod(shape)
    if values.shape not in (shape, (count,), (count, 1)) and not values.size == count == 1:
        raise ValueError(
            f"values has shape {values.shape}, and operator gives {shape}. Give one for each."
        )
    if not count:
        return None
    noise = parse.non_negative("noise", parse.as_numbers("noise", noise))
    noise = parse.as_vector("noise", noise.ravel() if noise.shape == shape else noise, count)
    values = parse.copy_in_range("values", values.ravel(), dtype, True)
    return LinearValues((found,), values, parse.copy_vector("noise", noise, count, dtype), (count,))


def _read_matrix(given: Any, dim: int, dtype: DType) -> tuple[Operator, tuple[int, ...]]:
    is_sparse = scipy.sparse.issparse(given)
    matrix = given if is_sparse else parse.as_numbers("operator", given, empty=True)
    matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
    if matrix.shape[1:] != (dim,):
        hint = " It is probably transposed." if matrix.shape[:1] == (dim,) else ""
        raise ValueError(
            f"operator has shape {np.shape(given)}, but the target has {dim:,} sites. Give "
            f"(m, {dim}), with a row for each value.{hint}"
        )
    if not is_sparse and (
        has_tracer(matrix) or np.count_nonzero(matrix) > _SPARSE_SHARE * matrix.size
    ):
        return DenseOperator(parse.copy_in_range("operator", matrix, dtype)), matrix.shape[:1]
    rows = scipy.sparse.csr_array(matrix)
    entries = np.array(parse.as_numbers("operator", rows.data, empty=True), np.float64)
    columns, starts = (np.array(x, np.int32) for x in (rows.indices, rows.indptr))
    return SparseOperator(entries, columns, starts, dim), rows.shape[:1]


def _read_function(given: Any, dim: int, dtype: DType) -> tuple[Operator, tuple[int, ...]]:
    function = in_both_precisions("operator", given, jax.ShapeDtypeStruct((dim,), dtype))
    output = function.narrow.program.outputs
    if not hasattr(output, "shape") or not jnp.issubdtype(output.dtype, jnp.floating):
        raise ValueError(f"operator must return one array of real numbers, not {output}.")
    found = FunctionOperator(function, dim)
    if not has_tracer(function) and output.size:
        _require_linear(found, dtype)
    return found, output.shape


def _require_linear(operator: FunctionOperator, dtype: DType) -> None:
    """At zero, and at vectors of both signs and of sizes far apart."""
    a, b = np.random.default_rng(0).normal(size=(2, operator.dim))
    trials = np.column_stack([0 * a, a, b, -1e3 * (a + b), 1e-3 * (a - b)])
    with at_once():
        zero, a, b, large, small = np.asarray(operator.times(precision.cast(trials, dtype))).T
    slack = _LINEARITY * (np.abs(a) + np.abs(b) + np.abs([a, b]).mean())
    is_linear = (np.abs([large / -1e3 - (a + b), small / 1e-3 - (a - b)]) <= slack).all(0)
    if (is_off := (zero != 0) | ~is_linear).any():
        row = int(is_off.argmax())
        cause = (
            f"gives {zero[row]:g} for a field of zeros" if zero[row] else "does not add and scale"
        )
        raise ValueError(
            f"operator is not linear: its entry {row} {cause}. Take any constant off the values, "
            "or linearise it about a first guess, as with jax.linearize."
        )
