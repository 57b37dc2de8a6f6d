"""Laying a stationary kernel on a torus round a box of nodes, and which tori are worth a try."""

import enum
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import engine, precision, primitives
from gaussjax._src.backend.aliases import Numbers, Scalar, Sites
from gaussjax._src.backend.pytree import record, static, take
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.inputs.lattice import strides
from gaussjax._src.kernels.base import Constant, Kernel
from gaussjax._src.kernels.wrapped import Wrapped

Shape = tuple[int, ...]
Lags = Numbers  # of shape (n, q), in steps

# Lags at which a kernel's reach is read: 16 an octave, so that it is known to 4 %.
_PROBES = np.ceil(2.0 ** (np.arange(31 * 16) / 16))
# How far a cut-off kernel runs on past the box's diameter. A half gives the paper's kernel an error
# of 4e-3 in the plane, and one makes it exact (Stein 2002).
_OVERHANGS = (0.25, 0.5, 1.0, 2.0)
_TAILS = (1, 1 / 16, 1 / 256, 1 / 4096)  # of the first. Each adds 40 % to an exponential's padding
_STRETCHES = (2, 3)  # of the box, for the nearest image; more is what the other wraps give


class Wrap(enum.IntEnum):
    """Checkpoints rely on these numbers."""

    # The sum over a lag's images. Its spectrum is not negative, and its error is the kernel's tail.
    IMAGES = 0
    # The same, once the kernel less a constant is made to fall to zero along a parabola beyond the
    # box's diameter (Stein 2002; Gneiting et al. 2006). It suits rough kernels of long range.
    CUT_OFF = 1
    # The kernel at the shortest image: exact within half the torus, if its spectrum allows.
    NEAREST = 2


class Torus(NamedTuple):
    shape: Shape
    wrap: Wrap


@record
class LagKernel:
    """A stationary kernel, by lags that are counted in the steps of a lattice."""

    kernel: Kernel
    steps: Float[Array, " q"]
    periods: Shape = static(default=())  # in steps, if it repeats along any axis; and else 0

    def cycles(self) -> Int[np.ndarray, " q"]:
        return np.array(self.periods or (0,) * len(self.steps))

    def on_torus(self, shape: Shape) -> Float[Array, "*shape"] | None:
        """At every lag, if the torus is its own periodic box and it has a quick way."""
        every, table = tuple(range(len(shape))), jnp.ones(shape, self.steps.dtype)
        for factor, axes in self.kernel._factors(every):
            if isinstance(factor, Constant):
                table *= factor.variance
            elif (
                shape != self.periods
                or axes != every
                or not isinstance(factor, Wrapped)
                or (own := factor._on_torus(shape, self.steps.dtype)) is None
            ):
                return None
            else:
                table *= own
        return table

    def features(self, points: Float[Array, "n q"]) -> Sites:
        return self.kernel._features(Coordinates(points, points))

    def _of_lags(self, lags: Lags) -> tuple[Sites, Sites]:
        points = jnp.asarray(lags).astype(self.steps.dtype) * self.steps[None]
        return self.features(points), take(self.features(0 * self.steps[None]), 0)

    def __call__(self, lags: Lags) -> Float[Array, " n"]:
        pair = jax.vmap(self.kernel._pair, (0, None), axis_size=len(lags))
        return pair(*self._of_lags(lags)).astype(self.steps.dtype)

    def variance(self) -> Scalar:
        return self(np.zeros((1, len(self.steps))))[0]

    def scaled(self, lags: Lags) -> Float[Array, "n p"]:
        """The lags in length scales, along the kernel's own axes."""
        gaps = jax.tree.map(lambda own, zero: own - zero[None], *self._of_lags(lags))
        return jnp.hstack([gap.reshape(len(lags), -1) for gap in jax.tree.leaves(gaps)])

    def metric(self) -> Float[Array, "q q"]:
        """`G`, where a short lag `h` is `√(hᵀ G h)` length scales long. Idle axes get 1."""
        units = self.scaled(np.eye(len(self.steps)))
        metric = jnp.sum(units[:, None] * units[None], axis=2)
        return metric + jnp.diag(jnp.where(jnp.diagonal(metric) > 0, 0, 1).astype(metric.dtype))


