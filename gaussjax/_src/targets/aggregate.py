"""The law of the means `A x` over groups of sites, which is block kriging for a posterior.

With `W` the kriging weights of those means, their errors are `A x - Wᵀ y`. We take the covariance
of that by the exact kernel, so it includes the doubt about a trend, and is never too small. A mean
is known far better than any one site, so weights from an approximate solver are refined first.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import compiled, eager, engine, precision
from gaussjax._src.backend.aliases import DType, Numbers
from gaussjax._src.backend.exceptions import ConvergenceWarning, TooLargeError, warn
from gaussjax._src.backend.lapack import cholesky
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.inputs.coincidence import rounding_of
from gaussjax._src.inputs.groups import Groups
from gaussjax._src.inputs.lattice import MOST_NODES_A_SITE, Spacing, spacing_of
from gaussjax._src.kriging.cells import NOTHING
from gaussjax._src.kriging.trend import LeastSquares
from gaussjax._src.linalg.conjugate import Iterate
from gaussjax._src.linalg.group_means import WIDTH, by_tiles, by_transforms, means_of
from gaussjax._src.linalg.tiles import times
from gaussjax._src.targets.linear_data import update_of, updated_mean
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.moments import quickest_kriging
from gaussjax._src.targets.working_precision import model_for

Square = Float[Array, "m m"]
Weights = Float[Array, "n m"]

# How far off its node a site may be, in steps. A posterior is a small difference of large terms,
# so it allows only float64's rounding; a prior also allows that of float32 coordinates.
_SLIP_OF_POSTERIOR, _SLIP_OF_PRIOR = 1e-8, 1e-4
_EXCESS = 1e-3  # of a variance; the mean is then off by about 0.03 of its deviation
_MOST_TURNS = 30  # a sparse factor leaves two or three
_COPIES = 6  # of the matrix and of the weights, held at once
_ROUNDING = 64  # epsilons of the prior's variance, under which a posterior's is nothing


def require_room_for(groups: Groups, observations: int) -> None:
    needed = _COPIES * 8 * groups.size * (groups.size + observations)
    if needed > (free := engine.free_memory()):
        raise TooLargeError(
            f"groups: the joint covariance of {groups.size:,} groups needs {needed / 1e9:,.1f} GB "
            f"of memory, and {free / 1e9:,.1f} GB is free. Use fewer, or average draws over them."
        )


def aggregated(model: Model, groups: Groups) -> tuple[Float[Array, " m"], Square]:
    """The mean and the covariance, in the results' dtype."""
    covariance, dtype = model.covariance, model.spec.dtype
    matrix: Numbers = _of_prior(model, groups) + _of_nugget(model, groups)
    if model.conditioned:
        model.require_valid(model.dim * model.observations if model.is_factorised else 0)
        design, (weights, explained) = model.design(), _kriged(model, groups, jnp.diagonal(matrix))
        moved = matmul(weights.T, precision.cast(design.values, model.dtype))[:, 0]
        mean, matrix = _means(model, groups, design.offset) + moved, _left(matrix, explained)
    else:
        mean = _means(model, groups, model.spec.mean)
    if model.spec.linear is not None:
        mean, explained = _means(model, groups, updated_mean(model)), jnp.zeros_like(matrix)
        for root in update_of(model, True).explained(model.dim):
            explained += matmul(own := _means(model, groups, root), own.T)
        matrix = _left(matrix, explained)
    if not model.spec.is_prior and covariance.is_valid and not is_traced(matrix):
        matrix = _semidefinite(np.asarray(matrix))
    return precision.cast(mean, dtype), precision.cast((matrix + matrix.T) / 2, dtype)


def _means(model: Model, groups: Groups, values: Float[Numbers, "d ..."]) -> Float[Array, "m ..."]:
    return means_of(groups, precision.cast(values[groups.sites], model.dtype), groups.size)


def _of_nugget(model: Model, groups: Groups) -> Square:
    one, other = groups.overlaps()
    shares = precision.cast(groups.weights[one] * groups.weights[other], model.dtype)
    places = groups.numbers[one], groups.numbers[other]
    nothing = jnp.zeros((groups.size, groups.size), model.dtype)
    return nothing.at[places].add(shares * model.covariance.nugget[groups.sites[one]])


def _of_prior(model: Model, groups: Groups) -> Square:
    source = model.spec.source
    if source.has_points and source.kernel._traits().stationary and not is_traced(model.spec):
        points = np.asarray(source.part(groups.sites).places.whole())
        most, slip = MOST_NODES_A_SITE * len(points), _SLIP_OF_PRIOR
        slip = slip if model.spec.is_prior else _SLIP_OF_POSTERIOR
        leaves = source.kernel._leaves(points.shape[1])
        exact = {axis for leaf, axes in leaves if leaf._needs_coincidence for axis in axes}
        found = [_steps(np.unique(x), most, slip, at in exact) for at, x in enumerate(points.T)]
        even = [each for each in found if each]
        if len(even) == len(found) and np.prod([float(each.nodes) for each in even]) <= most:
            places = [each.position(column) for each, column in zip(even, points.T, strict=True)]
            nodes, steps = np.rint(places).astype(int).T, np.array([each.step for each in even])
            if (matrix := by_transforms(model.covariance, groups, nodes, steps)) is not None:
                return precision.cast(matrix, model.dtype)
    return by_tiles(model.covariance, groups)


