"""Float64 where it is needed, whatever `jax_enable_x64` says, and with no global change."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad
from jaxtyping import Float

from gaussjax._src.backend import hardware, primitives, threads
from gaussjax._src.backend.aliases import DType, Numbers
from gaussjax._src.backend.exceptions import usual_numpy
from gaussjax._src.backend.meshes import on_automatic_axes
from gaussjax._src.backend.pytree import has_tracer, is_traced, namespace, record
from gaussjax._src.backend.threads import x64

T = TypeVar("T")

NARROW, WIDE = np.dtype(np.float32), np.dtype(np.float64)


def eps(dtype: DType) -> float:
    return float(jnp.finfo(dtype).eps)


def x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(WIDE) == WIDE


def has_float64() -> bool:
    return hardware.default_device().platform.lower() not in ("tpu", "metal")


def widest(result: DType) -> np.dtype:
    """The best precision on offer for results of this dtype."""
    return WIDE if has_float64() else np.dtype(result)


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """A context for concrete work, which may use float64. Traced work needs `working_in`.

    A failed factorisation gives NaN, on which we act, so JAX must not stop at it.
    """
    with (
        x64(has_float64() or x64_is_on()),
        jax.debug_nans(False),
        jax.debug_infs(False),
        usual_numpy(),
        threads.serial_blas(),
    ):
        yield


def working_in(dtype: DType, work: Callable[..., T], *inputs: Any) -> T:
    """`work(*inputs)`, which may use `dtype` inside but returns none that the caller's JAX lacks.

    Whatever may be traced must be among the `inputs`.
    """
    if is_traced(inputs):
        return on_automatic_axes(functools.partial(_traced_in, dtype, work), *inputs)
    with scope():
        return jax.block_until_ready(work(*inputs))


def _traced_in(dtype: DType, work: Callable[..., T], *inputs: Any) -> T:
    if dtype != WIDE or x64_is_on():
        return work(*inputs)
    with x64(True):
        traced, shapes = jax.make_jaxpr(lambda: work(*inputs), return_shape=True)()
        program = primitives.lifted(traced)
    is_operand = [has_tracer(item) or item.dtype.itemsize < 8 for item in traced.consts]
    # A tracer of a host float64 may call itself float64 inside the scope, and yet arrive rounded.
    variables: list[Any] = _chosen(program.invars, is_operand, True)
    dtypes = [variable.aval.dtype for variable in variables]
    wide_constants = _chosen(traced.consts, is_operand, False)

    def run(*operands: Array) -> list[Array]:
        typed = [
            x if x.dtype == to else x.astype(to) for x, to in zip(operands, dtypes, strict=True)
        ]
        return jax.core.eval_jaxpr(program, [], *_merged(is_operand, typed, wide_constants))

    flat = _wide_call.bind(*_chosen(traced.consts, is_operand, True), run=run)
    return jax.tree.unflatten(jax.tree.structure(shapes), flat)


def _chosen(items: Sequence[T], mask: Sequence[bool], side: bool) -> list[T]:
    return [item for item, flag in zip(items, mask, strict=True) if flag == side]


def _merged(mask: Sequence[bool], inside: Sequence[Any], outside: Sequence[Any]) -> list[Any]:
    sides = iter(outside), iter(inside)
    return [next(sides[flag]) for flag in mask]


_Flat = Callable[..., Sequence[Array]]


def _run(*operands: Array, run: _Flat) -> Sequence[Array]:
    return [jnp.asarray(result) for result in run(*operands)]


@contextlib.contextmanager
def _wide() -> Iterator[None]:
    with x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, run: _Flat) -> Any:
    results = _wide_call.bind(*operands, run=jax.vmap(run, tuple(axes)))
    return results, [0] * len(results)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, run: _Flat) -> Any:
    results = _wide_call.bind(*primals, run=run)
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    is_real = [bool(jnp.issubdtype(result.dtype, jnp.inexact)) for result in results]

    def linear(*operands: Array) -> Sequence[Array]:
        at, along = operands[: len(moves)], operands[len(moves) :]

        def varied(*moving: Array) -> list[Array]:
            return _chosen(run(*_merged(moves, moving, _chosen(at, moves, False))), is_real, True)

        return jax.jvp(varied, _chosen(at, moves, True), list(along))[1]

    slopes = _wide_call.bind(*primals, *_chosen(tangents, moves, True), run=linear)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in _chosen(results, is_real, False)]
    return results, _merged(is_real, slopes, zeros)


def _transpose(cotangents: Sequence[Any], *operands: Any, run: _Flat) -> list[Array | None]:
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    shapes = [operand.aval for operand in _chosen(operands, is_linear, True)]
    known = _chosen(operands, is_linear, False)

    count = len(known)  # the program must not hold the tracers

    def transposed(*given: Array) -> Sequence[Array]:
        def linear(*unknown: Array) -> list[Array]:
            return list(run(*_merged(is_linear, unknown, given[:count])))

        # Not `vjp`, which would differentiate again what a user's `custom_vjp` gave.
        return jax.linear_transpose(linear, *shapes)(list(given[count:]))

    results = _wide_call.bind(*known, *map(ad.instantiate_zeros, cotangents), run=transposed)
    return _merged(is_linear, results, [None] * count)


# JAX transposes, batches and lowers a trace after any `with` block in it has ended, and would then
# truncate its float64. To JAX this primitive is a float32 function; its rules re-enter the scope.
_wide_call = primitives.define(
    "in_float64",
    _run,
    batch=_batch,
    jvp=_differentiate,
    transpose=_transpose,
    context=_wide,
    multiple_results=True,
)


@record
class Unrounded:
    """Numbers as a sum of three parts in a narrower dtype, so that `jit` cannot round them."""

    parts: Float[Numbers, "*shape 3"]

    @classmethod
    def of(cls, array: Numbers, dtype: DType) -> "Unrounded":
        xp, parts = namespace(array), []
        for _ in range(3):
            parts.append(array.astype(dtype))
            array = array - parts[-1].astype(array.dtype)
        return cls(xp.stack(parts, axis=-1))

    def less(self, origin: Numbers) -> Numbers:
        """The numbers less the rows of `origin`, in the best precision that is at hand."""
        if not has_tracer(self, origin):
            return functools.reduce(np.subtract, np.asarray(origin, WIDE), self.whole())
        high, low, rest = jnp.moveaxis(jnp.asarray(self.parts, float), -1, 0)
        origin = jnp.asarray(origin, float)
        return (high - origin[:1]) + ((low - origin[1:]) + rest)

    def whole(self) -> Numbers:
        parts = jnp.asarray(self.parts, float) if has_tracer(self) else np.asarray(self.parts, WIDE)
        return parts[..., 0] + (parts[..., 1] + parts[..., 2])


def cast(array: Numbers, dtype: DType) -> Array:
    """On the device in `dtype`. Host arrays are cast there, which needs no compiling."""
    if has_tracer(array):
        return jnp.asarray(array.astype(dtype))
    return (
        jnp.asarray(np.asarray(array, dtype))
        if is_traced()
        else jax.device_put(np.array(array, dtype))
    )
