"""Float64 where it is needed, whatever `jax_enable_x64` says, and with no global change."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Array, Float

from gaussjax._src.backend import engine, hardware, primitives, programs, threads
from gaussjax._src.backend.aliases import DType, Numbers
from gaussjax._src.backend.exceptions import usual_numpy
from gaussjax._src.backend.hardware import has_float64
from gaussjax._src.backend.meshes import on_automatic_axes
from gaussjax._src.backend.pytree import has_tracer, is_traced, namespace, record
from gaussjax._src.backend.threads import x64

T = TypeVar("T")

NARROW, WIDE = np.dtype(np.float32), np.dtype(np.float64)
_LONG = WIDE, np.dtype(np.int64), np.dtype(np.uint64)


def eps(dtype: DType) -> float:
    return float(jnp.finfo(dtype).eps)


def x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(WIDE) == WIDE


def require_supported(name: str, dtype: DType) -> None:
    """A TPU emulates float64, so it may be asked for. Apple's GPUs would fail deep inside XLA."""
    if dtype == WIDE and hardware.platform() != "tpu" and not has_float64():
        raise ValueError(
            f"{name}: results would be float64, since jax_enable_x64 is on, and this device has "
            "none. Turn x64 off, pass float32 data, or work under "
            "jax.default_device(jax.devices('cpu')[0])."
        )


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

    flat = _wide_call.bind(*_chosen(traced.consts, is_operand, True), run=run, afresh=None)
    return jax.tree.unflatten(jax.tree.structure(shapes), flat)


def _chosen(items: Sequence[T], mask: Sequence[bool], side: bool) -> list[T]:
    return [item for item, flag in zip(items, mask, strict=True) if flag == side]


def _merged(mask: Sequence[bool], inside: Sequence[Any], outside: Sequence[Any]) -> list[Any]:
    sides = iter(outside), iter(inside)
    return [next(sides[flag]) for flag in mask]


_Flat = Callable[..., Sequence[Array]]


def _run(*operands: Array, run: _Flat, afresh: _Flat | None) -> Sequence[Array]:
    return [jnp.asarray(result) for result in run(*operands)]


def _run_eagerly(*operands: Array, **ways: Any) -> Sequence[Array]:
    return programs.run_compiled(functools.partial(_run, **ways), *operands)


def _changed(change: Callable[[_Flat], _Flat], ways: dict[str, Any]) -> dict[str, Any]:
    return {name: way and change(way) for name, way in ways.items()}


def _packed(array: Array) -> Array:
    """In 32-bit words, which are safe outside the scope."""
    if array.dtype == np.complex128:
        return _packed(jnp.stack([array.real, array.imag]))
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype in _LONG else array


def _unpacked(words: Array, dtype: np.dtype) -> Array:
    if dtype == np.complex128:
        return jax.lax.complex(*_unpacked(words, WIDE))
    return jax.lax.bitcast_convert_type(words, dtype) if dtype in _LONG else words


