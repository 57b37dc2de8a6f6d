"""A model's mean and variances, by whichever solver is quickest."""

import contextlib

import numpy as np
from jax import Array
from jaxtyping import Int

from gaussjax._src.backend import eager, precision
from gaussjax._src.backend.aliases import Columns, Vector
from gaussjax._src.backend.exceptions import TooLargeError
from gaussjax._src.kriging.predictor import Kriging
from gaussjax._src.kriging.variance import NOTHING, local_variance
from gaussjax._src.linalg.sweeper import sweep_seconds
from gaussjax._src.roots.sparse.refine import sparse_seconds
from gaussjax._src.targets.approximation import DEFAULT_TOL, Refiner, workload
from gaussjax._src.targets.model import Model, memoized

# Beyond this many sites × observations², local kriging is quicker than a solve for each site.
_EXACT_VARIANCE_WORK = 2e11
# A mean whose factor misses its tolerance by more than this is left to the exact solver.
_NEAR_ENOUGH = 2.0
_TYPICAL_DRAWS = 32  # that share the root with the mean


@memoized
def quickest_kriging(model: Model) -> Kriging:
    if not model.is_factorised:
        work = workload(model, _TYPICAL_DRAWS)
        if sparse_seconds(work) <= (patience := sweep_seconds(work)):
            refiner = Refiner(model, patience=patience)
            with contextlib.suppress(TooLargeError):
                state = refiner.finish(refiner.start())
                is_near = state.sizes[-1] <= _NEAR_ENOUGH * DEFAULT_TOL
                if is_near and state.latest and state.latest.kriging:
                    return state.latest.kriging
    return model.kriging()


@memoized
def mean_of(model: Model) -> Vector:
    """In the working precision."""
    if not model.conditioned:
        return precision.cast(model.given.mean, model.dtype)
    return eager.converted(quickest_kriging(model).mean, model.dtype)


@memoized
def variance_of(model: Model) -> Vector:
    if not model.conditioned:
        return model.covariance.variance()
    # An invalid kernel would give negative variances, which would pass for rounding.
    model.require_valid(model.dim * model.observations if model.is_factorised else 0)
    kriging, space = quickest_kriging(model), model.law.space()
    is_cheap = model.dim * model.observations**2 <= _EXACT_VARIANCE_WORK
    is_exact = kriging.solver.is_exact and (is_cheap or space is None or model.is_traced)
    if is_exact or space is None:
        return eager.converted(kriging.variance(), model.dtype)
    known = local_variance(kriging.solver, model.law.precise().prior(), space)
    total = known + np.sum(np.asarray(kriging.doubt(), np.float64) ** 2, axis=1)
    is_nothing = total <= NOTHING * np.asarray(model.covariance.variance())
    return precision.cast(np.where(is_nothing, 0, total), model.dtype)


def columns_of(model: Model, sites: Int[Array, " k"]) -> Columns:
    """Some columns of the target's covariance."""
    source = quickest_kriging(model) if model.conditioned else model.covariance
    return source.columns(sites).astype(model.dtype)