def nodes_at(numbers: Int[Array, " n"], shape: Shape) -> Int[Array, "n q"]:
    pairs = np.array([strides(shape), shape], np.int32).T
    return jnp.stack([jax.lax.rem(jax.lax.div(numbers, step), size) for step, size in pairs], 1)


def _corners(extents: Shape) -> Int[np.ndarray, "corners q"]:
    return np.array(list(itertools.product(*({0, extent} for extent in extents))), np.int32)


def _diagonal(kernel: LagKernel, box: Shape) -> tuple[Float[Array, " q"], Scalar]:
    """The box's longest lag, and its length in length scales."""
    sides = tuple(size - 1 for size in box)
    lags = jnp.asarray(2 * _corners(sides) - sides, kernel.steps.dtype)
    squares = jnp.sum(kernel.scaled(lags) ** 2, axis=1)
    return lags[squares.argmax()], jnp.sqrt(jnp.maximum(squares.max(), 1e-30))


def _extents(kernel: LagKernel) -> Float[Array, "q q"]:
    """For each axis, the lag of one length scale that reaches furthest along it."""
    metric = kernel.metric()
    unit = jax.lax.rsqrt(jnp.diagonal(metric))
    rounding = 8 * jnp.finfo(unit.dtype).eps * jnp.eye(len(unit), dtype=unit.dtype)
    inverse = jnp.linalg.inv(metric * unit[:, None] * unit[None] + rounding)
    return inverse * unit[None] * jax.lax.rsqrt(jnp.diagonal(inverse))[:, None]


def _cut_off(kernel: LagKernel, box: Shape, shape: Shape) -> tuple[Callable[[Lags], Array], Scalar]:
    """The part that falls to zero within the padding, and the constant that is left."""
    longest, diameter = _diagonal(kernel, box)
    one = jnp.ones_like(diameter)
    value, slope = jax.jvp(lambda share: kernel(share * longest[None])[0], (one,), (one,))
    slope = jnp.maximum(-slope, 0)
    padding = np.where(np.array(box) > 1, np.subtract(shape, box) + 1, 2**31).astype(one.dtype)
    overhang = jnp.min(padding / jnp.diagonal(_extents(kernel))) / diameter - 1
    # Any longer, and the constant would be negative.
    most = 2 * value / jnp.where(slope > 0, slope, 1)
    overhang = jnp.maximum(jnp.where(slope > 0, jnp.minimum(overhang, most), overhang), 1e-3)
    constant = value - slope * overhang / 2

    def falling(lags: Lags) -> Array:
        squares = jnp.sum(kernel.scaled(lags) ** 2, axis=1) / diameter**2
        left = jnp.maximum(1 + overhang - jnp.sqrt(jnp.maximum(squares, 1)), 0)
        return jnp.where(squares <= 1, kernel(lags) - constant, slope / (2 * overhang) * left**2)

    return falling, constant


