"""The law of draws from a sparse root of a model, and its error."""

import weakref
from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from gaussjax._src.backend import eager, engine, precision
from gaussjax._src.backend.aliases import Columns, Count, DType, Numbers, Scalar, Seed, Vector
from gaussjax._src.backend.memo import memoized
from gaussjax._src.backend.pytree import is_traced, namespace, without_gradient
from gaussjax._src.kriging.error import Audit, PosteriorGap
from gaussjax._src.kriging.predictor import Kriging, conditional_draws
from gaussjax._src.kriging.solvers import SparseSolver, preconditioner, tightest_pivot
from gaussjax._src.linalg.accuracy import Error, rounding_floor
from gaussjax._src.linalg.padding import Padding
from gaussjax._src.linalg.pairs import Pairs
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.error import PriorGap, measure
from gaussjax._src.roots.sparse.build import factorise_at_once, factorise_whole
from gaussjax._src.roots.sparse.plan import Plan, plan_for
from gaussjax._src.roots.sparse.root import Inverse, RoundedRoot, SparseRoot
from gaussjax._src.targets.model import Model, data_free, noise_free


@noise_free
def factored_field(model: Model) -> Correlations:
    """What the root is of. Observations' noise is added outside it, where kriging needs it."""
    if not model.conditioned:
        field = Correlations.of(model.covariance)
        return replace(field, steady=_steady_ridge(model.pairs(), without_gradient(field).scale))
    joint = model.conditioner.joint().covariance(precision.widest(model.spec.dtype), model.grain)
    return Correlations.of(joint.with_nugget(precision.cast(np.zeros(joint.dim), joint.dtype)))


@eager.bookkeeping()
def _steady_ridge(pairs: Pairs, scale: Vector) -> Scalar:
    """Far below the tightest pair's spread, and below a typical second difference's."""
    xp = eager.library(scale)
    spreads = xp.maximum(pairs.spread, pairs.floor) * scale[pairs.first] ** 2
    spreads = xp.where(spreads > 0, spreads, 1)
    return xp.minimum(1e-3 * xp.minimum(spreads.min(), xp.exp(2 * xp.log(spreads).mean())), 1e-8)


def stored_dtype(model: Model) -> DType:
    """Small posterior variances need the working precision; a prior's draws are only rounded."""
    return model.dtype if model.conditioned else model.spec.dtype


@data_free
def observed_preconditioner(model: Model) -> Inverse:
    space = model.conditioner.placed().part(slice(model.dim, None))
    return preconditioner(model.observed().covariance, space, model.dim, model.dtype)


def at_most(model: Model, neighbours: int) -> int:
    return min(neighbours, max(model.dim + model.observations, 2))


def as_error(history: Float[Numbers, "attempts 5"], result: DType) -> Error:
    """Rounding the draws to `result` is a floor under each relative figure."""
    xp = namespace(history)
    floor = xp.asarray([[0, 1, 1, 0, 1]], history.dtype) * rounding_floor(result)
    return Error(
        xp.maximum(history, floor * (history[:, 3:4] > 0).astype(history.dtype)), "attempt"
    )


def first_error(figures: Sequence[Numbers] | Numbers, result: DType) -> Error:
    """Of a single attempt."""
    xp = namespace(figures)
    row = xp.stack([xp.asarray(figure).astype(result) for figure in (1, *figures)])
    return as_error(row[None], result)


@dataclass(frozen=True)
class Approximation:
    """The law of draws from a root, with any kriging that finishes them."""

    model: Model
    root: SparseRoot | RoundedRoot
    kriging: Kriging | None  # laid out by `padding`
    padding: Padding

    @classmethod
    def of(cls, model: Model, root: SparseRoot | RoundedRoot) -> "Approximation":
        if model.is_factorised:
            kriging = model.padded_kriging() if model.conditioned else None
            return cls(model, root, kriging, model.padding)
        helper, tightest = observed_preconditioner(model), tightest_pivot(root)
        solver = SparseSolver(model.covariance, model.observed(), root, helper, tightest, root.mesh)
        return cls(model, root, Kriging.of(solver, model.design()), model.padding)

    @classmethod
    def on(cls, model: Model, plan: Plan, mesh: Mesh | None = None) -> "Approximation":
        """This may be traced."""
        model.require_valid(0)
        build = factorise_whole if model.is_traced or is_traced(plan) else factorise_at_once
        return cls.of(model, build(factored_field(model), plan, stored_dtype(model), mesh))

    @classmethod
    def traced(cls, model: Model, neighbours: int, mesh: Mesh | None) -> "Approximation":
        return cls.on(model, plan_for(model.conditioner.placed(), at_most(model, neighbours)), mesh)

    def mean(self) -> Vector:
        model, kriging = self.model, self.kriging
        mean = model.spec.mean if kriging is None else eager.resized(kriging.mean, model.dim)
        return precision.cast(mean, model.dtype)

    def warps(self, seed: Seed, count: int, first: Count = 0) -> list[Columns]:
        """Centred draws, in parts that may have spare rows and columns."""
        root, kriging = self.root.laid_out(self.padding), self.kriging
        if kriging is None:
            return eager.in_warps(lambda at, n: _draws(root, seed, n, first + at), count, root.dim)
        nugget = self.padding.joint(self.model.prior()).nugget
        return eager.in_warps(
            lambda at, n: conditional_draws(root, nugget, kriging, seed, n, first + at),
            count,
            root.dim,
        )

    def draw(self, seed: Seed, count: int, first: Count = 0) -> Columns:
        return eager.from_warps(self.warps(seed, count, first), self.model.dim, count)

    def audit(self) -> Audit:
        """A concrete one is kept for as long as its root, and serves any values."""
        model, root = self.model.centred, self.root
        audits = {} if model.is_traced or is_traced(root) else _audits(model)
        if root not in audits:
            audits[root] = (self if model is self.model else self.of(model, root))._measured()
        return audits[root]

    def _measured(self) -> Audit:
        model, root, kriging = self.model, self.root, self.kriging
        if kriging is not None:
            return PosteriorGap(root, model.prior(), kriging, model.pairs(), self.padding).audit()
        # In float32 the pairs' spreads would share the root's rounding, and so hide it.
        exact = model if is_traced(root) else model.law.precise()
        return Audit(measure(PriorGap(root, factored_field(model), exact.pairs(), self.padding)))

    def error(self) -> Error:
        """This may be traced."""
        return first_error(self.audit().findings[:4], self.model.spec.dtype)


@memoized
def _audits(model: Model) -> MutableMapping[Root, Audit]:
    return weakref.WeakKeyDictionary()


@engine.staged(2)
def _draws(root: Root, seed: Seed, count: int, first: Count) -> Columns:
    return root.draw(seed, count, first)
