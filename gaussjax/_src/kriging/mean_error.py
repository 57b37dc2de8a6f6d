"""The error that a root leaves in a kriging mean, found without the search that draws need.

With weights `w`, the root's covariances are off by `g = (Cov x - V) w`. To first order the mean is
then off by what kriging does not predict of `g`, and local kriging gives nearly all of that.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend import eager, engine, precision
from gaussjax._src.kriging.cells import Cells, LocalKriging
from gaussjax._src.kriging.predictor import Kriging
from gaussjax._src.kriging.solvers import SparseSolver
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import least_share
from gaussjax._src.linalg.tiles import product
from gaussjax._src.observations.base import AtObservations
from gaussjax._src.roots.sparse.layout import NEIGHBOURS

_ENTRIES = 2**30  # exact covariances, which take about a second
_LEAST_CELLS = 16
# In posterior deviations. In a sample of the sites the error may be half the promised 5 %.
# Where all are seen it is taken off, which leaves about its square; the variances feel only that.
_SEEN, _OF_SECOND_ORDER = 0.025, 0.15
_ROUNDING = 0.002  # of a deviation; a kernel's entries may be off by several epsilons
_SIMULATED = 3  # data sets, which show the root's faults where the real data are flat
_SEED = np.array([0, 5], np.uint32)


class MeanError(NamedTuple):
    excess: Float[np.ndarray, " d"]  # over what is allowed; 0 where it was not looked for
    gaps: Float[np.ndarray, "d+n 1"] | None  # `g`, if it is known at every site


def mean_error(
    kriging: Kriging, narrow: Covariance, around: Cells, suspects: Int[np.ndarray, " s"]
) -> MeanError:
    """`narrow` is the joint covariance in the working precision. The worst `suspects` are first."""
    solver, joint, dim = kriging.solver, around.joint, around.dim
    assert isinstance(solver, SparseSolver)
    rows, cells = _ENTRIES // solver.observed.dim, np.arange(len(around.members))
    local = around.kriged(cells if rows >= joint.dim else _sampled(around, suspects, rows))
    sites = np.union1d(local.members, local.neighbours)
    sites = np.arange(joint.dim) if rows >= joint.dim else sites[sites < joint.dim]
    weights = eager.joined([kriging.weights, solver.typical_weights(_SEED, _SIMULATED)], 1)
    true = _exactly(narrow if _is_enough(narrow, weights, local) else joint, sites, weights)
    gaps = np.zeros((joint.dim, true.shape[1]), kriging.dtype)
    gaps[sites] = np.asarray(solver.field(weights))[sites] - true
    limits = [_OF_SECOND_ORDER if rows >= joint.dim else _SEEN] + [_OF_SECOND_ORDER] * _SIMULATED
    sizes = local.misses(*np.split(gaps / np.array(limits, gaps.dtype), [dim]))[1]
    sizes = sizes / np.sqrt(np.maximum(local.bound, least_share(kriging.dtype)))
    excess = np.zeros(joint.dim + 1)
    excess[local.members] = np.nan_to_num(sizes, nan=np.inf)
    return MeanError(excess[:dim], gaps[:, :1] if rows >= joint.dim else None)


def _is_enough(narrow: Covariance, weights: AtObservations, local: LocalKriging) -> bool:
    """Whether the rounding of a product with these weights is small beside every deviation."""
    weights, scale = engine.fetch((weights, local.scale))
    size = np.linalg.norm(weights / scale[-1 - len(weights) : -1, None].clip(1e-30), axis=0)
    return bool(precision.eps(narrow.dtype) * size.max() <= _ROUNDING * local.bound.min() ** 0.5)


def _exactly(joint: Covariance, sites: np.ndarray, weights: AtObservations) -> np.ndarray:
    observed = joint.rows(np.arange(joint.dim - len(weights), joint.dim)).sites()
    return np.asarray(product(joint.rows(sites), observed, eager.converted(weights, joint.dtype)))


def _sampled(around: Cells, suspects: Int[np.ndarray, " s"], rows: int) -> Int[np.ndarray, " n"]:
    """Cells that come to about so many rows with their neighbours: suspects', and from all over."""
    cells, size = around.members.shape
    half = max(_LEAST_CELLS, rows // (size + 3 * NEIGHBOURS // 4)) // 2
    cell_of = np.zeros(around.joint.dim + 1, int)
    cell_of[around.members] = np.arange(cells)[:, None]
    likely = cell_of[suspects[suspects < around.dim]]
    likely = likely[np.sort(np.unique(likely, return_index=True)[1])[:half]]
    return np.union1d(likely, np.linspace(0, cells - 1, half).astype(int))


def corrected_mean(kriging: Kriging, error: MeanError) -> Float[np.ndarray, " d"]:
    mean = np.asarray(kriging.mean)
    if error.gaps is None:
        return mean
    return mean - np.asarray(kriging.finish(jax.device_put(error.gaps)))[:, 0]
