"""Kriging variances in near-linear time.

Kriging a cell of sites from the observations round it gives an upper bound `v`. If `δ` is the gap
between that prediction of a prior draw and the full one, the true variance is `v - E δ²`. A few
dozen draws give that small correction well; where it is large, a cell gets more observations.
"""

import math

import numpy as np
from jaxtyping import Float

from gaussjax._src.backend import engine, noise
from gaussjax._src.backend.aliases import Columns
from gaussjax._src.backend.exceptions import ConvergenceWarning, warn
from gaussjax._src.kriging.cells import NOTHING, Cells
from gaussjax._src.kriging.solvers import SLACK, Solver
from gaussjax._src.observations.base import AtObservations
from gaussjax._src.roots.sparse.layout import NEIGHBOURS
from gaussjax._src.roots.sparse.refine import work_of

_TOLERANCE = 0.035  # inside the 5 % that is promised
_DRAWS, _MOST_DRAWS = 32, 8192  # they give the correction to 25 % and to 1.6 %
_CHEAP_NEIGHBOURS, _MOST_NEIGHBOURS = 1024, 4096  # a cell with the second takes half a gigabyte
_WORK_A_DRAW = 1e4  # for each site, in the units of `work_of`: a solve of five turns
_STANDARD_ERRORS = 4.5  # passed by about one site in 100,000
_SEED = np.array([0, 2], np.uint32)


def local_variance(solver: Solver, around: Cells) -> Float[np.ndarray, " d"]:
    """The variances under a known mean."""
    sites, dim = around.joint.dim, around.dim
    bound, gap = np.zeros(sites + 1), np.zeros(sites + 1)  # as shares of the prior's
    cells, count, draws = np.arange(len(around.members)), NEIGHBOURS, _DRAWS
    first = _simulate(solver, 0, _DRAWS)
    while True:
        members = around.members[cells]
        gap[members], width = 0, min(draws, max(_DRAWS, engine.batch_entries() // sites))
        batches = -(-draws // width)
        step = max(1, 4 * engine.batch_entries() // (members.shape[1] * count))
        kept = around.kriged(cells, count) if len(cells) <= step else None
        for batch in range(batches):
            values = first if draws == _DRAWS else _simulate(solver, batch, width)
            for part in np.split(cells, range(step, len(cells), step)):  # in bounded memory
                local = kept or around.kriged(part, count)
                bound[local.members] = local.bound
                gap[local.members] += local.misses(*values)[0] / batches
        variance = np.maximum(bound - gap, 0)
        margin = _STANDARD_ERRORS * math.sqrt(2 / draws) * gap / np.maximum(variance, 1e3 * NOTHING)
        margin[bound <= NOTHING] = margin[dim:] = 0
        worst = margin[members].max(1)
        cells = cells[worst > _TOLERANCE]
        if not len(cells) or draws >= _MOST_DRAWS:
            break
        needed = draws * min(16, 1.5 * (worst.max() / _TOLERANCE) ** 2)
        needed = min(_MOST_DRAWS, _DRAWS * math.ceil(needed / _DRAWS))
        work = work_of(len(cells), members.shape[1], 2 * count)
        is_cheaper = count < _CHEAP_NEIGHBOURS or work < needed * sites * _WORK_A_DRAW
        if is_cheaper and draws == _DRAWS and count < min(_MOST_NEIGHBOURS, solver.observed.dim):
            count *= 2
        else:
            draws = needed
    if len(cells) and worst.max() > 0.05:
        warn(
            f"Some kriging variances may be off by {min(worst.max(), 1):.0%}: the observations "
            "near a site say too little of it. Average dense and noisy observations over cells.",
            ConvergenceWarning,
        )
    return np.where(bound > NOTHING, variance, 0)[:dim] * around.prior


def _simulate(solver: Solver, batch: int, count: int) -> tuple[Columns, AtObservations]:
    """What kriging predicts of some prior draws, and then their observed values."""
    values = solver.simulate(noise.derive(_SEED, batch), count)
    return solver.spread(solver.loosened(SLACK).solve(values)), values
