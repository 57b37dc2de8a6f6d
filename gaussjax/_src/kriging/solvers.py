"""Ways to solve with the covariance of some observations."""

import abc
import copy
import functools
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import eager, engine, meshes, noise
from gaussjax._src.backend.aliases import Columns, Count, DType, Numbers, Seed, Vector
from gaussjax._src.backend.pytree import record
from gaussjax._src.linalg.block_step import Noise
from gaussjax._src.linalg.conjugate import ConjugateGradients
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.padding import Padding
from gaussjax._src.linalg.pairs import Space
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.linalg.sweeper import Sweeper
from gaussjax._src.linalg.tiles import times
from gaussjax._src.observations.base import AtObservations, Observed
from gaussjax._src.roots.base import Root, TriangularRoot
from gaussjax._src.roots.dense import DenseRoot
from gaussjax._src.roots.sparse.build import factorise_at_once
from gaussjax._src.roots.sparse.plan import plan_for
from gaussjax._src.roots.sparse.root import Inverse

_WINDOW = 4  # sweeps differ, so a direction is made conjugate to a few; each is stored
_SWEEPS_TO_DRAW = 3  # ordinary targets need one or two

# A preconditioner need only be near. The second saves a third of the iterations, which pays where
# each is a pass over several times as many sites.
_NEIGHBOURS, _MORE_NEIGHBOURS = 96, 256
# A solve that only measures may leave so many times the error. A variance feels its square, 0.4 %.
SLACK = 8
# A pivot under this is the factorisation's own ridge, at a repeated site.
_LEAST_PIVOT = 1e-6


class Solver(abc.ABC):
    """`observed` has the covariance `V`, and `C` is that of `wanted` with it."""

    is_exact: ClassVar[bool] = True
    is_reentrant: ClassVar[bool] = False  # whether several threads gain by solving at once

    wanted: Covariance
    observed: Observed

    @abc.abstractmethod
    def solve(self, vectors: AtObservations, has_data: bool = False) -> AtObservations:
        """`V⁻¹ vectors`. The first may be the data, which may be far larger than any draw."""

    @abc.abstractmethod
    def simulate(self, seed: Seed, count: int) -> AtObservations:
        """Draws with the covariance `V`."""

    def loosened(self, factor: float) -> "Solver":
        """One that may leave so many times the error, if that saves it time."""
        return self

    def spread(self, weights: AtObservations) -> Columns:
        """`C weights`."""
        return self.observed.spread(self.wanted, weights)

    def gather(self, sites: Int[Numbers, " s"], mixing: Float[Array, "s k"]) -> AtObservations:
        """Some columns of `Cᵀ`, times `mixing`."""
        return self.observed.gather(self.wanted, sites, mixing)

    def cross(self, sites: Int[Numbers, " k"]) -> AtObservations:
        """Some columns of `Cᵀ`."""
        return self.observed.cross(self.wanted, sites)

    def explained(self, cross: AtObservations) -> Float[Array, " k"]:
        """The diagonal of `crossᵀ V⁻¹ cross`."""
        return eager.paired(cross, self.solve(cross))


@record
class FactoredSolver(Solver):
    """By a dense factor of `V`."""

    wanted: Covariance
    observed: Observed
    factor: DenseRoot

    is_reentrant = True

    def solve(self, vectors: AtObservations, has_data: bool = False) -> AtObservations:
        return self.factor.solve(vectors)

    def simulate(self, seed: Seed, count: int) -> AtObservations:
        return self.factor.draw(seed, count)

    def explained(self, cross: AtObservations) -> Float[Array, " k"]:
        whitened = self.factor.whiten(cross)
        return eager.paired(whitened, whitened)


class SweptSolver(Solver):
    """For any covariance, in time `n²`, with a Gauss-Seidel sweep as the preconditioner.

    A sweep gives both a direction and its product with `V`, so only the last check needs another.
    """

    def __init__(self, wanted: Covariance, observed: Observed) -> None:
        self.wanted, self.observed = wanted, observed
        self._sweeper = Sweeper(observed.covariance, np.zeros(2, np.uint32))
        self._tolerance = 1e-4 if observed.dtype == np.float32 else 1e-8

    def solve(self, vectors: AtObservations, has_data: bool = False) -> AtObservations:
        relax, scale = self._sweeper.relax, self._sweeper.system.scale
        exactly = functools.partial(times, self.observed.covariance)
        method = ConjugateGradients(exactly, relax, scale, self._tolerance, _WINDOW)
        return method.solve(vectors, has_data)

    def simulate(self, seed: Seed, count: int) -> AtObservations:
        values = self._sweeper.zeros(count)
        for sweep in range(_SWEEPS_TO_DRAW):
            source = Noise(noise.derive(seed, sweep), np.arange(count, dtype=np.uint32))
            values, _ = self._sweeper.sweep((values, None), sweep, source)
        return self._sweeper.to_sites(values)


