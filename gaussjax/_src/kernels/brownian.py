"""Brownian motion, ordinary and fractional (Mandelbrot and Van Ness, 1968)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from gaussjax._src.backend.aliases import Numbers, Points, Real, Scalar, Sites
from gaussjax._src.backend.pytree import has_tracer
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Embedding, Kernel
from gaussjax._src.kernels.parameters import VARIANCE, Kind, Parameter, Traits
from gaussjax._src.kernels.stationary import by_extent, distance, power_of_distance

_HURST = Parameter("hurst", Kind.SHAPE, limits=(0, 1), advice="At 1/2 it is ordinary motion.")


class Brownian(Kernel):
    """`variance * (‖x‖^2H + ‖y‖^2H - ‖x - y‖^2H) / 2`: a path, or a surface, that is 0 at 0.

    Args:
        hurst: `H`, above 0 and at most 1. At 1/2 the increments are independent; below it the path
            is rougher, and above it smoother.
        variance: The variance of an increment over a unit distance.
    """

    _parameters = (_HURST, VARIANCE)
    # None for 1/2, where a root is quicker and closer than a power. A leaf that the root ignored
    # would have a false slope of zero.
    _hurst: Float[Numbers, ""] | None
    variance: Float[Numbers, ""]

    def __init__(self, hurst: Real = 0.5, variance: Real = 1) -> None:
        self._read(variance=variance)
        given = _HURST.read(hurst)
        self._hurst = given if has_tracer(given) or given != 0.5 else None

    @property
    def hurst(self) -> Real:
        return 0.5 if self._hurst is None else self._hurst

    def _with(self, name: str, value: Any) -> Kernel:
        return super()._with("_hurst" if name == "hurst" else name, value)

    def _power(self, squared: Scalar) -> Scalar:
        if self._hurst is None:
            return distance(squared)
        return power_of_distance(squared, 2 * self._hurst)

    def _features(self, points: Coordinates) -> Sites:
        axes = tuple(points.given.T)
        return axes, self._power(jnp.sum(points.given**2, axis=1))

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        first, *rest = ((x - y) ** 2 for x, y in zip(a[0], b[0], strict=True))
        twice = a[1] + b[1] - self._power(sum(rest, first))
        if self._hurst is not None:
            twice = _without_cancelling(twice, a, b, self._hurst)
        value = twice * (self.variance / 2)
        # The origin is fixed, and rounding must not say otherwise.
        return jnp.where((a[1] == 0) | (b[1] == 0), value - jax.lax.stop_gradient(value), value)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return by_extent(points)

    def _traits(self) -> Traits:
        return Traits(radial=False, stationary=False)


def _without_cancelling(twice: Scalar, a: Sites, b: Sites, hurst: Real) -> Scalar:
    """By a series where one point is far nearer to the origin, and the other two powers cancel."""
    own, other, shared = (
        sum(x * y for x, y in zip(one[0], two[0], strict=True))
        for one, two in ((a, a), (b, b), (a, b))
    )
    near, far = jnp.minimum(own, other), jnp.maximum(own, other)
    is_lopsided = near < far * (jnp.finfo(twice.dtype).eps ** 0.5 / 4)  # the next term is rounding
    step = (near - 2 * shared) / jnp.where(far > 0, far, 1)
    rise = hurst * step * (1 + (hurst - 1) / 2 * step * (1 + (hurst - 2) / 3 * step))
    series = jnp.minimum(a[1], b[1]) - jnp.maximum(a[1], b[1]) * rise
    return jnp.where(is_lopsided, series, twice)
