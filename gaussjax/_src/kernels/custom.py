"""A user's own covariances: of two points, or of two sites' numbers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gaussjax._src.backend.aliases import ArrayInput, DType, Numbers, Points, Real, Scalar, Sites
from gaussjax._src.backend.closure import PairFunction, pair_function
from gaussjax._src.backend.precision import NARROW
from gaussjax._src.inputs import parse
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Embedding, Kernel
from gaussjax._src.kernels.parameters import Kind, Parameter, Traits


@dataclasses.dataclass(frozen=True)
class WithParameters:
    """A user's `f`, as a function of two like arrays: both points, and the parameters' values.

    Apart, since a derivative along a parameter must not pass through `norm(x - y)` at zero.
    """

    f: Callable[..., Real]
    axes: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def __call__(self, points: Float[Array, " n"], numbers: Float[Array, " n"]) -> Real:
        values = by_name(numbers, self.shapes)
        return self.f(points[: self.axes], points[self.axes : 2 * self.axes], **values)


def by_name(numbers: Array, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> dict[str, Array]:
    values, start = {}, 0
    for name, shape in shapes:
        values[name] = numbers[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    return values


class Custom(Kernel):
    """Any covariance function, stationary or not.

    It is checked for symmetry and positive semi-definiteness on the target's points. Gradients
    flow to its parameters and to the values that `f` closes over, and are finite only if `f`'s are
    where the points coincide: write `norm(x - y) / l`, not `norm((x - y) / l)`.

    Args:
        f: Takes two points of shape `(q,)`, in your own coordinates, and returns a scalar. It must
            be written with `jax.numpy`. It is run in float64 where float32 would not do.
        **parameters: Positive numbers or arrays, passed on as in `f(x, y, **parameters)`. `fit`
            fits them, and each is an attribute of the kernel.
    """

    _static: ClassVar[tuple[str, ...]] = (*Kernel._static, "f", "_names")
    f: Any  # the user's function; once bound a `PairFunction`, and once cast a `Closure`
    _names: tuple[str, ...] = ()
    _values: tuple[Numbers, ...] = ()

    def __init__(self, f: Callable[..., Real], **parameters: ArrayInput) -> None:
        if not callable(f):
            raise ValueError(f"f must be a function of two points, not {type(f).__name__}.")
        self.f, self._names = f, tuple(parameters)
        self._values = tuple(each.read(parameters[each.name]) for each in self._parameters)

    def __getattr__(self, name: str) -> Any:
        if name not in self._names:
            raise AttributeError(f"Custom has no attribute or parameter {name!r}.")
        return self._value(name)

    @property
    def _parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(name, Kind.POSITIVE, is_fitted=True) for name in self._names)

    def _value(self, name: str) -> Any:
        return self._values[self._names.index(name)]

    def _with(self, name: str, value: Any) -> Kernel:
        own = dict(zip(self._names, self._values, strict=True))
        return self._replace(_values=tuple((own | {name: value}).values()))

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        values = {
            name: parse.copy_in_range(name, parse.as_numbers(name, self._value(name)), dtype)
            for name in self._names
        }
        shapes = tuple((name, value.shape) for name, value in values.items())
        count = sum(value.size for value in values.values())
        point = jax.ShapeDtypeStruct((2 * axes + count if shapes else axes,), dtype)
        f = WithParameters(self.f, axes, shapes) if shapes else self.f
        bound = BoundCustom(pair_function("kernel: Custom's f", f, point))
        own = {"_names": self._names, "_values": tuple(values.values()), "_toggled": self._toggled}
        return bound._replace(**own)

    def _features(self, points: Coordinates) -> Sites:
        return points.given

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        if self._values:
            own = jnp.concatenate([jnp.ravel(value).astype(a.dtype) for value in self._values])
            a, b = jnp.pad(jnp.concatenate([a, b]), (0, own.size)), jnp.pad(own, (0, 2 * a.size))
        return jnp.asarray(self.f(a, b)).astype(a.dtype)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return points

    def _traits(self) -> Traits:
        return Traits(valid=False, radial=False, stationary=False)

    def __repr__(self) -> str:
        return f"Custom(f{''.join(f', {name}={self._value(name)!s}' for name in self._names)})"


class BoundCustom(Custom):
    _static = (*Kernel._static, "_names")

    def __init__(self, f: PairFunction) -> None:
        self.f = f

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        return self


class Numbered(Kernel):
    """Its sites have only their numbers, which are their features."""

    def _traits(self) -> Traits:
        return Traits(valid=False, radial=False, stationary=False, isotropic=False)

    def _features(self, points: Any) -> Sites:
        return points


class Entry(Numbered):
    f: Any  # a `PairFunction`, and once cast a `Closure`

    def __init__(self, f: PairFunction) -> None:
        self.f = f

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.f(a, b)


class Lookup(Numbered):
    matrix: Float[Numbers, "n n"]

    def __init__(self, matrix: Float[Numbers, "n n"]) -> None:
        self.matrix = matrix

    def _cast(self, dtype: DType) -> Kernel:
        """Widening the whole of a float32 matrix would only double its size."""
        return super()._cast(NARROW if self.matrix.dtype == NARROW else dtype)

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return jnp.asarray(self.matrix)[a, b]
