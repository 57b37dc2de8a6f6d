"""Kernels that depend on the scaled Euclidean distance alone."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import engine
from gaussjax._src.backend.aliases import ArrayInput, DType, Numbers, Points, Real, Scalar, Sites
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import has_tracer
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Embedding, Kernel
from gaussjax._src.kernels.parameters import VARIANCE, Kind, Parameter, Traits

# Up to here each axis is an array of its own, which XLA vectorises far better than a reduction.
_MAX_UNROLLED_AXES = 32
_ROUNDED_ROTATION = 1e-3  # from orthogonal, as one that is typed to three decimals is


@jax.custom_jvp
def distance(squared: Scalar) -> Scalar:
    """The square root, with slope zero and not infinity where two points coincide."""
    return jnp.sqrt(squared)


@distance.defjvp
def _distance_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = distance(*primals)
    apart = root > 0
    return root, tangents[0] * jnp.where(apart, 0.5 / jnp.where(apart, root, 1), 0)


def log_distance(squared: Scalar) -> Scalar:
    """log r. Callers set their own value at zero, where this takes `r` to be rounding.

    XLA may work a distance out twice, and find it zero only once. Both branches must then agree.
    """
    apart = 0.5 * jnp.log(jnp.where(squared > 0, squared, 1))
    return jnp.where(squared > 0, apart, math.log(jnp.finfo(apart.dtype).eps))


def power_of_distance(squared: Scalar, power: Numbers) -> Scalar:
    """`r ** power`. Only the square has derivatives at zero, and there it has its own."""
    at_zero = jnp.where(power == 2, squared, 0)
    return jnp.where(squared > 0, jnp.exp(power * log_distance(squared)), at_zero)


def with_slope(
    correlation: Callable[[Scalar], Scalar], slope: Callable[[Scalar], Scalar]
) -> Callable[[Scalar], Scalar]:
    """A function of the squared distance, whose slope at zero would be lost by way of the root."""
    function = jax.custom_jvp(correlation)
    function.defjvps(lambda along, _, squared: along * slope(squared))
    return function


class Stationary(Kernel):
    _parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("length_scale", Kind.LENGTH, is_fitted=True),
        VARIANCE,
        Parameter("rotation", Kind.ROTATION),
    )
    length_scale: Float[Numbers, "*q"]
    variance: Float[Numbers, ""]
    rotation: Numbers | None  # an angle, or a (q, q) matrix

    _max_axes: ClassVar[int | None] = None

    def __init__(
        self,
        length_scale: ArrayInput = 1.0,
        variance: Real = 1.0,
        rotation: ArrayInput | None = None,
    ) -> None:
        self._read(length_scale=length_scale, variance=variance, rotation=rotation)

    @abc.abstractmethod
    def _correlation(self, squared: Scalar) -> Scalar:
        """The correlation at a squared scaled distance."""

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        if self._max_axes is not None and axes > self._max_axes:
            raise ValueError(
                f"kernel: {type(self).__name__} is positive definite in at most {self._max_axes} "
                f"dimensions, but the points have {axes}. Use Matern or Exponential."
            )
        return super()._bound(axes, dtype)

    def _features(self, coordinates: Coordinates) -> Sites:
        points = coordinates.centred
        if self.rotation is not None:
            points = matmul(points, _readers(self.rotation, points.shape[1]))
        # XLA turns a division by a constant into this, so jit then changes no rounding.
        scaled = points * (1 / self.length_scale.reshape(1, -1))
        # A product fused into a difference is not rounded, and would part a point from itself.
        scaled += 0 * scaled
        return tuple(scaled.T) if points.shape[1] <= _MAX_UNROLLED_AXES else (scaled,)

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        first, *rest = (jnp.sum((x - y) ** 2) for x, y in zip(a, b, strict=True))
        return jnp.asarray(self.variance * self._correlation(sum(rest, first)))

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        scales = rounded_scales(self.length_scale, fineness).reshape(1, -1)
        if self.rotation is not None:
            readers = _readers(self.rotation, points.shape[1])
            # Each is rounded by less than moves the longest direction by a part of its own scale.
            reach = self._extents(points.shape[1], scales)[:, None]
            sizes = reach if self.rotation.ndim else scales.max()
            grain = (scales if self.rotation.ndim else scales.min()) / sizes / (2 * fineness)
            grain = rounded_scales(grain, 1) if self.rotation.ndim else grain
            points = matmul(points, jnp.round(readers / grain) * grain)
        return points / scales

    def _traits(self) -> Traits:
        return Traits(isotropic=np.size(self.length_scale) == 1 and np.ndim(self.rotation) < 2)  # type: ignore[arg-type]

    def _ready(self, dtype: DType) -> Kernel:
        """A rotation whose entries were rounded is read as the orthogonal one that was meant."""
        if np.ndim(self.rotation) < 2 or has_tracer(self.rotation):  # type: ignore[arg-type]
            return self
        given = np.asarray(self.rotation, np.float64)
        readers = np.linalg.inv(given).T
        is_near = np.allclose(given.T @ given, np.eye(len(given)), atol=_ROUNDED_ROTATION)
        is_sheared = ((given == 0) & (readers != 0)).any()
        return self._with("rotation", readers) if is_near and not is_sheared else self

    def _extents(self, axes: int, scales: Numbers | None = None) -> Float[Array, " q"]:
        """How far along each axis a lag of one length scale can reach."""
        scales = (self.length_scale if scales is None else scales).reshape(1, -1)
        turned: Numbers = jnp.eye(axes, dtype=scales.dtype)
        turned = turned if self.rotation is None else directions(self.rotation, axes)
        return jnp.sqrt(jnp.sum((turned * scales) ** 2, axis=1))


def rounded_scales(scales: Float[Numbers, "*q"], fineness: int) -> Float[Array, "*q"]:
    steps = jnp.round(jnp.log2(scales) * fineness) / fineness
    if fineness > 1:
        return jnp.exp2(steps)
    return engine.power_of_two(steps.astype(np.int32), steps.dtype)


def by_extent(points: Points) -> Embedding:
    """For a kernel with no scale of its own."""
    extent = jnp.abs(points).max()
    return points / jnp.where(extent > 0, extent, 1)


def _readers(rotation: Numbers, count: int) -> Float[Numbers, "q q"]:
    """Its columns give a point's coordinates along the directions."""
    return jnp.linalg.inv(rotation).T if rotation.ndim else directions(rotation, count)


