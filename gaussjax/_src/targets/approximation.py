"""A sparse factor of a model, judged by the error of the target's draws."""

import functools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from gaussjax._src.accuracy import Error, rounding_floor
from gaussjax._src.aliases import DType, Numbers, Real, Scalar, Vector
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.pairs import Pairs
from gaussjax._src.linalg.solvers.sparse import SparseSolver, preconditioner
from gaussjax._src.linalg.sparse import search
from gaussjax._src.linalg.sparse.build import factorise_at_once, factorise_whole
from gaussjax._src.linalg.sparse.factor import Inverse, SparseFactor
from gaussjax._src.linalg.sparse.layout import NEIGHBOURS, Layout, Space
from gaussjax._src.linalg.sparse.plan import Plan, plan_for
from gaussjax._src.linalg.sparse.refine import Draft, Refiner, Verdict, first_neighbours
from gaussjax._src.linalg.sparse.regression import Correlations
from gaussjax._src.linalg.sparse.screen import screen
from gaussjax._src.pytree import has_tracer, is_traced, without_gradient
from gaussjax._src.targets import posterior_error
from gaussjax._src.targets.kriging import Kriging
from gaussjax._src.targets.model import Model, precise, settled, space_of

DEFAULT_TOL = 1e-2
# The error seen in a kriging mean, in posterior standard deviations, for each unit of `tol`.
_MEAN_ERROR = 2.0


def require_space(model: Model) -> Space:
    space = space_of(model.given)
    if space is None:
        raise ValueError(
            "method: Vecchia finds neighbours among points, and this target has none. Use Sweep() "
            "or Cholesky(), or build it with from_points and kernels.Custom."
        )
    return space


@settled
def factored_field(model: Model) -> Correlations:
    """What the factor is of. Observations' noise is added outside it, where kriging needs it."""
    if not model.conditioned:
        field = Correlations.of(model.covariance)
        return replace(field, steady=_steady_ridge(model.pairs(), without_gradient(field).scale))
    joint = model.given.joint().covariance(precise(model.given).dtype, model.grain)
    return Correlations.of(joint.with_nugget(jnp.zeros_like(joint.nugget)))


@jax.jit
def _steady_ridge(pairs: Pairs, scale: Vector) -> Scalar:
    """Far below the tightest pair's spread, and below a typical second difference's."""
    spreads = jnp.maximum(pairs.spread, pairs.floor) * scale[pairs.first] ** 2
    spreads = jnp.where(spreads > 0, spreads, 1)
    return jnp.minimum(
        1e-3 * jnp.minimum(spreads.min(), jnp.exp(2 * jnp.log(spreads).mean())), 1e-8
    )


def stored_dtype(model: Model) -> DType:
    """Small posterior variances need the working precision; a prior's draws are only rounded."""
    return model.dtype if model.conditioned else model.given.dtype


@settled
def _preconditioner(model: Model) -> Inverse:
    space = require_space(model).part(slice(model.dim, None))
    return preconditioner(model.observed(), space, model.dtype)


def kriging_with(model: Model, factor: SparseFactor) -> Kriging | None:
    if not model.conditioned:
        return None
    if model.is_factorised:
        return model.kriging()
    solver = SparseSolver(model.covariance, model.observed(), factor, _preconditioner(model))
    return Kriging(solver, model.design())


def _exact_pairs(model: Model) -> Pairs:
    """In float32 their spreads would share the factor's rounding, and so hide it."""
    return (model if is_traced(model) else precise(model.given)).pairs()


def _measure(model: Model, factor: SparseFactor) -> tuple[search.Findings, Kriging | None, Real]:
    kriging = kriging_with(model, factor)
    if kriging is None:
        return search.measure(factor, factored_field(model), _exact_pairs(model)), None, 0.0
    findings, mean_error = posterior_error.measure(factor, model.prior(), kriging, model.pairs())
    return findings, kriging, 0.0 if model.is_factorised else mean_error


def judge(model: Model, factor: SparseFactor) -> Verdict[Kriging | None]:
    findings, kriging, mean_error = _measure(model, factor)
    return Verdict(findings, kriging, float(mean_error) / _MEAN_ERROR)


def _unjudged(model: Model, factor: SparseFactor) -> Verdict[Kriging | None]:
    zero = jax.device_put(np.float32(0))
    return Verdict(search.Findings(zero, zero, zero, zero, zero), kriging_with(model, factor))


def unmeasured(model: Model, factor: SparseFactor) -> Draft[Kriging | None]:
    return Draft(factor=factor, verdict=_unjudged(model, factor), is_done=True)


def as_error(history: Float[Numbers, "attempts 5"], result: DType) -> Error:
    """Rounding the draws to `result` is a floor under each relative figure."""
    xp = jnp if has_tracer(history) else np
    floor = xp.asarray([[0, 1, 1, 0, 1]], history.dtype) * rounding_floor(result)
    return Error(
        xp.maximum(history, floor * (history[:, 3:4] > 0).astype(history.dtype)), "attempt"
    )


def error_of(model: Model, factor: SparseFactor) -> Error:
    """This may be traced."""
    figures = jnp.stack([x.astype(model.given.dtype) for x in _measure(model, factor)[0][:4]])
    return as_error(jnp.pad(figures, (1, 0), constant_values=1)[None], model.given.dtype)


def _at_most(model: Model, neighbours: int) -> int:
    return min(neighbours, max(model.dim + model.observations, 2))


@settled
def _usual_layout(model: Model) -> Layout:
    return Layout.of(require_space(model), NEIGHBOURS)


def _layout_for(model: Model, neighbours: int) -> Layout:
    return (
        _usual_layout(model)
        if neighbours == NEIGHBOURS
        else Layout.of(require_space(model), neighbours)
    )


def refiner(
    model: Model,
    tol: float,
    neighbours: int | None = None,
    mesh: Mesh | None = None,
    budget: float = math.inf,
) -> Refiner[Kriging | None]:
    """With `neighbours`, it measures nothing."""
    dim = len(require_space(model).labels)
    # The blocks and the root are factorised anyway, and refuse what this sample of sites misses.
    model.require_valid(0)
    verdict = functools.partial(judge if neighbours is None else _unjudged, model)
    count = first_neighbours(tol) if neighbours is None else _at_most(model, neighbours)
    return Refiner(
        factored_field(model),
        dim,
        functools.partial(_layout_for, model),
        verdict,
        tol,
        count,
        stored_dtype(model),
        mesh,
        budget,
    )


def factor_on(model: Model, plan: Plan, mesh: Mesh | None = None) -> SparseFactor:
    """This may be traced."""
    model.require_valid(0)
    factorise = factorise_whole if is_traced(model, plan) else factorise_at_once
    return factorise(factored_field(model), plan, stored_dtype(model), mesh)


def traced_factor(model: Model, neighbours: int, mesh: Mesh | None) -> SparseFactor:
    return factor_on(model, plan_for(require_space(model), _at_most(model, neighbours)), mesh)


def outlook(model: Model, draws: int) -> costs.Times:
    """How long each method would take over some draws."""
    size = costs.Size(model.dim, model.observations, draws, model.dtype, model.is_factorised)
    times, space = costs.times(size, costs.Difficulty()), space_of(model.given)
    if space is None:
        return times._replace(vecchia=math.inf)
    if min(times.cholesky, times.sweep) < min(times.vecchia, costs.NOT_WORTH_A_LOOK):
        return times
    return costs.times(size, _difficulty(model))


@settled
def _difficulty(model: Model) -> costs.Difficulty:
    return screen(factored_field(model), _usual_layout(model), DEFAULT_TOL, stored_dtype(model))
