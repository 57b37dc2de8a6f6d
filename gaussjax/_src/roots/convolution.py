"""Exact products with a stationary kernel's covariance on a lattice, by FFT."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import engine, fourier, pieces
from gaussjax._src.backend.aliases import Columns
from gaussjax._src.backend.pytree import padded, record, static
from gaussjax._src.roots.composite import flipped
from gaussjax._src.roots.torus import LagKernel, Shape, Torus, exact_torus, wrapped


@record
class Convolution:
    spectrum: Float[Array, "..."]  # the half that a real FFT gives
    nodes: Int[Array, " d"]  # of the sites, in the box
    box: Shape = static()
    torus: Shape = static()

    @classmethod
    def of(cls, kernel: LagKernel, box: Shape, nodes: Int[np.ndarray, " d"]) -> "Convolution":
        torus = exact_torus(kernel, box)
        return cls(_spectrum(kernel, box, torus), jax.device_put(nodes), box, torus.shape)

    def times(self, vectors: Columns) -> Columns:
        rows, work = flipped(vectors, None, None), functools.partial(_times, self)
        found = engine.either(
            vectors,
            by_numpy=lambda: jax.device_put(pieces.on_host(work, rows, self.chunk)),
            by_xla=lambda: work(rows),
        )
        return flipped(found, None, None)

    @property
    def chunk(self) -> int:
        return int(np.clip(engine.transform_entries() // math.prod(self.torus), 1, 32))


@engine.quick_jit(1, 2)
def _spectrum(kernel: LagKernel, box: Shape, torus: Torus) -> Array:
    return fourier.forward(wrapped(kernel, box, torus)[None])[0].real


@engine.quick_jit()
def _times(own: Convolution, rows: Float[Array, "k d"]) -> Float[Array, "k d"]:
    def work(some: Array) -> Array:
        fields = jnp.zeros((len(some), math.prod(own.box)), some.dtype).at[:, own.nodes].add(some)
        half = fourier.forward(padded(fields.reshape(-1, *own.box), len(some), *own.torus))
        fields = fourier.backward(half * own.spectrum.astype(half.dtype)[None], own.torus)
        return fields[(slice(None), *map(slice, own.box))].reshape(len(some), -1)[:, own.nodes]

    return pieces.in_a_loop(work, rows, own.chunk)
