"""Separation of variables: the box as limits on one independent normal after another (Genz 1992).

A pivoted Cholesky factor takes next the site least likely to be inside, given that the earlier ones
are at their expected values. A site left with no variance has no variable of its own, and limits
the last one that it depends on.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize

from gaussjax._src.backend import engine
from gaussjax._src.backend.normal import FAR, Cut, Values
from gaussjax._src.backend.pytree import cached_property, padded
from gaussjax._src.probability import on_device
from gaussjax._src.probability.box import Box

# A pivot far below the largest would magnify the rounding of the matrix's entries.
_LEAST_PIVOT_RATIO = 0.1
_LARGEST_PROGRAM = 300_000  # entries
_NO_ROOM = 1e-9  # in standard deviations: the linear program's own rounding
_EXACTLY_DEPENDENT = 1e-13  # a float64 factor's rounding


@dataclasses.dataclass(frozen=True)
class Separation:
    """`lower ≤ factor @ z ≤ upper`, in units of `scale`. Row `k < rank` is the pivot of `z[k]`."""

    sites: Int[np.ndarray, " n"]
    scale: Float[np.ndarray, " n"]
    factor: Float[np.ndarray, "n rank"]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    last: Int[np.ndarray, " n"]  # the variable that each row limits
    guess: Float[np.ndarray, " rank"]  # a likely `z`
    dropped: float  # the largest variance that was taken for rounding

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def is_exact(self) -> bool:
        return self.dropped < _EXACTLY_DEPENDENT

    def pivots(self) -> "Separation":
        """The same without the dependent sites."""
        sites, scale, factor, lower, upper, last = (
            rows[: self.rank]
            for rows in (self.sites, self.scale, self.factor, self.lower, self.upper, self.last)
        )
        return Separation(sites, scale, factor, lower, upper, last, self.guess, 0.0)

    @cached_property
    def in_panels(self) -> on_device.Rows:
        order, rows = np.argsort(self.last, kind="stable"), engine.rows_for(len(self.last))
        rows += -rows % on_device.PANEL
        last, pad = self.last[order].astype(np.int32), padded
        tables = (
            pad(self.factor[order], rows, engine.rows_for(self.rank)),
            pad(last, rows),
            pad(np.diff(last, append=-1) != 0, rows),
            *(pad(limit[order], rows) for limit in (self.lower, self.upper)),
        )
        panels: Any = (x.reshape(-1, on_device.PANEL, *x.shape[1:]) for x in tables)
        return engine.resident(on_device.Rows(*panels))

    def is_impossible(self) -> bool:
        """Whether dependent sites are shown to leave the box no volume."""
        rows, rank = self.factor.shape
        at_guess = self.factor[rank:] @ self.guess
        is_met = (self.lower[rank:] < at_guess) & (at_guess < self.upper[rank:])
        if is_met.all() or rows * rank > _LARGEST_PROGRAM:
            return False
        # Find the most room that can be left at every limit, in units that suit a narrow box too.
        unit = np.tile(np.minimum(self.upper - self.lower, 1), 2)
        limits = np.concatenate([self.upper, -self.lower])
        matrix = np.column_stack([np.vstack([self.factor, -self.factor]), unit])
        is_limit = limits < FAR
        best = optimize.linprog(
            np.append(np.zeros(rank), -1.0),
            matrix[is_limit] / unit[is_limit, None],
            limits[is_limit] / unit[is_limit],
            bounds=[(None, None)] * rank + [(None, 1)],
        )
        return bool(best.status == 0 and -best.fun <= _NO_ROOM)


def separate(
    box: Box,
    sites: Int[np.ndarray, " n"],
    least_variance: float = 0.0,
    most_rank: int | None = None,
) -> Separation:
    """A site counts as dependent once only rounding, or `least_variance` of its own, is left."""
    matrix = box.field.dense(sites)
    # The matrix's own diagonal is exact, where the box's variances may not be.
    own = np.diagonal(matrix)
    scale = np.where(own > 0, np.sqrt(np.abs(own)), box.deviation[sites])
    matrix /= scale[:, None]
    matrix /= scale
    with np.errstate(over="ignore"):
        lower, upper = (np.clip(x[sites] / scale, -FAR, FAR) for x in (box.lower, box.upper))
    rounding = np.clip(box.field.rounding()[sites] / scale**2, least_variance, 0.5)
    given = matrix, lower.copy(), upper.copy(), rounding, most_rank or len(sites)
    order, factor, last, guess, dropped = on_device.either(
        len(sites), by_numpy=lambda: _factorise(*given), by_xla=lambda: _factorise_on_device(*given)
    )
    return Separation(
        sites[order], scale[order], factor, lower[order], upper[order], last, guess, dropped
    )


Factorised = tuple[Int[np.ndarray, " n"], Values, Int[np.ndarray, " n"], Values, float]


def _factorise_on_device(
    matrix: Float[np.ndarray, "n n"], lower: Values, upper: Values, rounding: Values, most_rank: int
) -> Factorised:
    size, rows = len(matrix), engine.rows_for(len(matrix))
    vectors = (padded(each, rows) for each in (lower, upper, rounding))
    counts = np.int32(size), np.int32(most_rank)
    whole = padded(matrix, rows, rows)
    found: Any = engine.fetch(on_device.factorise(whole, *vectors, *counts, _LEAST_PIVOT_RATIO))
    pivots = found.pivots[: found.rank]
    order = np.concatenate([pivots, np.setdiff1d(np.arange(size), pivots)])
    factor, dropped = found.columns[: found.rank].T[order], max(found.dropped, found.variance.max())
    return order, factor, found.last[order], found.guess[: found.rank], float(dropped)


def _factorise(
    matrix: Float[np.ndarray, "n n"], lower: Values, upper: Values, rounding: Values, most_rank: int
) -> Factorised:
    """It reorders its vectors in place."""
    size = len(matrix)
    factor, guess = np.zeros((size, size)), np.zeros(size)
    variance, centre = np.ones(size), np.zeros(size)
    order, last = np.arange(size), np.zeros(size, int)
    is_open, rank, dropped = np.ones(size, bool), 0, 0.0
    while rank < most_rank and (rows := rank + np.flatnonzero(is_open[rank:])).size:
        left = variance[rows]
        rows = rows[left >= np.minimum(_LEAST_PIVOT_RATIO * left.max(), np.sqrt(rounding[rows]))]
        root = np.sqrt(variance[rows])
        low, high = (lower[rows] - centre[rows]) / root, (upper[rows] - centre[rows]) / root
        best = np.argmin(Cut.to(low, high).log_mass())
        guess[rank] = Cut.to(low[best], high[best]).moments()[0]
        for array in (factor, variance, centre, order, last, is_open, lower, upper, rounding):
            array[[rank, rows[best]]] = array[[rows[best], rank]]

        rest = slice(rank + 1, None)
        column = matrix[order[rank], order[rest]] - factor[rest, :rank] @ factor[rank, :rank]
        column = np.where(is_open[rest], column / root[best], 0)
        dropped = max(dropped, np.max(column**2 - variance[rest], initial=0))
        most = np.sqrt(variance[rest])
        column = np.clip(column, -most, most)
        factor[rank, rank], factor[rest, rank] = root[best], column
        variance[rest] = np.maximum(variance[rest] - column**2, 0)
        centre[rest] += column * guess[rank]
        last[is_open] = rank
        is_open[rank] = False
        is_open &= variance > rounding
        rank += 1
    dropped = max(dropped, variance[rank:].max(initial=0))
    return order, factor[:, :rank].copy(), last, guess[:rank], float(dropped)
