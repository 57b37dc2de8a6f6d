"""Users' functions as pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gaussjax._src.pytree import PyTree


class Program:
    """A traced function without its arrays. Equal programs share compiled code."""

    def __init__(self, jaxpr: Any, outputs: Any) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs

    def __hash__(self) -> int:
        return hash(self.jaxpr)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and other.jaxpr is self.jaxpr


class Closure(PyTree):
    """A function with the arrays it closes over lifted out as leaves.

    They then reach compiled code as arguments, not as baked-in constants, and gradients flow to
    them.
    """

    _static = ("program",)
    program: Program
    arrays: list[Any]

    def __init__(self, name: str, function: Callable[..., Any], *arguments: Any) -> None:
        if not callable(function):
            raise ValueError(f"{name} must be a function, not {type(function).__name__}.")
        try:
            # The user's own products must not drop to TF32 or bfloat16 either.
            with jax.default_matmul_precision("highest"):
                closed, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"{name} cannot be traced by JAX. Write it with jax.numpy, index only JAX arrays, "
                "and use jnp.where in place of `if`."
            ) from error
        except (TypeError, ValueError) as error:
            shapes = ", ".join(str(argument.shape) for argument in arguments)
            raise ValueError(f"{name} fails on input of shape {shapes}: {error}") from error
        self.program = Program(closed.jaxpr, outputs)
        self.arrays = [jnp.asarray(array) for array in closed.consts]

    def __call__(self, *arguments: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.program.jaxpr, self.arrays, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), map(jnp.asarray, flat))


def scalar_closure(name: str, function: Callable[..., Any], argument: Any) -> Closure:
    """The closure of a function of two like arguments, which must return one real number."""
    closure = Closure(name, function, argument, argument)
    output = closure.program.outputs
    if getattr(output, "shape", None) != () or jnp.issubdtype(output.dtype, jnp.complexfloating):
        found = f"{output.dtype} of shape {output.shape}" if hasattr(output, "shape") else output
        raise ValueError(f"{name} must return one real scalar, but returns {found}.")
    return closure
