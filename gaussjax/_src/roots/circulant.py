"""The root of a stationary kernel on a lattice (Wood and Chan 1994; Dietrich and Newsam 1997).

On a torus the covariance is circulant, so its root is `H diag(√(λ / N))`, with `λ` the spectrum and
`H` the Hartley transform: the real part of the FFT less its imaginary part. The lattice is a corner
of the torus. Any negative `λ` are set to zero; an inverse FFT then gives the draws' covariance at
every lag, and so the exact error. `torus.py` says how the kernel is laid on the torus.
"""

import functools
import itertools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import engine, fourier, noise, primitives
from gaussjax._src.backend.aliases import Columns, DType, Numbers, Real, Scalar, Vector
from gaussjax._src.backend.pytree import padded, record, static, without_gradient
from gaussjax._src.roots.base import TriangularRoot
from gaussjax._src.roots.torus import LagKernel, Shape, Torus, Wrap, nodes_at, wrapped


@record
class CirculantRoot(TriangularRoot):
    """A box may be longer than a periodic torus. One that is the whole torus can be whitened."""

    amplitude: Float[Array, "*torus"]
    box: Shape = static()

    @property
    def dim(self) -> int:
        return math.prod(self.box)

    @property
    def width(self) -> int:
        return self.amplitude.size

    @property
    def deviation(self) -> Vector:  # type: ignore[override]
        return jnp.full(self.dim, jnp.linalg.norm(self.amplitude.ravel()))

    def colour(self, normals: Float[Array, "width k"]) -> Columns:
        fields = normals.T.reshape(-1, *self.amplitude.shape)
        inside = tuple(map(min, self.box, self.amplitude.shape))
        fields = _hartley(fields * self.amplitude[None], inside)
        if inside != self.box:
            fields = jnp.pad(
                fields, [(0, 0), *((0, x) for x in np.subtract(self.box, inside))], "wrap"
            )
        return fields.reshape(len(fields), -1).T

    def colour_transposed(self, vectors: Columns) -> Float[Array, "width k"]:
        torus = self.amplitude.shape
        laps = [(-(-own // side), side) for own, side in zip(self.box, torus, strict=True)]
        fields = vectors.T.reshape(-1, *self.box)
        fields = padded(jnp.asarray(fields), len(fields), *map(math.prod, laps))
        fields = fields.reshape(-1, *np.ravel(laps)).sum(tuple(range(1, 2 * len(torus), 2)))
        return (_hartley(fields, torus) * self.amplitude[None]).reshape(len(fields), -1).T

    def whiten(self, vectors: Columns) -> Columns:
        sizes = jnp.where(self.amplitude > 0, self.amplitude * self.width, np.inf)
        fields = _hartley(vectors.T.reshape(-1, *self.box), self.box) / sizes[None]
        return fields.reshape(len(fields), -1).T

    def pivots(self) -> Vector:
        return self.amplitude.ravel() * self.width**0.5 / self.deviation

    @property
    def fits_its_torus(self) -> bool:
        return all(map(operator.le, self.box, self.amplitude.shape))

    def with_nugget(self, nugget: Scalar) -> "CirculantRoot":
        """Of independent noise at each node of the torus."""
        squares = self.amplitude**2 + nugget.astype(self.dtype) / self.width
        return CirculantRoot(noise.deviation_of(squares), self.box)


def _unfolded(own: Array, mirrored: Array, torus: Shape, box: Shape) -> Float[Array, "k ..."]:
    """A corner of the whole from half: `own` there, and else `mirrored` at minus the index."""
    kept = min(box[-1], own.shape[-1])
    near = own[(slice(None), *map(slice, box[:-1]), slice(kept))]
    if kept == box[-1]:
        return near
    far = jnp.flip(mirrored[..., torus[-1] - box[-1] + 1 : torus[-1] - kept + 1], -1)
    for axis, (whole, size) in enumerate(zip(torus[:-1], box[:-1], strict=True), 1):
        cut = functools.partial(jax.lax.slice_in_dim, far, axis=axis)
        far = jnp.concatenate([cut(0, 1), jnp.flip(cut(whole - size + 1, whole), axis)], axis)
    return jnp.concatenate([near, far], -1)


def _hartley(fields: Float[Array, "k ..."], box: Shape) -> Float[Array, "k ..."]:
    half = fourier.forward(fields)
    return _unfolded(half.real - half.imag, half.real + half.imag, fields.shape[1:], box)


class Embedded(NamedTuple):
    amplitude: Float[Array, "*torus"]
    worst: Scalar  # the largest error in a correlation, over all the box's lags
    local: Scalar  # the largest relative error in the variance of one step
    covariance: Float[Array, "s s"]  # of the draws, at the nodes that were asked for


@engine.vector_jit(3, 4, 5)
def embed(
    kernel: LagKernel,
    nodes: Int[Numbers, " s"],
    nugget_share: Real,
    box: Shape,
    torus: Torus,
    dtype: DType,
) -> Embedded:
    """A nugget adds to each step's variance, and so lets more of an error pass."""
    shape, variance = torus.shape, kernel.variance()
    unit, (leaves, tree) = (
        jax.lax.stop_gradient(jnp.where(variance > 0, variance, 1)),
        jax.tree.flatten(kernel),
    )

    def rooted(unit: Scalar, *leaves: Array) -> tuple[Array, Array]:
        table = wrapped(jax.tree.unflatten(tree, leaves), box, torus)
        spectrum = fourier.forward((table / unit)[None]).real
        spectrum = jnp.where(spectrum <= 0, 0, spectrum)  # NaN must show in the draws
        # The slope of the square root is infinite at zero.
        roots = jnp.where(spectrum == 0, 0, jnp.sqrt(jnp.where(spectrum == 0, 1, spectrum)))
        return (roots * (jnp.sqrt(unit) / math.prod(shape) ** 0.5)).astype(dtype), spectrum

    # A periodic box's table is made all at once, so its tape would be many times its size.
    by = primitives.by_jacobian if shape == kernel.periods else operator.call
    roots, spectrum = by(rooted, unit, *leaves)
    kernel, spectrum = without_gradient((kernel, spectrum))
    found = fourier.backward(spectrum.astype(np.result_type(spectrum.dtype, "c8")), shape)[0]

    def found_at(lags: Int[Array, "*n q"]) -> Float[Array, "*n"]:
        index = jnp.moveaxis(lags, -1, 0)
        within = (
            at % size if own > size else jnp.where(at < 0, at + size, at)
            for at, size, own in zip(index, shape, box, strict=True)
        )
        return found.at[tuple(within)].get(mode="promise_in_bounds")

    def errors(lags: Int[Array, "n q"]) -> Float[Array, " n"]:
        return found_at(lags) - kernel(lags) / unit

    # Each lag or its opposite, a cache's worth at a time.
    signs = np.array(list(itertools.product([1], *[(1, -1)] * (len(box) - 1))), np.int32)
    total = math.prod(box)
    size = engine.even_share(total, engine.tile_entries() // 16)

    def worst_from(start: Array) -> Array:
        lags = nodes_at(jnp.minimum(start + jnp.arange(size, dtype=np.int32), total - 1), box)
        return jax.lax.map(lambda sign: jnp.abs(errors(lags * sign[None])).max(), signs).max()

    worst = jax.lax.map(worst_from, jnp.arange(0, total, size, dtype=np.int32)).max()
    steps = jnp.asarray(np.vstack([0 * signs[0], np.diag(np.array(box) > 1)]), np.int32)
    gaps, true = errors(steps), kernel(steps) / unit
    spreads = jnp.maximum(true[0] - true + nugget_share, 1e-10)  # the least that a root can show
    at = nodes_at(jnp.asarray(nodes), box)
    return Embedded(
        _unfolded(roots, roots, shape, shape)[0],
        worst,
        jnp.max(jnp.abs(gaps - gaps[0]) / spreads),
        found_at(at[:, None] - at[None]) * unit,
    )


@engine.vector_jit(3, 4, 5)
def embed_best(
    kernel: LagKernel,
    nodes: Int[Numbers, " s"],
    enough: Real,
    box: Shape,
    shape: Shape,
    dtype: DType,
) -> tuple[Embedded, Int[Array, ""]]:
    """By the first wrap whose error is small enough, or else the best. This may be traced."""
    wraps = [Wrap.IMAGES if kernel.periods and wrap is Wrap.CUT_OFF else wrap for wrap in Wrap]
    found = [embed.plain(kernel, nodes, 0.0, box, Torus(shape, wrap), dtype) for wrap in wraps]
    sizes = jnp.stack([jnp.maximum(each.worst, each.local) for each in found])
    best = jnp.argmin(jnp.maximum(jnp.nan_to_num(sizes, nan=np.inf), enough)).astype(np.int32)
    return jax.tree.map(lambda *each: jax.lax.select_n(best, *each), *found), best
