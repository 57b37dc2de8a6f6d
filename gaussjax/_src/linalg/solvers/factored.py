"""Solving by a dense factor, with the least added noise, usually none, that gives one."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from gaussjax._src import noise, precision, primitives
from gaussjax._src.aliases import Real, Seed
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.dense import DenseFactor, factorise
from gaussjax._src.linalg.solvers.base import Observed, Solver
from gaussjax._src.pytree import is_traced, without_gradient

# The rounding error of a prediction, in standard deviations, that is still accepted.
_PREDICTION_ROUNDING = 3e-3
_LARGEST_JITTER = 0.1


class FactoredSolver(Solver):
    """`jitter` is the share of its variance that each observation was given as noise."""

    is_reentrant = True

    def __init__(self, wanted: Covariance, observed: Covariance, values: Observed) -> None:
        super().__init__(wanted, observed)
        least, scale = 32 * precision.eps(observed.dtype), observed.scale()
        self.jitter: Real = 0.0
        if is_traced(observed, values):
            self.jitter = _least_jitter(*without_gradient((observed, values)), least)
            self.factor = factorise(observed, scale, self.jitter)
            return
        while not _is_well_solved(factor := factorise(observed, scale, self.jitter), values):
            self.jitter = max(least, 8 * float(self.jitter))
            if self.jitter > _LARGEST_JITTER:
                raise ValueError(
                    "values: the observations are too nearly dependent, and too far from anything "
                    "this kernel produces, to be interpolated. Give them more noise, or use a "
                    "rougher kernel."
                )
        self.factor = factor

    def solve(self, vectors: Observed, has_data: bool = False) -> Observed:
        return self.factor.solve(vectors)

    def simulate(self, seed: Seed, count: int) -> Observed:
        observed = self.observed
        return self.factor.colour(noise.normal_matrix(seed, observed.dim, count, observed.dtype))


@jax.jit
def _is_well_solved(factor: DenseFactor, values: Observed) -> Bool[Array, ""]:
    scale = factor.scale[:, None]
    size = jnp.maximum(1, jnp.abs(values * scale).max())
    # Large weights cancel in a prediction, and leave their rounding behind.
    rounding = precision.eps(values.dtype) * jnp.linalg.norm(factor.solve(values) / scale)
    return factor.is_sound() & (rounding <= _PREDICTION_ROUNDING * size)


@jax.jit
def _least_jitter(observed: Covariance, values: Observed, least: Real) -> Array:
    def is_too_little(jitter: Array) -> Array:
        factor = factorise(observed, observed.scale(), jitter)
        return ~_is_well_solved(factor, values) & (jitter < _LARGEST_JITTER)

    none = jnp.zeros((), observed.dtype)
    return primitives.while_loop(is_too_little, lambda jitter: jnp.maximum(least, 8 * jitter), none)