def wrapped(kernel: LagKernel, box: Shape, torus: Torus) -> Float[Array, "*torus"]:
    """The covariance of the torus's first node with each, a cache's worth at a time."""
    shape, total = torus.shape, math.prod(torus.shape)
    sizes = np.array([shape], np.int32)
    if (table := kernel.on_torus(shape)) is not None:
        return table
    images = _corners(tuple(np.where((sizes[0] > 1) & (kernel.cycles() == 0), shape, 0).tolist()))
    term: Callable[[Lags], Array] = kernel
    constant = jnp.zeros((), kernel.steps.dtype)
    if torus.wrap is Wrap.CUT_OFF:
        term, constant = _cut_off(kernel, box, shape)
    most = min(total, engine.tile_entries() // 16)
    size = next(size for size in range(most, 0, -1) if total % size == 0)

    @jax.checkpoint
    def values_from(start: Array) -> Array:
        lags = nodes_at(start + jnp.arange(size, dtype=np.int32), shape)
        if torus.wrap is Wrap.NEAREST:
            return kernel(jnp.where(lags > sizes // 2, lags - sizes, lags))

        def add(values: Array, image: Array) -> tuple[Array, None]:
            return values + term(lags - image[None]), None

        return primitives.scan(add, jnp.full(size, constant), jnp.asarray(images))[0]

    return jax.lax.map(values_from, jnp.arange(0, total, size, dtype=np.int32)).reshape(shape)


@engine.quick_jit(1)
def _surveyed(kernel: LagKernel, box: Shape) -> tuple[Float[Array, "q probes"], Array]:
    """The largest correlation at each probe along each axis; and the diameter's extent there."""
    count, extents = len(box), _extents(kernel)
    along = jnp.diagonal(extents)
    directions = jnp.stack([jnp.eye(count, dtype=along.dtype), extents / along[:, None]])
    lags = directions[:, :, None] * _PROBES.astype(along.dtype)[None, None, :, None]
    found = jnp.abs(kernel(lags.reshape(-1, count))).reshape(2, count, -1).max(0)
    return found / kernel.variance(), along * _diagonal(kernel, box)[1]


def _fast(box: Shape, sides: Float[np.ndarray, " q"]) -> Shape:
    """The least sizes with no prime factor over 5, which an FFT is quickest at."""
    sides = np.ceil(np.clip(np.nan_to_num(sides, nan=np.inf), box, 2**40)).astype(int)
    pairs = zip(box, sides.tolist(), strict=True)
    return tuple(scipy.fft.next_fast_len(side, real=True) if own > 1 else 1 for own, side in pairs)


def _closed(shape: Shape, kernel: LagKernel) -> Shape:
    """With the kernel's own period along any axis that has one."""
    return tuple(np.where(kernel.cycles() > 0, kernel.cycles(), shape).tolist())


def stretched(kernel: LagKernel, box: Shape, stretch: float) -> Shape:
    return _closed(_fast(box, stretch * np.array(box)), kernel)


def own_torus(kernel: LagKernel, box: Shape) -> Torus | None:
    """On which the kernel is exact, if it repeats along every axis."""
    is_closed = ((kernel.cycles() > 0) | (np.array(box) == 1)).all()
    return Torus(_closed(box, kernel), Wrap.NEAREST) if is_closed else None


def _reaches(kernel: LagKernel, box: Shape, tails: Sequence[float]) -> tuple[list[Any], Any]:
    """For each tail, the lags beyond which the correlation is under it; and the diameters."""
    correlations, diameters = jax.device_get(_surveyed(kernel, box))
    beyond = np.maximum.accumulate(correlations[:, ::-1], axis=1)[:, ::-1]
    return [np.append(_PROBES, np.inf)[np.sum(beyond > x, axis=1)] for x in tails], diameters


def exact_torus(kernel: LagKernel, box: Shape) -> Torus:
    """On which the box's covariances are the kernel's own, though it may have no root."""
    (reach,), _ = _reaches(kernel, box, [precision.eps(kernel.steps.dtype)])
    return Torus(_fast(box, np.array(box) - 1 + np.minimum(reach, box)), Wrap.NEAREST)


def tori_to_try(kernel: LagKernel, box: Shape, tail: float) -> list[Torus]:
    """The smallest first. Padding ends at first where the correlation is under `tail`."""
    reaches, diameters = _reaches(kernel, box, [tail * share for share in _TAILS])
    sides = np.array(box) - 1
    found = [Torus(_fast(box, sides + reach), Wrap.IMAGES) for reach in reaches]
    found += [Torus(_fast(box, sides * times), Wrap.NEAREST) for times in _STRETCHES]
    found += [
        Torus(_fast(box, sides + (1 + overhang) * diameters), Wrap.CUT_OFF)
        for overhang in _OVERHANGS * (not kernel.periods)
    ]
    found = [Torus(_closed(shape, kernel), wrap) for shape, wrap in found]
    return sorted(set(found), key=lambda torus: (math.prod(torus.shape), torus.wrap, torus.shape))
