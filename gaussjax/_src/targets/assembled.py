"""A root that follows a centred model's structure, and its error.

A prior's error needs no search: each factor knows its covariance. That is compared with the
target's on patches of sites, which also shows what moving them onto a lattice did. A posterior's is
searched for among such patches and the sites beside observations.
"""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from gaussjax._src.backend import eager, engine, precision
from gaussjax._src.backend.aliases import Columns, DType, Numbers, Scalar, Vector
from gaussjax._src.backend.memo import memoized
from gaussjax._src.backend.pytree import cached_property, namespace, without_gradient
from gaussjax._src.inputs import parse
from gaussjax._src.kriging.conditioner import Conditioner
from gaussjax._src.kriging.error import Audit, PosteriorGap
from gaussjax._src.kriging.predictor import Kriging
from gaussjax._src.kriging.solvers import SparseSolver, spread_by
from gaussjax._src.linalg.accuracy import Error
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import GROUPS, Space, by_distance, least_spread, nearest
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.composite import CompositeRoot, Term
from gaussjax._src.roots.error import COLUMNS
from gaussjax._src.roots.sparse.root import SparseRoot
from gaussjax._src.targets.approximation import first_error, observed_preconditioner
from gaussjax._src.targets.factor_roots import FactorRoot, Reading
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.sketch import WATCHED_OBSERVATIONS, sketch_of
from gaussjax._src.targets.structure import structure_of
from gaussjax._src.targets.working_precision import surveyed

_NEAR_SITES = 4  # to an observation: a cell's corners in the plane
_TRIAL_DRAWS = 7  # with a centred model's zeros, as many columns as a search has
_NARROW_ROOT = 2**19  # normals; a whole search of its posterior takes a second


class _SampledGap(PosteriorGap):
    # Each column takes whole FFTs, and the hints have seen every audited site.
    most_rounds, spares_a_pass = 0, True

    @property
    def columns(self) -> int:  # type: ignore[override]
        return COLUMNS if self.root.width <= _NARROW_ROOT else COLUMNS // 4


class Audited(NamedTuple):
    sites: Int[np.ndarray, " s"]  # of the target: patches from all over, and those by observations
    beside: Int[np.ndarray, " b"]  # which of those are the very nearest to one
    conditioner: Conditioner  # of those sites


