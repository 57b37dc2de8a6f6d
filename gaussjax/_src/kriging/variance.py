"""Kriging variances in near-linear time.

Kriging a cell of sites from the observations round it gives an upper bound `v`. If `δ` is the gap
between that prediction of a prior draw and the full one, the true variance is `v - E δ²`. A few
dozen draws give that small correction well; where it is large, a cell gets more observations.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src.backend import hardware, noise, threads
from gaussjax._src.backend.aliases import Columns, Vector
from gaussjax._src.backend.exceptions import ConvergenceWarning, warn
from gaussjax._src.backend.products import matmul
from gaussjax._src.kriging.solvers import Solver
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import Space
from gaussjax._src.linalg.regression import Correlations, regress_blocks
from gaussjax._src.roots.sparse.layout import NEIGHBOURS, Layout

_TOLERANCE = 0.035  # inside the 5 % that is promised
_DRAWS, _MOST_DRAWS = 32, 8192  # they give the correction to 25 % and to 1.6 %
_MOST_NEIGHBOURS = 1024  # beyond, more draws are cheaper
_STANDARD_ERRORS = 4.5  # passed by about one site in 100,000
# Variances under this share of the prior's are the factorisation's own ridge.
NOTHING = 1e-12
_SEED = np.array([0, 2], np.uint32)


def local_variance(solver: Solver, joint: Covariance, space: Space) -> Float[np.ndarray, " d"]:
    """The variances under a known mean. `joint` has the wanted sites and then the observed."""
    dim, field = solver.wanted.dim, Correlations.of(joint)
    layout, prior = Layout.around(space, dim), np.asarray(field.deviation[:dim]) ** 2
    bound, gap = np.zeros(joint.dim + 1), np.zeros(joint.dim + 1)
    cells, count, draws = np.arange(len(layout.members)), NEIGHBOURS, _DRAWS
    first = _simulate(solver, 0, _DRAWS)
    while True:
        members, neighbours = layout.members[cells], layout.neighbours(cells, count)
        gap[members], width = 0, min(draws, max(_DRAWS, hardware.batch_entries() // joint.dim))
        batches = -(-draws // width)
        for batch in range(batches):
            values = first if draws == _DRAWS else _simulate(solver, batch, width)
            bound[members], found = _krige_cells(field, members, neighbours, values)
            gap[members] += found / batches
        variance = np.maximum(bound - gap, 0)
        doubt = np.zeros_like(gap)
        doubt[:dim] = _STANDARD_ERRORS * math.sqrt(2 / draws) * gap[:dim]
        doubt[:dim] /= np.maximum(variance[:dim], 1e3 * NOTHING * prior + 1e-300)
        doubt[:dim] *= bound[:dim] > NOTHING * prior
        worst = doubt[members].max(1)
        cells = cells[worst > _TOLERANCE]
        if not len(cells) or draws >= _MOST_DRAWS:
            break
        if count < min(_MOST_NEIGHBOURS, solver.observed.dim):
            count *= 2
        else:
            draws = min(
                _MOST_DRAWS,
                32 * math.ceil(draws * min(16, 1.5 * (worst.max() / _TOLERANCE) ** 2) / 32),
            )
    if len(cells) and worst.max() > 0.05:
        warn(
            f"Some kriging variances may be off by {min(worst.max(), 1):.0%}: the observations "
            "near a site say too little of it. Average dense and noisy observations over cells.",
            ConvergenceWarning,
        )
    return np.where(bound[:dim] > NOTHING * prior, variance[:dim], 0)


def _simulate(solver: Solver, batch: int, count: int) -> Columns:
    """What kriging predicts of some prior draws, and then their observed values."""
    values = solver.simulate(noise.derive(_SEED, batch), count)
    return jnp.vstack([solver.spread(solver.solve(values)), values])


def _krige_cells(
    field: Correlations, members: np.ndarray, neighbours: np.ndarray, values: Columns
) -> tuple[np.ndarray, np.ndarray]:
    rows = members.shape[1] + neighbours.shape[1]
    size = max(1, hardware.tile_entries() // rows**2)
    chunks = np.resize(np.arange(len(members)), len(members) + -len(members) % size).reshape(
        -1, size
    )

    def work(chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_krige_chunk(field, members[chunk], neighbours[chunk], values))

    found = threads.side_by_side(work, chunks, when=hardware.on_cpu())
    bound, gap = (np.concatenate(parts)[: len(members)] for parts in zip(*found, strict=True))
    return bound, gap


@hardware.quick_jit()
def _krige_chunk(
    field: Correlations,
    members: Int[Array, "cells size"],
    neighbours: Int[Array, "cells count"],
    values: Columns,
) -> tuple[Vector, Vector]:
    def scaled(sites: Array) -> Array:
        return (
            values.at[sites].get(mode="clip").astype(field.scale.dtype) * field.scale[sites, None]
        )

    weights, lower = regress_blocks(field, members, neighbours)
    gaps = matmul(weights, scaled(neighbours)) - scaled(members)
    prior = field.deviation.at[members].get(mode="fill", fill_value=0) ** 2
    return prior * jnp.sum(lower**2, axis=-1), prior * jnp.mean(gaps**2, axis=-1)
