"""Users' functions as pytrees."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from gaussjax._src.backend import precision, primitives, programs, threads
from gaussjax._src.backend.aliases import DType, Numbers, Real
from gaussjax._src.backend.exceptions import warn
from gaussjax._src.backend.precision import NARROW, WIDE
from gaussjax._src.backend.pytree import has_tracer, record, static


class Recipe(NamedTuple):
    """How to trace a function, which is also how a `Program` is pickled."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[tuple[tuple[int, ...], np.dtype], ...]
    x64: bool

    def trace(self) -> tuple[ClosedJaxpr, Any]:
        # JAX would reuse its trace of a function it has seen, and miss a global changed since.
        trace = jax.make_jaxpr(lambda *given: self.function(*given), return_shape=True)
        try:
            # The user's own products must not drop to TF32 or bfloat16 either.
            with (
                threads.x64(self.x64),
                jax.default_matmul_precision("highest"),
                jax.numpy_dtype_promotion("standard"),
            ):
                return trace(*(jax.ShapeDtypeStruct(*argument) for argument in self.arguments))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"{self.name} cannot be traced by JAX. Write it with jax.numpy, index only JAX "
                "arrays, and use jnp.where in place of `if`."
            ) from error
        except (TypeError, ValueError) as error:
            shapes = ", ".join(str(shape) for shape, _ in self.arguments)
            raise ValueError(f"{self.name} fails on input of shape {shapes}: {error}") from error


class Program:
    """A traced function without its arrays. Equal programs share compiled code."""

    def __init__(self, recipe: Recipe, closed: ClosedJaxpr, outputs: Any) -> None:
        with threads.x64(recipe.x64):
            self.recipe, self.jaxpr, self.outputs = recipe, primitives.lifted(closed), outputs
        self.text = f"{jax.tree.structure(outputs)} {self.jaxpr}"
        self.constants = programs.digest(programs.constants(self.jaxpr))
        self.can_widen = programs.can_widen(self.jaxpr)
        unprinted = programs.callbacks(self.jaxpr), self._derivative()
        self._identity = self.text, self.constants, recipe.x64, unprinted

    def detached(self) -> "Program":
        """Without the function, and all that it holds: JAX's caches keep a program for good."""
        program = object.__new__(Program)
        vars(program).update(vars(self), recipe=self.recipe._replace(function=_gone))
        return program

    def _derivative(self) -> Hashable:
        """What tells apart functions that differ only in a derivative that the user wrote."""
        if not programs.has_own_derivative(self.jaxpr):
            return None

        def pull_back(*operands: Any) -> Any:
            def real_results(*operands: Any) -> Any:
                results = jax.core.eval_jaxpr(self.jaxpr, [], *operands)
                return [x for x in results if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

            results, backward = jax.vjp(real_results, *operands)
            return backward(results)

        shapes = [variable.aval for variable in self.jaxpr.invars]
        with contextlib.suppress(Exception), threads.x64(self.recipe.x64):
            closed = jax.make_jaxpr(pull_back)(*shapes)
            body = primitives.body_of(closed)
            numbers = programs.digest([*closed.consts, *programs.constants(body)])
            return str(body), numbers, programs.callbacks(body)
        return object()  # it has none that can be read, so it equals no other

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and other._identity == self._identity

    def __deepcopy__(self, memo: object) -> "Program":
        return self


def _gone(*_: object) -> None:
    raise NotImplementedError("A detached program cannot be traced again.")


def retraced(recipe: Recipe, constants: str, version: str) -> Program:
    """A stored program, whose `constants` were digested under that version of JAX."""
    program = Program(recipe, *recipe.trace())
    if version == jax.__version__ and program.constants != constants:
        warn(f"{recipe.name} has changed since it was pickled. Its present form is used.")
    return program


@record
class Closure:
    """A function with the arrays it closes over lifted out as leaves.

    They then reach compiled code as arguments, not as baked-in constants, and gradients flow to
    them.
    """

    arrays: list[Numbers]
    program: Program = static()
    widens: bool = static(default=False)

    def detached(self) -> "Closure":
        return Closure(self.arrays, self.program.detached(), self.widens)

    def __call__(self, *arguments: Numbers) -> Any:
        jaxpr = self.program.jaxpr
        if self.widens:
            flat = programs.in_float64(jaxpr, [], [*self.arrays, *arguments])
        else:
            with threads.x64(self.program.recipe.x64):
                operands = map(_as_typed, [*self.arrays, *arguments], jaxpr.invars)
                flat = [*map(jnp.asarray, jax.core.eval_jaxpr(jaxpr, [], *operands))]
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), flat)


def _as_typed(array: Numbers, variable: Any) -> Numbers:
    return array if array.dtype == variable.aval.dtype else array.astype(variable.aval.dtype)


def closure(
    name: str,
    function: Callable[..., Any],
    *arguments: jax.ShapeDtypeStruct,
    x64: bool | None = None,
) -> Closure:
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {type(function).__name__}.")
    shapes = tuple((argument.shape, argument.dtype) for argument in arguments)
    recipe = Recipe(name, function, shapes, precision.x64_is_on() if x64 is None else x64)
    closed, outputs = recipe.trace()

    def kept(array: Numbers) -> Numbers:
        # Outside its scope, a 64-bit number is safe only on the host.
        is_fragile = not has_tracer(array) and x64 and array.dtype in (WIDE, np.int64)
        return np.array(array) if is_fragile else jnp.asarray(array)

    return Closure([kept(array) for array in closed.consts], Program(recipe, closed, outputs))


@record
class PairFunction:
    """A user's function, such as a covariance of two points, traced for each precision."""

    narrow: Closure
    wide: Closure

    @property
    def is_coarse(self) -> bool:
        """Whether its values have float32's rounding even in float64."""
        outputs = jax.tree.leaves(self.wide.program.outputs)
        return outputs[0].dtype == NARROW and not self.wide.widens

    @property
    def rounds_arguments(self) -> bool:
        """Whether it takes only float32."""
        return self.wide.program.recipe.arguments[0][1] == NARROW and not self.wide.widens

    def at(self, dtype: DType) -> Closure:
        chosen = self.wide if dtype == WIDE else self.narrow
        return jax.tree.map(jnp.asarray, chosen.detached())


def in_both_precisions(
    name: str, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct
) -> PairFunction:
    narrow = wide = closure(name, function, *arguments)
    # A callback runs on a thread of its own, outside any float64 scope.
    if arguments[0].dtype.itemsize < 8 and not programs.callbacks(narrow.program.jaxpr):
        longer = (jax.ShapeDtypeStruct(x.shape, f"{x.dtype.kind}8") for x in arguments)
        with contextlib.suppress(Exception):  # it insists on 32 bits somewhere
            wide = closure(name, function, *longer, x64=True)
    return PairFunction(narrow, Closure(wide.arrays, wide.program, wide.program.can_widen))


def pair_function(
    name: str, function: Callable[..., Real], argument: jax.ShapeDtypeStruct
) -> PairFunction:
    found = in_both_precisions(name, function, argument, argument)
    output = found.narrow.program.outputs
    if getattr(output, "shape", None) != () or jnp.issubdtype(output.dtype, jnp.complexfloating):
        given = f"{output.dtype} of shape {output.shape}" if hasattr(output, "shape") else output
        raise ValueError(f"{name} must return one real scalar, but returns {given}.")
    return found
