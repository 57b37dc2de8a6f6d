"""A model's mean and variances, by whichever solver is quickest."""

import numpy as np
from jax import Array
from jaxtyping import Int

from gaussjax._src import precision
from gaussjax._src.aliases import Columns, Vector
from gaussjax._src.exceptions import TooLargeError
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.sparse.refine import Draft
from gaussjax._src.pytree import has_tracer
from gaussjax._src.targets.approximation import DEFAULT_TOL, outlook, refiner
from gaussjax._src.targets.kriging import Kriging
from gaussjax._src.targets.local_variance import NOTHING, local_variance
from gaussjax._src.targets.model import Model, precise, settled, space_of

# Beyond this many sites × observations², local kriging is quicker than a solve for each site.
_EXACT_VARIANCE_WORK = 2e11
# A mean whose factor misses its tolerance by more than this is left to the exact solver.
_NEAR_ENOUGH = 2.0
_TYPICAL_DRAWS = 32


@settled
def shared_drafts(model: Model) -> list[Draft[Kriging | None]]:
    """The default factor of a conditioned model, once a draw or its mean has needed one."""
    return []


def shared_draft(model: Model, budget: float) -> Draft[Kriging | None]:
    """An empty one unless it is what `budget` would give: no result may hang on earlier calls."""
    return next((draft for draft in shared_drafts(model) if draft.follows_from(budget)), Draft())


@settled
def quickest_kriging(model: Model) -> Kriging:
    space = None if model.is_factorised else space_of(model.given)
    if space is None:
        return model.kriging()
    times = outlook(model, _TYPICAL_DRAWS)
    if times.sweep < times.vecchia:
        return model.kriging()
    budget = costs.work_in(times.sweep)
    try:
        draft = refiner(model, DEFAULT_TOL, budget=budget).finish(shared_draft(model, budget))
    except TooLargeError:
        return model.kriging()
    shared_drafts(model)[:], verdict = [draft], draft.verdict
    if verdict is None or verdict.made is None or verdict.size > _NEAR_ENOUGH * DEFAULT_TOL:
        return model.kriging()
    return verdict.made


@settled
def mean(model: Model) -> Vector:
    """In the working precision."""
    if not model.conditioned:
        return precision.cast(model.given.mean, model.dtype)
    return quickest_kriging(model).mean.astype(model.dtype)


@settled
def variance(model: Model) -> Vector:
    if not model.conditioned:
        return model.covariance.variance()
    # An invalid kernel would give negative variances, which would pass for rounding.
    model.require_valid(model.dim * model.observations if model.is_factorised else 0)
    kriging, space = quickest_kriging(model), space_of(model.given)
    is_cheap = model.dim * model.observations**2 <= _EXACT_VARIANCE_WORK
    is_exact = kriging.solver.is_exact and (is_cheap or space is None or has_tracer(model))
    if is_exact or space is None:
        return kriging.variance().astype(model.dtype)
    known = local_variance(kriging.solver, precise(model.given).prior(), space)
    total = known + np.sum(np.asarray(kriging.doubt(), np.float64) ** 2, axis=1)
    is_nothing = total <= NOTHING * np.asarray(model.covariance.variance())
    return precision.cast(np.where(is_nothing, 0, total), model.dtype)


def columns(model: Model, sites: Int[Array, " k"]) -> Columns:
    """Some columns of the target's covariance."""
    source = quickest_kriging(model) if model.conditioned else model.covariance
    return source.columns(sites).astype(model.dtype)