@memoized
def audited_sites(conditioner: Conditioner) -> Audited:
    sketch, numbers = sketch_of(conditioner)
    dim = sketch.source.dim
    if conditioner.is_traced:  # the kernel cannot say which are near
        points = np.asarray(sketch.joint().places.whole())
        space = Space((points - points.mean(0),), np.zeros(len(points), np.int32))
        groups = by_distance(space).groups
    else:
        space, groups = sketch.placed(), sketch.neighbourhoods().groups
    sites, beside = np.ravel(np.asarray(groups)), np.zeros(0, int)
    if conditioner.seen is not None:
        apart = 4 * np.abs(space.views[0]).max() + 1  # so that they are of the same variable
        own, seen = np.split(np.column_stack([space.views[0], apart * space.labels]), [dim])
        seen = seen[:: -(-len(seen) // WATCHED_OBSERVATIONS)]
        near = nearest(KDTree(own, 16, balanced_tree=False), seen, _NEAR_SITES)
        sites = np.r_[sites, near.ravel(), np.linspace(0, dim - 1, GROUPS).astype(int)]
        sites = np.unique(sites[sites < dim])
        beside = np.flatnonzero(np.isin(sites, near[:, : _NEAR_SITES // 2]))
    sites = sites if isinstance(numbers, slice) else numbers[sites]
    moved = np.setdiff1d(structure_of(conditioner).most_moved(), sites)
    if conditioner.seen is None:  # in one of a few sizes, and never one site twice
        spare = np.setdiff1d(
            np.arange(min(conditioner.source.dim, 2 * len(sites))), np.r_[sites, moved]
        )
        moved = np.r_[moved, spare[: -len(moved) % GROUPS]]
    return Audited(sites := np.r_[sites, moved], beside, conditioner.part(sites))


@dataclasses.dataclass(frozen=True)
class Assembled:
    model: Model
    terms: list[list[FactorRoot]]

    @cached_property
    def root(self) -> CompositeRoot:
        def term(factors: list[FactorRoot]) -> Term:
            parts, observed, stride = [], 0, 1
            for factor in reversed(factors):
                parts += [(part * stride).astype(np.int32) for part in factor.numbering.parts]
                observed = observed + factor.numbering.observed * stride
                stride *= factor.root.dim
            if len({part.shape for part in parts}) == 1:
                parts = [functools.reduce(operator.add, parts)]
            return Term(
                tuple(x.root for x in factors), tuple(parts), np.asarray(observed, np.int32)
            )

        shape = structure_of(self.model.conditioner).shape
        return CompositeRoot(tuple(map(term, self.terms)), shape, self.model.spec.dtype)

    @cached_property
    def audited(self) -> Audited:
        return audited_sites(self.model.conditioner)

    @cached_property
    def sample(self) -> Model:
        sites, _, conditioner = self.audited
        return self.model.of(self.model.law.part(sites, conditioner))

    @cached_property
    def gap(self) -> PosteriorGap:
        model, sample = self.model, self.sample.without_gradient()
        root = without_gradient(self.root).part(self.audited.sites)
        if sample.is_factorised:
            kriging = sample.padded_kriging()
        else:
            tightest = float(2 * surveyed(model.law).decorrelation.min()) ** 0.5
            helper = observed_preconditioner(sample)
            solver = SparseSolver(sample.covariance, sample.observed(), root, helper, tightest)
            kriging = Kriging.of(solver, sample.design())
        return _SampledGap(root, sample.prior(), kriging, sample.pairs(), sample.padding)

    @cached_property
    def audit(self) -> Audit:
        return self.gap.audit()

    @cached_property
    def trial_slip(self) -> float:
        return self.size_of(engine.fetch(_slips(self.gap.root, self.gap.kriging)))

    def size_of(self, slips: Float[np.ndarray, " s"]) -> float:
        """The largest of some errors at the audited sites, in the least spread there."""
        pairs, gain = engine.fetch(self.sample.pairs()), np.array(self.gap.scale)
        steps = np.maximum(pairs.spread, pairs.floor)
        np.maximum.at(gain, pairs.first, np.where(steps > 0, steps, np.inf) ** -0.5)
        return float(np.delete(slips[: len(gain)] * gain, self.audited.beside).max(initial=0))

    def noise(self) -> Float[Numbers, " d+n"]:
        """The variance that each site has beyond the root's. A prior's may be one for all."""
        model, own = self.model, self.model.spec.source.nugget
        if model.conditioned:
            seen = eager.part(self.sample.prior().nugget, self.sample.dim)
            return eager.joined([precision.cast(own, model.dtype), seen])
        return parse.compact(engine.fetch(own)).astype(model.dtype)

    def figures(self) -> Float[Numbers, " 4"]:
        """Those of an `Error`. This may be traced."""
        model, sample = self.model, self.sample.without_gradient()
        if not model.conditioned:
            readings = [[factor.read() for factor in term] for term in self.terms]
            true, mean = sample.law.precise().covariance, sample.spec.mean
            mean, dtypes = precision.cast(mean, true.dtype), (model.dtype, model.spec.dtype)
            return _prior_figures(without_gradient(readings), true, mean, model.dim, *dtypes)
        worst, mean, distance, local, _ = self.audit.findings
        distance = distance * (model.dim / sample.dim) ** 0.75  # it goes as √(√d ‖D‖)
        return namespace(worst).asarray([worst, mean, distance, local], worst.dtype)

    def error(self) -> Error:
        return first_error(self.figures(), self.model.spec.dtype)

    def known_size(self) -> Scalar:
        """The largest error that needs no search: a prior's, or that of a posterior's factors."""
        if self.model.conditioned:
            return self.size_of_factors()
        return without_gradient(jnp.asarray(self.figures(), self.model.spec.dtype))[::3].max()

    def size_of_factors(self) -> Scalar:
        """The largest error that they have of their own, but for sparse ones."""
        factors = (x for term in self.terms for x in term if x.recipe.get("kind") != "sparse")
        sizes = [0.0, *(x.read().worst for x in factors if not isinstance(x.root, SparseRoot))]
        dtype, xp = self.model.spec.dtype, namespace(sizes)
        return xp.stack([xp.asarray(each, dtype) for each in without_gradient(sizes)]).max()


@engine.staged()
def _slips(root: Root, kriging: Kriging) -> Vector:
    """At each site, the most that the root's covariances move a few predictions."""
    trials = kriging.solver.simulate(np.array([0, 4], np.uint32), _TRIAL_DRAWS)
    weights = eager.joined([kriging.weights, kriging.explain(trials)[1]], 1)
    found = spread_by(root, eager.converted(weights, root.dtype))
    return _largest_gaps(found, kriging.solver.spread(weights))


@eager.eager()
def _largest_gaps(found: Columns, true: Columns) -> Vector:
    return abs(found.astype(true.dtype) - true).max(1)


@engine.quick_jit(4, 5)
def _prior_figures(
    terms: list[list[Reading]],
    true: Covariance,
    mean: Float[Array, " s"],
    dim: int,
    working: DType,
    result: DType,
) -> Float[Array, " 4"]:
    dtype, sites, variance = true.dtype, jax.lax.optimization_barrier(true.sites()), true.variance()
    inverse = jnp.where(variance > 0, 1 / jnp.where(variance > 0, variance, 1), 0)
    exact, found, worst, local = true.tile(sites, sites), jnp.zeros((), dtype), [], []
    for term in terms:
        own = functools.reduce(operator.mul, (factor.covariance.astype(dtype) for factor in term))
        share, found = jnp.max(jnp.diagonal(own) * inverse), found + own
        worst += [jnp.asarray(factor.worst, dtype) * jnp.minimum(share, 1) for factor in term]
        local += [jnp.asarray(factor.local, dtype) for factor in term]

    def spreads(matrix: Array) -> Array:
        return (jnp.diagonal(matrix)[:, None] - matrix) + (jnp.diagonal(matrix)[None] - matrix)

    gaps, apart = found - exact, spreads(exact)
    worst.append(jnp.max(jnp.abs(gaps) * jnp.sqrt(inverse)[:, None] * jnp.sqrt(inverse)[None]))
    own, other = jnp.arange(true.dim), jnp.where(apart > 0, apart, np.inf).argmin(1)
    least = least_spread(variance, mean, working, result)
    spread = jnp.maximum(apart[own, other] + true.nugget + true.nugget[other], least)
    local.append(jnp.max(jnp.abs(spreads(gaps)[own, other]) / jnp.where(spread > 0, spread, 1)))
    # Its square is at most √d ‖D‖ (Powers and Størmer).
    size, unit = jnp.asarray(dim, dtype), jnp.where(variance.max() > 0, variance.max(), 1)
    squares = (gaps / unit) ** 2
    norm = jnp.sqrt(size * jnp.diagonal(squares).mean() + size**2 * squares.mean())
    average = jnp.mean(jnp.abs(jnp.diagonal(gaps)) * inverse)
    distance = jnp.sqrt(unit) * jnp.sqrt(size**0.5 * norm)
    return jnp.stack([jnp.stack(worst).max(), average, distance, jnp.stack(local).max()])
