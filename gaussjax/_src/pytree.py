"""Pytree classes, and telling traced values from concrete ones."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax

T = TypeVar("T")


class PyTree:
    """Registers each subclass with JAX; its annotated attributes are the children.

    Those named in `_static` go in the tree's structure. Rebuilding skips `__init__`, so
    constructors may validate: JAX unflattens with placeholders that would fail any check.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        names = dict.fromkeys(
            name
            for base in reversed(cls.__mro__)
            for name, kind in getattr(base, "__annotations__", {}).items()
            if "ClassVar" not in str(kind)
        )
        static = [name for name in names if name in cls._static]
        dynamic = [name for name in names if name not in cls._static]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(n), getattr(node, n)) for n in dynamic]
            return children, tuple(getattr(node, n) for n in static)

        def unflatten(structure: Any, children: Any) -> Any:
            node = object.__new__(cls)
            node.__dict__.update(zip(static + dynamic, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _replace(self, **changes: Any) -> Self:
        node = jax.tree.map(lambda leaf: leaf, self)
        node.__dict__.update(changes)
        return node

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if "_remembered_" not in name}


def has_tracer(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: Any) -> bool:
    """Whether results computed from `trees` will be tracers, as all are inside `jit`."""
    return has_tracer(trees, _identity(0))


_identity = jax.jit(lambda x: x + 0)


def remembered(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Cache a method's result on a concrete object, computing it at once even inside `jit`."""
    slot = f"_remembered_{method.__name__}"

    @functools.wraps(method)
    def wrapper(self: Any) -> T:
        if has_tracer(self):  # a cached tracer could outlive its trace
            return method(self)
        if slot not in self.__dict__:
            with jax.core.eval_context():
                self.__dict__[slot] = method(self)
        return self.__dict__[slot]

    return wrapper


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
