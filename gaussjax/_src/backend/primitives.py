"""All that the library needs of JAX's internals, and what differs between its versions.

Our primitives take their types from tracing ordinary JAX code, so they follow JAX's own rules for
meshes. Loops come from here too, since under `shard_map` a carry must start with its final type.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from gaussjax._src.backend import compiled

T = TypeVar("T")

Axes = Sequence[int | None]  # of each operand, the one that `vmap` maps


def define(
    name: str,
    meaning: Callable[..., Any],
    *,
    batch: Callable[..., tuple[Any, Any]],
    jvp: Callable[..., tuple[Any, Any]] | None = None,
    transpose: Callable[..., Sequence[Array | None]] | None = None,
    on_cpu: Callable[..., Any] | None = None,
    eagerly: Callable[..., Any] | None = None,
    context: Callable[[], Any] | None = None,
    multiple_results: bool = False,
) -> Primitive:
    """A primitive that computes `meaning(*operands, **parameters)`, within any `context`.

    A CPU computes it by `on_cpu`, and a call outside `jit` by `eagerly`, if those are given.
    """
    primitive = Primitive(name)
    primitive.multiple_results = multiple_results

    def within(function: Callable[..., T]) -> Callable[..., T]:
        if context is None:
            return function

        def wrapped(*operands: Any, **parameters: Any) -> T:
            with context():
                return function(*operands, **parameters)

        return wrapped

    def types(*operands: Any, **parameters: Any) -> Any:
        found = jax.make_jaxpr(functools.partial(meaning, **parameters))(*operands).out_avals
        return found if multiple_results else found[0]

    @functools.cache
    def program(*parameters: tuple[str, Any]) -> Callable[..., Any]:
        return compiled.jit(functools.partial(primitive.bind, **dict(parameters)))

    def evaluate(*operands: Array, **parameters: Any) -> Any:
        if on_cpu is None:
            return (eagerly or meaning)(*operands, **parameters)
        with jax.disable_jit(False):
            return program(*parameters.items())(*operands)

    def batched(_: object, operands: Sequence[Array], axes: Axes, **parameters: Any) -> Any:
        if any(axis is not None for axis in axes):
            return batch(operands, axes, **parameters)
        results = primitive.bind(*operands, **parameters)
        return results, [None] * len(results) if multiple_results else None

    primitive.def_impl(within(evaluate))
    primitive.def_abstract_eval(within(types))
    mlir.register_lowering(primitive, within(mlir.lower_fun(meaning, multiple_results)))
    if on_cpu is not None:
        mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results), platform="cpu")
    batching.fancy_primitive_batchers[primitive] = batched
    if jvp is not None:
        ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    return primitive


def body_of(traced: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """The equations and their variables. JAX 0.12 has made one class of the two."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def lifted(traced: ClosedJaxpr) -> Jaxpr:
    """The same program, holding no arrays: it takes `traced.consts` as its first arguments."""
    body, count = body_of(traced), len(traced.consts)

    def run(*operands: Array) -> list[Array]:
        return jax.core.eval_jaxpr(body, operands[:count], *operands[count:])

    return body_of(jax.make_jaxpr(run)(*(v.aval for v in (*body.constvars, *body.invars))))


def varying_axes(kind: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which values of this type differ."""
    manual = getattr(kind, "manual_axis_type", None)
    return getattr(kind, "vma", frozenset()) if manual is None else manual.varying


def _varying(array: Array, axes: frozenset[str]) -> Array:
    missing = tuple(sorted(axes - varying_axes(jax.typeof(array))))
    if not missing:
        return array
    lax: Any = jax.lax
    is_new = hasattr(lax, "pcast")
    return lax.pcast(array, missing, to="varying") if is_new else lax.pvary(array, missing)


def alike(*trees: Any) -> tuple[Any, ...]:
    """Under `shard_map`, every leaf marked as varying along the axes that any of them does."""
    kinds = map(jax.typeof, jax.tree.leaves(trees))
    axes = frozenset[str]().union(*map(varying_axes, kinds))
    return jax.tree.map(lambda leaf: _varying(leaf, axes), trees) if axes else trees


def _as_carry(carry: T, step: Callable[[T], T]) -> T:
    """Under `shard_map`, `carry` marked as varying wherever repeated steps would make it so."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        leaves, structure = jax.tree.flatten(carry)
        kinds = jax.make_jaxpr(lambda start: step(start))(carry).out_avals
        marked = [_varying(x, varying_axes(kind)) for x, kind in zip(leaves, kinds, strict=True)]
        if all(new is old for new, old in zip(marked, leaves, strict=True)):
            break
        carry = jax.tree.unflatten(structure, marked)
    return carry


def _keeping_type(step: Callable[..., T], carry: T) -> Callable[..., T]:
    """`step`, whose results vary at least as much as `carry` does."""

    def typed(*arguments: Any) -> T:
        def mark(new: Array, old: Array) -> Array:
            return _varying(new, varying_axes(jax.typeof(old)))

        return jax.tree.map(mark, step(*arguments), carry)

    return typed


def fori_loop(start: Any, stop: Any, body: Callable[[Array, T], T], carry: T) -> T:
    start, stop = alike(start, stop)
    carry = _as_carry(carry, lambda old: body(jax.numpy.asarray(start), old))
    return jax.lax.fori_loop(start, stop, _keeping_type(body, carry), carry)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    carry = _as_carry(carry, lambda old: alike(body(old), goes_on(old))[0])
    return jax.lax.while_loop(goes_on, _keeping_type(body, carry), carry)


def scan(
    body: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, reverse: bool = False
) -> tuple[T, Any]:
    carry = _as_carry(carry, lambda old: body(old, jax.tree.map(lambda x: x[0], rows))[0])
    return jax.lax.scan(body, carry, rows, reverse=reverse)


def by_jacobian(function: Callable[..., Any], fixed: Any, *operands: Array) -> Any:
    """`function(fixed, *operands)`, whose slopes in either mode come from its forward Jacobian.

    That suits operands of a few numbers. It keeps no tape, and allows loops of a traced length.
    """

    @jax.custom_jvp
    def call(fixed: Any, *operands: Array) -> Any:
        return function(fixed, *operands)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moving = [at for at in range(1, len(primals)) if not isinstance(tangents[at], SymbolicZero)]

        def change(value: Array, jacobians: list[Array]) -> Array:
            steps = (tangents[at].astype(value.dtype)[(None,) * value.ndim] for at in moving)
            parts = (x * step for x, step in zip(jacobians, steps, strict=True))
            return functools.reduce(
                operator.add, (x.reshape(*value.shape, -1).sum(-1) for x in parts)
            )

        value, jacobians = (
            call(*primals),
            by_jacobian(jax.jacfwd(function, tuple(moving)), *primals),
        )
        return value, jax.tree.map(change, value, jacobians)

    return call(fixed, *operands)