def preconditioner(observed: Covariance, space: Space, wanted: int, dtype: DType) -> Inverse:
    plan = plan_for(space, _MORE_NEIGHBOURS if wanted > 2 * observed.dim else _NEIGHBOURS)
    return Inverse.of(factorise_at_once(Correlations.of(observed), plan, dtype))


def tightest_pivot(joint: TriangularRoot) -> float:
    pivots = meshes.to_host(joint.pivots())
    return float(pivots.min(where=pivots > _LEAST_PIVOT, initial=1))


def _tolerance(tightest: float, noise_shares: np.ndarray) -> float:
    """A residual acts as an error in the data: it must be small beside the least they leave open.

    That is at a site very near an observation, unless all the observations are noisy.
    """
    least = max(tightest, noise_shares.min() ** 0.5)
    return float(min(2e-3 * least, 2e-4))


class SparseSolver(Solver):
    """In near-linear time, with a root of the noise-free field at all the sites.

    Two passes of that root are the product, and a small root of the noisy observations is the
    preconditioner. Wanted sites come first in the root's numbering, and then the observed ones.
    """

    is_exact = False

    def __init__(
        self,
        wanted: Covariance,
        observed: Observed,
        joint: Root,
        helper: Inverse,
        tightest: float,
        mesh: Mesh | None = None,
    ) -> None:
        self.wanted, self.observed = wanted, observed
        self._joint = joint.laid_out(Padding.none(wanted.dim, observed.dim))
        self._helper, self._noise = helper, observed.covariance.nugget
        self._scale = observed.covariance.scale()
        nugget, scale = engine.fetch((self._noise, self._scale))
        self._tolerance = _tolerance(tightest, nugget * scale**2)
        self._is_local = mesh is None

    def loosened(self, factor: float) -> Solver:
        looser = copy.copy(self)
        looser._tolerance *= factor
        return looser

    def field(self, weights: AtObservations) -> Float[Array, "d+n k"]:
        """The root's covariances of all the sites with the observed ones, times `weights`."""
        return _field(self._joint, weights)

    def solve(self, vectors: AtObservations, has_data: bool = False) -> AtObservations:
        by_root = Partial(_times, self._joint, self._noise)
        relax = Partial(_relax, self._helper, by_root)
        method = ConjugateGradients(by_root, relax, self._scale, self._tolerance, 1, self._is_local)
        return method.solve(vectors, has_data)

    def spread(self, weights: AtObservations) -> Columns:
        return spread_by(self._joint, weights)

    def typical_weights(self, seed: Seed, count: int) -> AtObservations:
        """About those that simulated data would get, without a solve."""
        return _typical(self._joint, self._helper, self._noise, seed, count)

    def gather(self, sites: Int[Numbers, " s"], mixing: Float[Numbers, "s k"]) -> AtObservations:
        return _gather(self._joint, sites, mixing, self.wanted.dim)

    def cross(self, sites: Int[Numbers, " k"]) -> AtObservations:
        return self.gather(sites, np.eye(len(sites), dtype=self._joint.dtype))

    def simulate(self, seed: Seed, count: int) -> AtObservations:
        return _simulate(self._joint, self._noise, seed, count)


@engine.staged()
def _field(joint: Root, weights: AtObservations) -> Float[Array, "d+n k"]:
    return joint.covariance_times(_after_zeros(weights, joint.dim - len(weights)))


def _times(joint: Root, nugget: Vector, weights: AtObservations) -> AtObservations:
    return _with_noise(_field(joint, weights), nugget, weights)


def _relax(
    helper: Inverse, by_root: Callable[[Array], Array], residual: AtObservations, _: Count
) -> tuple[AtObservations, AtObservations]:
    direction = helper.times(residual)
    return direction, by_root(direction)


@engine.staged()
def spread_by(joint: Root, weights: AtObservations) -> Columns:
    """`C weights`, by a root's covariances."""
    return eager.resized(_field(joint, weights), joint.dim - len(weights))


@engine.staged(3)
def _gather(joint: Root, sites: Int[Numbers, " s"], mixing: Numbers, dim: int) -> AtObservations:
    return eager.part(joint.covariances_with(sites, mixing), dim)


@engine.staged(3)
def _simulate(joint: Root, nugget: Vector, seed: Seed, count: int) -> AtObservations:
    field = eager.part(joint.draw(seed, count), joint.dim - len(nugget))
    return noise.add_noise(field, nugget, noise.derive(seed, 0))


@engine.staged(4)
def _typical(joint: Root, helper: Inverse, nugget: Vector, seed: Seed, count: int) -> Array:
    return helper.times(_simulate(joint, nugget, seed, count))


@eager.eager(1)
def _after_zeros(weights: AtObservations, zeros: int) -> Columns:
    return eager.library(weights).pad(weights, ((zeros, 0), (0, 0)))


@eager.eager()
def _with_noise(field: Columns, sizes: Vector, vectors: AtObservations) -> AtObservations:
    return field[-len(vectors) :] + sizes[:, None] * vectors
