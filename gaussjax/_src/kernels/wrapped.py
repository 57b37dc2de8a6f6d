"""A stationary kernel in a periodic box: `Σ k(h + n P)` over whole `n`, with `k`'s variance."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from gaussjax._src.backend import primitives
from gaussjax._src.backend.aliases import ArrayInput, DType, Points, Scalar, Sites
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import batch_maximum, has_tracer, without_gradient
from gaussjax._src.inputs import parse
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import AxisNumbers, Embedding, Kernel, Product, Wrapper, at_lag
from gaussjax._src.kernels.nugget import Nugget
from gaussjax._src.kernels.parameters import Traits
from gaussjax._src.kernels.stationary import Stationary

_RADII = 2.0 ** (np.arange(-8, 160) / 8)  # in length scales, at which a kernel's reach is read
# By a number's bytes, the correlation at which the sum ends. A factor's ridge hides what is left.
_TAILS = {4: 1e-7, 8: 1e-13}
_MOST_IMAGES = 2**24  # one covariance would take a twentieth of a second
# The far images sum to a smooth function, which each Chebyshev node gives 5.8 times more closely.
_NODES, _LATTICE_TAIL = 12, 1e-10
_AT_ONCE = 8  # images in a turn of the loop, whose carry would else be most of the work


class Wrapped(Wrapper):
    _static = (*Kernel._static, "periods")

    periods: tuple[float, ...]

    def __init__(self, kernel: Kernel, period: ArrayInput) -> None:
        if has_tracer(period):
            raise ValueError("period is traced. It sets the box, so give it as plain numbers.")
        periods = parse.positive("period", parse.as_numbers("period", period, infinite=True))
        if periods.ndim > 1:
            raise ValueError(f"period has shape {periods.shape}. Give a scalar, or one an axis.")
        terms = (term._factors(tuple(range(64))) for term in kernel._terms())
        if not kernel._traits().stationary or any(
            isinstance(x, Wrapper) for y in terms for x, _ in y
        ):
            raise ValueError(
                f"kernel: only a stationary kernel can be wrapped, once, and {kernel!r} is not "
                "one. Wrap its stationary factors, and then multiply."
            )
        self.kernel, self.periods = kernel, tuple(map(float, np.ravel(periods)))

    def _mapped(self, change: Callable[[Kernel, AxisNumbers], Kernel], axes: AxisNumbers) -> Kernel:
        if len(self.periods) not in (1, len(axes)):
            raise ValueError(
                f"period has {len(self.periods)} values, but the points have {len(axes)} axes. "
                "Give a scalar, or one an axis, with inf for any that does not wrap."
            )
        periods, kernel = (
            self.periods * (len(axes) // len(self.periods)),
            self.kernel._mapped(change, axes),
        )
        for term in kernel._terms():
            falling = (
                own for x, own in term._leaves(len(axes)) if isinstance(x, Stationary | Nugget)
            )
            if flat := set(np.flatnonzero(np.isfinite(periods)).tolist()).difference(*falling):
                raise ValueError(
                    f"kernel: {term!r} does not die away along axis {min(flat)}, so its sum over "
                    "the periods has no end. Wrap the other terms, or give it a period of inf."
                )
            _require_near(term, periods)
        return self._with_parts(kernel=kernel, periods=periods)

    def _shells(self, tail: float, dtype: DType) -> Int[Array, " q"]:
        """Along each axis, how many images on either side of the nearest are over `tail`."""
        count, reach = len(self.periods), jnp.zeros(len(self.periods), dtype)
        radii = jnp.asarray(_RADII, dtype)
        for term in without_gradient(self.kernel)._terms():
            own = jnp.full(count, np.inf, dtype)
            for leaf, axes in term._leaves(count):
                if isinstance(leaf, Stationary):
                    last = jnp.sum(jax.vmap(leaf._correlation)(radii**2) > tail)
                    radius = radii.at[last].get(mode="fill", fill_value=np.inf)
                    own = own.at[np.array(axes)].min(radius * leaf._extents(len(axes)))
                elif isinstance(leaf, Nugget):
                    own = own.at[np.array(axes)].set(0)
            reach = jnp.maximum(reach, own)
        periods = np.array(self.periods, dtype)
        shells = jnp.where(np.isfinite(periods), jnp.ceil(reach / periods - 0.5), 0)
        return jnp.clip(jnp.nan_to_num(shells), 0, _MOST_IMAGES).astype(np.int32)

    def _shifts(self, dtype: DType) -> Float[np.ndarray, " q"]:
        return np.nan_to_num(np.array(self.periods, dtype), posinf=0)

    def _features(self, points: Coordinates) -> Sites:
        return tuple(points.centred.T)

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        lag = jnp.stack(a) - jnp.stack(b)
        lag -= self._shifts(lag.dtype) * jnp.round(lag / np.array(self.periods, lag.dtype))
        shells, zero = (
            self._shells(_TAILS[lag.dtype.itemsize], lag.dtype),
            jnp.zeros(len(a), lag.dtype),
        )
        found, at_zero = (self._images(x, -shells, 2 * shells + 1) for x in (lag, zero))
        return found * self._gain(at_zero)

    def _gain(self, at_zero: Scalar) -> Scalar:
        variance = at_lag(self.kernel, jnp.zeros(len(self.periods), at_zero.dtype))
        return variance / jnp.where(at_zero == 0, 1, at_zero)

    def _images(
        self, lag: Float[Array, " q"], first: Array, sides: Array, skips_near: bool = False
    ) -> Scalar:
        """The sum over a box of images. The near ones are 0 and -1 along each axis."""
        leaves, shape = jax.tree.flatten(self.kernel)
        shifts = self._shifts(lag.dtype)

        def term(turn: Array, box: tuple[Array, Array], lag: Array, *leaves: Array) -> Scalar:
            def one(number: Array) -> Scalar:
                places = []
                for side in box[1]:
                    number, place = jax.lax.div(number, side), jax.lax.rem(number, side)
                    places.append(place)
                image = box[0] + jnp.stack(places)
                is_out = (number > 0) | (skips_near & ((image == 0) | (image == -1)).all())
                moved = lag + image.astype(lag.dtype) * shifts
                return jnp.where(is_out, 0, at_lag(jax.tree.unflatten(shape, leaves), moved))

            return functools.reduce(jnp.add, (one(turn * _AT_ONCE + x) for x in range(_AT_ONCE)))

        def whole(box: Any, lag: Array, *leaves: Array) -> Scalar:
            def add(turn: Array, total: Scalar) -> Scalar:
                return total + term(turn, box[:2], lag, *leaves)

            return primitives.fori_loop(np.int32(0), box[2], add, jnp.zeros((), lag.dtype))

        count = jnp.prod(sides.astype(lag.dtype))
        turns = jnp.ceil(jnp.minimum(count, _MOST_IMAGES) / _AT_ONCE).astype(np.int32)
        total = primitives.by_jacobian(whole, (first, sides, batch_maximum(turns)), lag, *leaves)
        return total * jnp.where(count > _MOST_IMAGES, np.nan, 1).astype(lag.dtype)

    def _on_torus(self, shape: tuple[int, ...], dtype: DType) -> Float[Array, "*shape"] | None:
        """At every lag of a lattice that fills the periods, by a few images whatever the range."""
        count, periods = len(shape), np.array(self.periods, dtype)
        if count > 3 or any(leaf._is_compact for leaf, _ in self._leaves(count)):  # it has kinks
            return None

        def at_nodes(function: Callable[[Array], Array], shares: Sequence[np.ndarray]) -> Array:
            axes = (
                jnp.asarray(x * period, dtype) for x, period in zip(shares, periods, strict=True)
            )
            lags = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1)
            return jax.vmap(function)(lags.reshape(-1, count)).reshape(lags.shape[:-1])

        def near(lag: Array) -> Scalar:
            corners = itertools.product(*((0, period) for period in periods))
            return sum(at_lag(self.kernel, lag - np.array(x, dtype)) for x in corners)  # type: ignore[return-value]

        shells, nodes = self._shells(_LATTICE_TAIL, dtype), chebyshev.chebpts1(_NODES)
        far = at_nodes(
            lambda lag: self._images(lag, -shells - 1, 2 * shells + 2, True),
            [(nodes + 1) / 2] * count,
        )
        shares = [np.arange(side) / side for side in shape]
        for own in shares:
            spreading = chebyshev.chebvander(2 * own - 1, _NODES - 1) @ np.linalg.inv(
                chebyshev.chebvander(nodes, _NODES - 1)
            )
            far = matmul(far.reshape(_NODES, -1).T, jnp.asarray(spreading.T, dtype))
        table = at_nodes(near, shares) + far.reshape(shape)
        return table * self._gain(table.ravel()[0])

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        """Each axis that wraps is wound round a circle."""
        units = self.kernel._embedding(jnp.eye(points.shape[1], dtype=points.dtype), fineness)
        columns = []
        for axis, unit, period in zip(
            points.T, jnp.linalg.norm(units, axis=1), self.periods, strict=True
        ):
            radius = period / (2 * math.pi)
            wound = (radius * wave(axis / radius) for wave in (jnp.cos, jnp.sin))
            columns += [unit * x for x in (wound if period < math.inf else [axis])]
        return jnp.stack(columns, axis=1)

    def _traits(self) -> Traits:
        return Traits(radial=False, isotropic=False)

    def __repr__(self) -> str:
        periods = self.periods[0] if len(set(self.periods)) == 1 else list(self.periods)
        inner = f"({self.kernel!r})" if isinstance(self.kernel, Product) else repr(self.kernel)
        return f"{inner}.wrapped({periods})"


def _require_near(term: Kernel, periods: tuple[float, ...]) -> None:
    """Roughly, and with nothing compiled. Past the limit the covariances would be NaN."""
    reach = np.full(len(periods), np.inf)
    for leaf, axes in term._leaves(len(periods)):
        if isinstance(leaf, Nugget) or has_tracer(leaf):
            reach[list(axes)] = 0
        elif isinstance(leaf, Stationary) and np.size(leaf.length_scale) in (1, len(axes)):
            power = min(float(getattr(leaf, "power", 1)), 2 * float(getattr(leaf, "nu", 1)) + 0.5)
            radius = 1 if leaf._is_compact else 33 ** (1 / power)
            scales = np.asarray(leaf.length_scale)
            scales = scales if leaf.rotation is None else scales.max()
            reach[list(axes)] = np.minimum(reach[list(axes)], radius * scales)
        elif isinstance(leaf, Stationary):  # its scales are refused as it is bound
            return
    is_wrapped = np.isfinite(periods)
    if (
        images := np.prod(2 * reach[is_wrapped] / np.array(periods)[is_wrapped] + 2)
    ) > _MOST_IMAGES:
        raise ValueError(
            f"kernel: its range is so long beside the period that a covariance would sum "
            f"{images:.0e} images. Shorten its length scale, or use Periodic."
        )
