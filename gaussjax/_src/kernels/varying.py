"""A kernel whose scales, directions and variance change from place to place.

With `Σ(x)` the local shape and `M = (Σ(x) + Σ(y)) / 2`, the correlation is the kernel's at the
squared distance `(x - y)ᵀ M⁻¹ (x - y)`, times `|Σ(x)|^¼ |Σ(y)|^¼ / |M|^½`. That is valid for any
kernel which is valid on every number of axes (Paciorek and Schervish 2006).
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import noise
from gaussjax._src.backend.aliases import ArrayInput, DType, Points, Scalar, Sites
from gaussjax._src.backend.closure import PairFunction, in_both_precisions
from gaussjax._src.backend.precision import NARROW
from gaussjax._src.inputs import parse
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import AxisNumbers, Embedding, Kernel, Wrapper
from gaussjax._src.kernels.custom import BoundCustom, Custom, by_name
from gaussjax._src.kernels.parameters import Kind, Parameter, Traits
from gaussjax._src.kernels.stationary import Stationary, directions

_REPLACEABLE = "length_scale", "rotation", "variance"
Triangle = list[list[Any]]  # a symmetric matrix's rows up to the diagonal, as separate arrays


@dataclasses.dataclass(frozen=True)
class AtPoint:
    """A user's `local`, as a function of a point and of the parameters' values."""

    f: Callable[..., Any]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def __call__(self, point: Float[Array, " q"], numbers: Float[Array, " n"]) -> dict[str, Array]:
        found, axes = self.f(point, **by_name(numbers, self.shapes)), len(point)
        if not (isinstance(found, Mapping) and found and set(found) <= set(_REPLACEABLE)):
            given = list(found) if isinstance(found, Mapping) else type(found).__name__
            raise ValueError(f"it must return a dict with any of {_REPLACEABLE}, not {given}.")
        found = {name: jnp.asarray(value).astype(point.dtype) for name, value in found.items()}
        for parameter in (x for x in Stationary._parameters if x.name in found):
            parameter.require_axes(found[parameter.name], axes)
        if np.ndim(found.get("variance", 0)):
            raise ValueError("its variance must be a scalar.")
        return found


class Local(Custom):
    """The leaf that holds `local` and its parameters."""

    @property
    def _parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(name, Kind.REAL, is_fitted=True) for name in self._names)

    def _traced(self, axes: int, dtype: DType) -> PairFunction:
        shapes = tuple(zip(self._names, map(np.shape, self._values), strict=True))
        sizes = axes, sum(map(np.size, self._values))
        arguments = (jax.ShapeDtypeStruct((size,), dtype) for size in sizes)
        return in_both_precisions("kernel: Varying's local", AtPoint(self.f, shapes), *arguments)

    def _replaced(self, axes: int) -> list[str]:
        return list(self._traced(axes, NARROW).narrow.program.outputs)

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        pairs = zip(self._names, self._values, strict=True)
        values = tuple(
            parse.copy_in_range(x, parse.as_numbers(x, y), dtype, True) for x, y in pairs
        )
        bound = BoundLocal(self._traced(axes, dtype))
        return bound._replace(_names=self._names, _values=values, _toggled=self._toggled)

    def _features(self, points: Coordinates) -> Sites:
        dtype = points.given.dtype
        numbers = jnp.concatenate(
            [jnp.zeros(0, dtype), *(jnp.ravel(x).astype(dtype) for x in self._values)]
        )
        return jax.tree.map(
            lambda x: x.astype(dtype), jax.vmap(self.f, (0, None))(points.given, numbers)
        )

    def _traits(self) -> Traits:
        return Traits(radial=False, stationary=False, isotropic=False)


class BoundLocal(Local):
    _static = BoundCustom._static

    def __init__(self, f: PairFunction) -> None:
        self.f = f

    def _replaced(self, axes: int) -> list[str]:
        return list(getattr(self.f, "narrow", self.f).program.outputs)

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        return self


class Varying(Wrapper):
    """A field whose length scales, directions or variance change with the place.

    It follows Paciorek and Schervish (2006). `local` is evaluated once a site.

    Args:
        kernel: `Exponential`, `Matern`, `SquaredExponential` or `PoweredExponential`.
        local: `local(x, **parameters)` takes one point, of shape `(q,)`, and gives a dict with any
            of `length_scale`, `rotation` and `variance`, which replace the kernel's there. It must
            be written with `jax.numpy`.
        **parameters: Numbers or arrays, of any sign. `fit` fits them, from these values, and each
            is an attribute of the kernel.
    """

    local: Local

    def __init__(self, kernel: Kernel, local: Callable[..., Any], **parameters: ArrayInput) -> None:
        if not isinstance(kernel, Stationary) or kernel._max_axes:
            raise ValueError(
                f"kernel: Varying is valid only for a kernel that is valid on any number of axes, "
                f"and not for {kernel!r}. Give one Exponential, Matern, SquaredExponential or "
                "PoweredExponential, and add or multiply afterwards."
            )
        if not callable(local):
            raise ValueError(f"local must be a function of a point, not {type(local).__name__}.")
        self.kernel, self.local = kernel, Local(local, **parameters)

    def __getattr__(self, name: str) -> Any:
        if "local" not in vars(self) or name not in self.local._names:
            raise AttributeError(f"Varying has no attribute or parameter {name!r}.")
        return self.local._value(name)

    def _mapped(self, change: Callable[[Kernel, AxisNumbers], Kernel], axes: AxisNumbers) -> Kernel:
        kernel = change(self.kernel.fixed(*self.local._replaced(len(axes))), axes)
        return self._with_parts(kernel=kernel, local=change(self.local, axes))

    def _shapes(self, points: Coordinates) -> tuple[Float[Array, "d q q"], Float[Array, " d"]]:
        """`Σ` and the variance at each point."""
        count, dtype = points.given.shape[1], points.given.dtype

        def at(own: dict[str, Array]) -> tuple[Array, Array]:
            scales, rotation, variance = (own.get(x, self.kernel._value(x)) for x in _REPLACEABLE)
            axes = jnp.eye(count, dtype=dtype) if rotation is None else directions(rotation, count)
            axes = axes * jnp.where(scales > 0, scales, np.nan).reshape(1, -1)
            return jnp.sum(axes[:, None] * axes[None], axis=2), jnp.where(
                variance >= 0, variance, np.nan
            )

        return jax.vmap(at)(self.local._features(points))

    def _features(self, points: Coordinates) -> Sites:
        (shapes, variance), axes = self._shapes(points), tuple(points.centred.T)
        shape = [[shapes[:, i, j] for j in range(i + 1)] for i in range(len(axes))]
        sides = tuple(map(jnp.sqrt, _eliminated(shape, axes)[0]))
        return axes, shape, sides, noise.deviation_of(variance) + 0 * variance

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        middle = jax.tree.map(lambda x, y: (x + y) / 2, a[1], b[1])
        pivots, squared = _eliminated(middle, [x - y for x, y in zip(a[0], b[0], strict=True)])
        overlap = math.prod(x * y / pivot for x, y, pivot in zip(a[2], b[2], pivots, strict=True))
        assert isinstance(self.kernel, Stationary)
        return a[3] * b[3] * jnp.sqrt(overlap) * self.kernel._correlation(squared)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return self.kernel._embedding(points, fineness)

    def _traits(self) -> Traits:
        return self.local._traits()

    def __repr__(self) -> str:
        values = "".join(f", {name}={self.local._value(name)!s}" for name in self.local._names)
        return f"Varying({self.kernel!r}, local{values})"


def _eliminated(matrix: Triangle, vector: Sequence[Any]) -> tuple[list[Any], Any]:
    """The pivots of `M`, and `vᵀ M⁻¹ v`; written out, so that XLA vectorises it over pairs."""
    rows, left, pivots, squared = [list(row) for row in matrix], list(vector), [], 0
    for k in range(len(rows)):
        pivots.append(rows[k][k])
        inverse = 1 / pivots[-1]
        squared = squared + left[k] ** 2 * inverse
        for i in range(k + 1, len(rows)):
            share = rows[i][k] * inverse
            left[i] = left[i] - share * left[k]
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] - share * rows[j][k]
    return pivots, squared