def directions(rotation: Numbers, count: int) -> Float[Numbers, "q q"]:
    """The principal axes, as columns."""
    if rotation.ndim:
        return rotation
    cos, sin = jnp.cos(rotation), jnp.sin(rotation)
    plane = jnp.array([[cos, -sin], [sin, cos]])
    return jnp.eye(count, dtype=cos.dtype).at[:2, :2].set(plane)


class Exponential(Stationary):
    """`variance * exp(-r)`, with `r` the distance in length scales.

    Args:
        length_scale: A positive scalar, or one for each axis.
        variance: The covariance at distance zero.
        rotation: Where the length scales point. An angle in radians turns the first axis towards
            the second. Any invertible `(q, q)` matrix has the directions as its columns, and each
            length scale counts in its column's length. A shear in time is a field that drifts.
    """

    def _correlation(self, squared: Scalar) -> Scalar:
        return jnp.exp(-distance(squared))


class SquaredExponential(Stationary):
    """`variance * exp(-r² / 2)`. The arguments are those of `Exponential`."""

    def _correlation(self, squared: Scalar) -> Scalar:
        return jnp.exp(-0.5 * squared)


class PoweredExponential(Stationary):
    """`variance * exp(-r ** power)`, for `0 < power <= 2`. The rest is as for `Exponential`."""

    _parameters = (
        Parameter("power", Kind.SHAPE, limits=(0, 2), advice="No other gives a valid covariance."),
        *Stationary._parameters,
    )
    power: Float[Numbers, ""]

    def __init__(
        self,
        power: Real,
        length_scale: ArrayInput = 1.0,
        variance: Real = 1.0,
        rotation: ArrayInput | None = None,
    ) -> None:
        super().__init__(length_scale, variance, rotation)
        self._read(power=power)

    def _correlation(self, squared: Scalar) -> Scalar:
        return jnp.exp(-power_of_distance(squared, self.power))


class Spherical(Stationary):
    """`variance * (1 - 1.5 r + 0.5 r³)`, and zero past `r = 1`; up to three dimensions.

    The arguments are those of `Exponential`.
    """

    _max_axes = 3
    _is_compact = True

    def _correlation(self, squared: Scalar) -> Scalar:
        r = jnp.minimum(distance(squared), 1)
        return (1 - r) ** 2 * (1 + 0.5 * r)


class Wendland(Stationary):
    """`variance * (1 - r)⁴ (1 + 4 r)`, and zero past `r = 1`; up to three dimensions.

    This is Wendland's twice differentiable function. The arguments are those of `Exponential`.
    """

    _max_axes = 3
    _is_compact = True

    def _correlation(self, squared: Scalar) -> Scalar:
        return with_slope(_wendland, lambda s: -10 * (1 - jnp.minimum(distance(s), 1)) ** 3)(
            squared
        )


def _wendland(squared: Scalar) -> Scalar:
    r = jnp.minimum(distance(squared), 1)
    return (1 - r) ** 4 * (1 + 4 * r)