@contextlib.contextmanager
def _wide() -> Iterator[None]:
    with x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **ways: Any) -> Any:
    results = _wide_call.bind(*operands, **_changed(lambda run: jax.vmap(run, tuple(axes)), ways))
    return results, [0] * len(results)


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Any], *, run: _Flat, afresh: _Flat | None
) -> Any:
    """One call gives the results and a tape, from which a second gives the slopes."""
    plain, moves = afresh or run, [not isinstance(tangent, ad.Zero) for tangent in tangents]
    is_real: list[bool] = []
    linear: list[Any] = []

    def varied(at: Sequence[Array], *moving: Array) -> tuple[list[Array], list[Array]]:
        given = _merged(moves, moving, _chosen(at, moves, False))
        results = _run(*given, run=plain, afresh=None)
        is_real[:] = [bool(jnp.issubdtype(result.dtype, jnp.inexact)) for result in results]
        return _chosen(results, is_real, True), _chosen(results, is_real, False)

    def taping(*at: Array) -> list[Array]:
        moving = _chosen(at, moves, True)
        real, slopes, rest = jax.linearize(functools.partial(varied, at), *moving, has_aux=True)
        traced = jax.make_jaxpr(slopes)(*moving)
        linear.append(primitives.lifted(traced))
        return [*_merged(is_real, real, rest), *(_packed(jnp.asarray(x)) for x in traced.consts)]

    with _wide():
        traced = jax.make_jaxpr(taping)(*primals)
    forward = functools.partial(jax.core.eval_jaxpr, primitives.body_of(traced), traced.consts)

    def untaped(*at: Array) -> list[Array]:
        # Linearising used up the custom rules that keep second derivatives finite.
        return [*plain(*at), *forward(*map(jax.lax.stop_gradient, at))[len(is_real) :]]

    found = _wide_call.bind(*primals, run=forward, afresh=untaped)
    results, tape = found[: len(is_real)], found[len(is_real) :]
    start, end = len(moves), len(moves) + len(tape)  # the operands below must not hold tracers

    def from_tape(*operands: Array) -> Sequence[Array]:
        kept = zip(operands[start:end], linear[0].invars, strict=False)
        whole = (_unpacked(words, variable.aval.dtype) for words, variable in kept)
        return jax.core.eval_jaxpr(linear[0], [], *whole, *operands[end:])

    def from_primals(*operands: Array) -> Sequence[Array]:
        at, along = operands[:start], list(operands[end:])
        return jax.jvp(lambda *moving: varied(at, *moving)[0], _chosen(at, moves, True), along)[1]

    along = _chosen(tangents, moves, True)
    slopes = _wide_call.bind(*primals, *tape, *along, run=from_tape, afresh=from_primals)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in _chosen(results, is_real, False)]
    return results, _merged(is_real, slopes, zeros)


def _transpose(cotangents: Sequence[Any], *operands: Any, **ways: Any) -> list[Array | None]:
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    shapes = [operand.aval for operand in _chosen(operands, is_linear, True)]
    known = _chosen(operands, is_linear, False)

    count = len(known)  # the program must not hold the tracers

    def transposed(run: _Flat, *given: Array) -> Sequence[Array]:
        def linear(*unknown: Array) -> list[Array]:
            return list(run(*_merged(is_linear, unknown, given[:count])))

        # Not `vjp`, which would differentiate again what a user's `custom_vjp` gave.
        return jax.linear_transpose(linear, *shapes)(list(given[count:]))

    ways = _changed(lambda run: functools.partial(transposed, run), ways)
    results = _wide_call.bind(*known, *map(ad.instantiate_zeros, cotangents), **ways)
    return _merged(is_linear, results, [None] * count)


# JAX transposes, batches and lowers a trace after any `with` block in it has ended, and would then
# truncate its float64. To JAX this primitive is a float32 function; its rules re-enter the scope.
# A tape has no slopes of its own, so a `run` that reads one comes with a way round it: `afresh`.
_wide_call = primitives.define(
    "in_float64",
    _run,
    batch=_batch,
    jvp=_differentiate,
    transpose=_transpose,
    eagerly=_run_eagerly,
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


def kept_whole(tree: Any, dtype: DType) -> Any:
    """With any floats that are wider than `dtype` as `Unrounded` ones."""

    def split(leaf: Any) -> Any:
        if leaf.dtype != WIDE or dtype == WIDE:
            return leaf
        return jax.tree.map(jnp.asarray, Unrounded.of(engine.fetch(leaf), dtype))

    return jax.tree.map(split, tree)


def made_whole(tree: Any) -> Any:
    """The reverse, within a scope that has float64."""

    def whole(node: Any) -> Any:
        return jnp.asarray(node.whole()) if isinstance(node, Unrounded) else node

    return jax.tree.map(whole, tree, is_leaf=lambda node: isinstance(node, Unrounded))


def cast(array: Numbers, dtype: DType) -> Array:
    """On the device in `dtype`. Host arrays are cast there, which needs no compiling."""
    if has_tracer(array):
        return jnp.asarray(array.astype(dtype))
    array = engine.fetch(array)
    return (
        jnp.asarray(np.asarray(array, dtype)) if is_traced() else engine.put(np.array(array, dtype))
    )
