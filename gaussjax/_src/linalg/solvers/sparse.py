"""Solving in near-linear time, with a sparse factor of the noise-free field at all the sites.

Two passes of that factor are the product, and a small factor of the noisy observations is the
preconditioner. Wanted sites come first in the factor's numbering, and then the observed ones.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src import hardware, noise
from gaussjax._src.aliases import Columns, DType, Numbers, Seed, Vector
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.solvers.base import Observed, Solver
from gaussjax._src.linalg.solvers.conjugate import ConjugateGradients
from gaussjax._src.linalg.sparse.build import factorise_at_once
from gaussjax._src.linalg.sparse.factor import Inverse, SparseFactor
from gaussjax._src.linalg.sparse.layout import Space
from gaussjax._src.linalg.sparse.plan import plan_for
from gaussjax._src.linalg.sparse.regression import Correlations

_NEIGHBOURS = 96
# A pivot under this is the factorisation's own ridge, at a repeated site.
_LEAST_PIVOT = 1e-6


def preconditioner(observed: Covariance, space: Space, dtype: DType) -> Inverse:
    plan = plan_for(space, _NEIGHBOURS)
    return Inverse.of(factorise_at_once(Correlations.of(observed), plan, dtype))


def _tolerance(joint: SparseFactor, noise_shares: Vector) -> float:
    """A residual acts as an error in the data: it must be small beside the least they leave open.

    That is at a site very near an observation, unless all the observations are noisy.
    """
    pivots = hardware.to_host(joint.pivots())
    tightest = pivots.min(where=pivots > _LEAST_PIVOT, initial=1)
    least = max(tightest, hardware.to_host(noise_shares).min() ** 0.5)
    return float(min(2e-3 * least, 2e-4))


class SparseSolver(Solver):
    is_exact = False

    def __init__(
        self, wanted: Covariance, observed: Covariance, joint: SparseFactor, helper: Inverse
    ) -> None:
        super().__init__(wanted, observed)
        self._joint, self._helper, self._scale = joint, helper, observed.scale()
        self._tolerance = _tolerance(joint, observed.nugget * self._scale**2)

    def _times(self, weights: Observed) -> Columns:
        return self._joint.covariance_times(_after_zeros(weights, self.wanted.dim))

    def solve(self, vectors: Observed, has_data: bool = False) -> Observed:
        def times(weights: Observed) -> Observed:
            return _with_noise(self._times(weights), self.observed.nugget, weights)

        def relax(residual: Observed, _: int) -> tuple[Observed, Observed]:
            direction = self._helper.times(residual)
            return direction, times(direction)

        is_local = self._joint.mesh is None and hardware.on_cpu()
        method = ConjugateGradients(times, relax, self._scale, self._tolerance, 1, is_local)
        return method.solve(vectors, has_data)

    def spread(self, weights: Observed) -> Columns:
        return self._times(weights)[: self.wanted.dim]

    def gather(self, sites: Int[Numbers, " s"], mixing: Float[Array, "s k"]) -> Observed:
        vectors = jnp.zeros((self._joint.dim, mixing.shape[1]), mixing.dtype).at[sites].add(mixing)
        return self._joint.covariance_times(vectors)[self.wanted.dim :]

    def cross(self, sites: Int[Numbers, " k"]) -> Observed:
        return self.gather(sites, jnp.eye(len(sites), dtype=self._joint.dtype))

    def simulate(self, seed: Seed, count: int) -> Observed:
        joint = self._joint
        field = joint.colour(noise.normal_matrix(seed, joint.dim, count, joint.dtype))
        return noise.add_noise(
            field[self.wanted.dim :], self.observed.nugget, noise.derive(seed, 0)
        )


@functools.partial(jax.jit, static_argnums=1)
def _after_zeros(weights: Observed, zeros: int) -> Columns:
    return jnp.pad(weights, ((zeros, 0), (0, 0)))


@jax.jit
def _with_noise(field: Columns, sizes: Vector, vectors: Observed) -> Observed:
    return field[-len(vectors) :] + sizes[:, None] * vectors