def _steps(values: np.ndarray, most: int, slip: float, is_exact: bool) -> Spacing | None:
    """Coordinates may share a node only if they differ by rounding, and the kernel allows that."""
    spacing, rounding = spacing_of(values, most), rounding_of(values)
    if spacing is None or spacing.slip > max(slip * spacing.step, rounding):
        return None
    shared = np.diff(values)[np.diff(np.rint(spacing.position(values))) == 0]
    return spacing if (shared <= rounding * (not is_exact)).all() else None


def _kriged(model: Model, groups: Groups, prior: Float[Array, " m"]) -> tuple[Weights, Square]:
    """`W`, and `Wᵀ (2 Cᵀ Aᵀ - V W)`, whose symmetric part is what they explain of the prior."""
    kriging = quickest_kriging(model if model.is_factorised else model_for(model.law))
    solver, observed, design = kriging.solver, model.observed(), model.design()
    own, width = observed.covariance, min(WIDTH, groups.size)
    own = own.with_nugget(own.nugget + model.jitter() * own.variance())

    def by_slab(work: Callable[[np.ndarray, Array], Weights], dtype: DType) -> Weights:
        parts = [
            work(sites, precision.cast(mixing, dtype)) for sites, mixing in groups.slabs(width)
        ]
        return jnp.hstack(parts)[:, : groups.size].astype(model.dtype)

    def solve(vectors: Weights) -> Weights:
        if model.is_factorised:
            return solver.solve(vectors)
        slabs = jnp.split(vectors, np.arange(width, vectors.shape[1], width), axis=1)
        parts = [solver.solve(slab.astype(kriging.dtype)) for slab in slabs]
        return jnp.hstack(parts).astype(model.dtype)

    basis = precision.cast(design.observed, model.dtype)
    solved = eager.converted(kriging.trend.solved, model.dtype)
    wanted = _means(model, groups, design.wanted)
    trend = LeastSquares.of(basis, _symmetric(basis, solved), wanted)
    cross = by_slab(functools.partial(observed.gather, model.covariance), model.dtype)
    # The errors of an approximate solver's own `C` and `V` largely cancel.
    weights = solve(cross if solver.is_exact else by_slab(solver.gather, kriging.dtype))
    weights = trend.unbiased(weights, wanted.T)
    state = Iterate.at(weights, cross - times(own, weights), 1)

    # Conjugate gradients among unbiased weights, with the solver as their preconditioner.
    for turn in range(0 if model.is_factorised else _MOST_TURNS + 1):
        free = state.residual - matmul(basis, matmul(basis.T, state.residual))
        size = _above_zero(jnp.sqrt(jnp.mean((free * own.scale()[:, None]) ** 2, axis=0)))[None]
        step = trend.unbiased(solve(free / size) * size, 0 * wanted.T)
        excess = jnp.sum(free * step, 0)
        left = prior - jnp.sum(state.solution * (cross + state.residual), 0)
        if (excess <= _EXCESS * left + NOTHING * prior).all():
            break
        if turn == _MOST_TURNS:
            warn(
                f"The variances of some groups may be {(excess / _above_zero(left)).max():.0%} too "
                "large: the observations are nearly dependent. Give them some noise.",
                ConvergenceWarning,
            )
            break
        state = state.moved(step, times(own, step), own.scale())
    return state.solution, matmul(state.solution.T, cross + state.residual)


def _above_zero(divisors: Float[Array, " m"]) -> Float[Array, " m"]:
    return jnp.where(divisors > 0, divisors, 1)


@eager.bookkeeping()
def _symmetric(basis: Float[Array, "n p"], solved: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """An inexact `V⁻¹ F`, moved so that `Fᵀ V⁻¹ F` is symmetric, and weights exactly unbiased."""
    gram = matmul(basis.T, solved)
    return solved + matmul(basis, gram.T - gram) / 2


@compiled.jit
def _left(prior: Square, explained: Square) -> Square:
    matrix = prior - (explained + explained.T) / 2
    is_live = jnp.diagonal(matrix) > _ROUNDING * precision.eps(prior.dtype) * jnp.diagonal(prior)
    return jnp.where(is_live[:, None] & is_live[None], matrix, 0)


def _semidefinite(matrix: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """Where the data leave almost nothing open, rounding is much of what is left."""
    deviation = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    correlation = matrix / deviation[:, None] / deviation
    ridge = len(matrix) * np.finfo(matrix.dtype).eps * np.eye(len(matrix))
    if np.isfinite(cholesky(correlation + ridge)[-1, -1]):
        return matrix
    sizes, directions = np.linalg.eigh(matrix)
    root = directions * np.sqrt(np.maximum(sizes, 0)) * (np.diag(matrix) > 0)[:, None]
    return root @ root.T
