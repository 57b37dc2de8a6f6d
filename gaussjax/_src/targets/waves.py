"""Draws of a stationary prior as sums of waves, which have a value and a slope at any point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

from gaussjax._src.backend import engine, noise, pieces
from gaussjax._src.backend.aliases import DType, Points, Seed
from gaussjax._src.backend.precision import NARROW
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import record, take
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Constant, Kernel, Product
from gaussjax._src.kernels.derivatives import Derivatives, Order, order_axis
from gaussjax._src.kernels.nugget import Nugget
from gaussjax._src.kernels.periodic import Periodic
from gaussjax._src.kernels.spectra import frequencies_of
from gaussjax._src.kernels.stationary import Stationary

# cos 2πt for |t| ≤ 1/2, in powers of t², to the rounding of so many bytes. XLA's own is slow.
_COSINE = {
    size: Chebyshev.interpolate(lambda x: np.cos(2 * np.pi * np.sqrt(x)), degree, [0, 0.25])
    .convert(kind=Polynomial)
    .coef.tolist()
    for size, degree in ((4, 6), (8, 10))
}
_UNROLLED_AXES = 4  # with more, a product is quicker than a sum over the axes


def _cosine(turns: Array, dtype: DType) -> Array:
    """The whole turns are dropped first, so that a narrower `dtype` costs a far point nothing."""
    squares, found = ((turns - jnp.rint(turns)) ** 2).astype(dtype), jnp.zeros((), dtype)
    for coefficient in reversed(_COSINE[np.dtype(dtype).itemsize]):
        found = found * squares + coefficient
    return found


@record
class Waves:
    """`Σ amplitude cos 2π(frequency · x + phase)`. Given its frequencies, each draw is Gaussian."""

    frequencies: Float[Array, "k f q"]  # in turns
    phases: Float[Array, "k f"]
    amplitudes: Float[Array, "k f"]

    def at(self, places: Coordinates, dtype: DType, order: int | None) -> Float[Array, "k m"]:
        """With the sums in `dtype`, in bounded memory. A last column, `order`, may mark slopes."""
        (draws, count), room = self.phases.shape, engine.tile_entries() // 4
        width = engine.even_share(len(places.given), max(1, room // count))

        def strip(some: Coordinates) -> Float[Array, "m k"]:
            def work(own: Waves) -> Array:
                if order is None:
                    return own._tile(some.centred, dtype)
                flags = Order(order)._features(take(some, np.s_[:, order:]))
                value, slope = jax.jvp(
                    lambda x: own._tile(x, dtype), (some.centred,), (jnp.roll(flags, -1, 1),)
                )
                return flags[None, :, 0].astype(dtype) * value + slope

            return pieces.in_a_loop(jax.checkpoint(work), self, room // (count * width)).T

        if not draws:
            return jnp.zeros((0, len(places.given)), dtype)
        return pieces.in_a_loop(jax.checkpoint(strip), places, width).T

    def _tile(self, points: Points, dtype: DType) -> Float[Array, "k m"]:
        frequencies, turns = (
            self.frequencies.astype(points.dtype),
            self.phases[..., None].astype(points.dtype),
        )
        if points.shape[1] > _UNROLLED_AXES:
            products = matmul(frequencies.reshape(-1, points.shape[1]), points.T)
            turns += products.reshape(*self.phases.shape, -1)
        else:
            for axis, along in enumerate(points.T):
                turns += frequencies[..., axis, None] * along[None, None]
        return matmul(self.amplitudes[:, None].astype(dtype), _cosine(turns, dtype))[:, 0]


def field_terms(term: Kernel, axes: int) -> list[Kernel]:
    """Those of the field itself, if the term is a multiple of `Derivatives` on all the axes."""
    every = tuple(range(axes))
    factors = sorted(term._factors(every), key=lambda pair: isinstance(pair[0], Constant))
    (first, own), rest = factors[0], [factor for factor, _ in factors[1:]]
    if not (
        isinstance(first, Derivatives)
        and own == every
        and all(isinstance(x, Constant) for x in rest)
    ):
        return [term]
    return functools.reduce(Product, rest, first.kernel.on(*every[:-1]))._terms()


def smooth_and_white(kernel: Kernel, axes: int) -> tuple[list[Kernel], list[Kernel]]:
    """Its terms that are sums of waves, and those that a `Nugget` makes noise of."""
    smooth, white = list[Kernel](), list[Kernel]()
    for term in kernel._terms():
        factors = [
            x for own in field_terms(term, axes) for x, _ in own._factors(tuple(range(axes)))
        ]
        others = [x for x in factors if not isinstance(x, Stationary | Periodic | Constant)]
        if any(isinstance(x, Nugget) for x in others):
            white.append(term)
        elif others:
            raise ValueError(
                f"target: its kernel has {others[0]!r}, which is no sum of waves. Functions need "
                "the stationary built-in kernels, or their sums and products. Use sample for it."
            )
        elif order_axis(term, axes) != order_axis(kernel, axes):
            raise ValueError(
                f"target: its term {term!r} must be inside Derivatives, for functions."
            )
        else:
            smooth.append(term)
    return smooth or [Constant(0.0)._bind(axes, NARROW)], white


@engine.quick_jit(4, 5, 6)
def draw_waves(
    terms: list[Kernel],
    spectra: list[list[Any]],
    points: Points,
    seed: Seed,
    draws: int,
    count: int,
    dtype: DType,
) -> Waves:
    """So many for each term. Their frequencies reach beyond the spacing of `points`."""
    parts = [
        frequencies_of(term, own, points, noise.derive(seed, 0, number), draws, count)
        for number, (term, own) in enumerate(zip(terms, spectra, strict=True))
    ]
    frequencies, variances = (jnp.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    numbers = noise.counters(0, variances.shape[1])[None], noise.counters(0, draws)[:, None]
    sizes = jnp.hypot(*noise.normal_pair(noise.derive(seed, 1), *numbers, dtype))
    phases = noise.uniform(noise.derive(seed, 2), *numbers, dtype)
    amplitudes = sizes * noise.deviation_of(variances).astype(dtype)
    return Waves((frequencies / (2 * np.pi)).astype(dtype), phases, amplitudes)
