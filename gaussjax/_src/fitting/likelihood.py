"""The log-likelihood, its gradient and its curvature, summed over blocks.

One pass whitens the trend's columns and the values, `Z = B [X y]`, and gives `Zᵀ Z` with its
slopes. The coefficients, the overall variance, REML and the warp's exponent all follow from those,
as in Guinness (2021). The curvature is the average information (Gilmour, Thompson and Cullis,
1995), which needs only the product of each slope of the covariance with a few vectors.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from gaussjax._src.backend import engine
from gaussjax._src.backend.precision import WIDE
from gaussjax._src.backend.pytree import filled
from gaussjax._src.fitting.blocks import Blocks
from gaussjax._src.fitting.chunks import Chunk, HasFactor, Table, Terms, terms_of
from gaussjax._src.fitting.data import Data
from gaussjax._src.fitting.parameters import EXPONENT, Packed, Parameters
from gaussjax._src.fitting.tiles import ABSENT, Entries, Tiles
from gaussjax._src.kriging.propagation import Propagated, StandIns
from gaussjax._src.linalg.regression import first_ridge, raised

T = TypeVar("T")

# A share of the kernel's variance, added to it. A fitted nugget may run down to this, at which the
# likelihood is still smooth.
RIDGE_OF_NUGGET = 1e-12
_JOBS = 64  # enough for the cores, and few enough to hold each one's sums


def _added(one: Terms, other: Terms) -> Terms:
    return Terms._make(map(operator.add, one, other))


class Value(NamedTuple):
    packed: Packed  # where it is, after any change of the overall variance
    loss: float  # the negative log-likelihood
    misfit: float = 1.0  # the mean square of the whitened residuals
    log_determinant: float = math.nan
    coefficients: Any = None  # (k,), of the basis
    covariance: Any = None  # (k, k), theirs
    slope: Any = None  # (p,)
    information: Any = None  # (p, p)
    propagated: Propagated | None = None  # of any soft rows


class Likelihood:
    step = 1e-3  # in standard errors, for differences of its gradient

    def __init__(self, data: Data, parameters: Parameters, tiles: Tiles, blocks: Blocks) -> None:
        self.data, self.parameters, self.tiles = data, parameters, tiles
        self.neighbours, self.width = blocks.neighbours, blocks.rows.shape[1]
        self.is_scalable = parameters.is_scalable and not data.noise.any()
        self._ridge = RIDGE_OF_NUGGET if parameters.fits_nugget else first_ridge(WIDE)
        sites = np.column_stack([data.centred, data.points, data.noise])
        self._sites = np.vstack([sites, np.append(sites[0, :-1], ABSENT)])
        # The fullest block, whatever the device makes its chunks of.
        self._sample = blocks.rows[np.sum(blocks.rows < data.count, axis=1).argmax()]
        size = engine.stack_of(len(blocks.rows), self.width) if self.neighbours else 1
        spare = -len(blocks.rows) % size
        rows = np.vstack([blocks.rows, np.full((spare, self.width), data.count)])
        self.rows = rows.reshape(-1, size, self.width).astype(np.int32)
        weights = np.append(blocks.weights, np.zeros(spare)).reshape(-1, size)
        resident, used = self.resident(self._sites), self.width if self.neighbours else data.count
        self._chunks = [
            Chunk(engine.resident(rows), engine.resident(own), resident, used)
            for rows, own in zip(self.rows, weights, strict=True)
        ]
        self._table: tuple[float, Table] | None = None

    def given(self, stand_ins: StandIns) -> "Likelihood":
        """The Gaussian one, with those for its soft rows."""
        vars(own := object.__new__(Likelihood)).update(vars(self))
        own.data, own._table, sites = self.data.given(stand_ins), None, self._sites.copy()
        sites[:-1, -1] = own.data.noise
        resident = self.resident(sites)
        own._chunks = [chunk._replace(sites=resident) for chunk in self._chunks]
        return own

    @staticmethod
    def resident(table: Float[np.ndarray, "n+1 c"]) -> Table:
        """Where a chunk's program reads it, in a size that many share."""
        return engine.resident(filled(table, engine.matrix_rows(len(table) - 1) + 1))

    def table(self, exponent: float) -> Table:
        if self._table is None or self._table[0] != exponent:
            self._table = exponent, self.resident(self.data.columns(exponent))
        return self._table[1]

    def first_matrix(self, packed: Packed) -> Float[np.ndarray, "k k"]:
        """The covariance of some rows from all over, without their known noise."""
        copies = engine.stack_of(1, self.width) if self.neighbours else 1
        sites = np.tile(self._sites[self._sample], (copies, 1, 1))
        sites[..., -1] = np.minimum(sites[..., -1], 0)
        matrix = engine.fetch(self.tiles.at(packed).matrices(sites, np.zeros(copies)))[0]
        kept = np.flatnonzero(self._sample < self.data.count)
        return matrix[np.ix_(kept, kept)]

    def with_ridge(
        self, work: Callable[..., tuple[T, HasFactor]], entries: Entries, number: int, *rest: Any
    ) -> T:
        """`work` on a chunk, with the least ridge that gives each block a factor; or else NaN."""
        ridge = np.full(self.rows.shape[1], self._ridge)
        while True:
            found = work(entries, self._chunks[number], ridge, self.neighbours, *rest)
            result, has_factor = engine.fetch(found)
            if np.array_equal(ridge, ridge := raised(ridge, ~has_factor)):
                return result

    def at(self, packed: Packed, slopes: bool = False, rescale: bool = True) -> Value:
        """With `rescale`, at the best common multiple of the variances, if that is free."""
        table, entries = self.table(self.parameters.named(EXPONENT, packed)), self.tiles.at(packed)

        def summed(numbers: range) -> Terms:
            each = (self.with_ridge(terms_of, entries, at, table, slopes) for at in numbers)
            return functools.reduce(_added, each)

        count = len(self._chunks)
        jobs = [range(at, count, _JOBS) for at in range(min(_JOBS, count))]
        with np.errstate(all="ignore"):  # a wild trial is refused by its loss
            terms = functools.reduce(_added, engine.in_turn(summed, jobs))
            value = self._value(packed, terms, slopes, rescale and self.is_scalable)
        is_finite = (
            not slopes or value.slope is None or np.isfinite(value.information + value.slope).all()
        )
        return value if math.isfinite(value.loss) and is_finite else Value(packed, math.inf)

    def _value(self, packed: Packed, terms: Terms, slopes: bool, rescale: bool) -> Value:
        data, gram, k = self.data, terms.gram, self.data.trend.shape[1]
        if not math.isfinite(terms.log_determinant + gram.sum()):
            return Value(packed, math.inf)
        # A sample of the blocks may miss a rare category.
        sizes = gram.diagonal()[:k]
        trend = gram[:k, :k] + np.diag(1e-14 * sizes + (sizes == 0))
        inverse = np.linalg.inv(trend)
        # Each column of the values, less its best trend, as a combination of all the columns.
        less = np.vstack([-inverse @ gram[:k, k:], np.eye(len(gram) - k)])
        left = less.T @ gram @ less
        count, squares = data.count - k * data.is_restricted, max(left[0, 0], 1e-300)
        scale = squares / count if rescale else 1.0
        loss = terms.log_determinant + squares / scale + count * math.log(2 * math.pi * scale)
        if data.is_restricted:
            loss += np.linalg.slogdet(trend)[1]
        value = Value(
            packed + math.log(scale) * self.parameters.stretches,
            float(loss / 2 - data.log_jacobian),
            squares / scale / data.is_informative.sum(),
            float(terms.log_determinant) + data.count * math.log(scale),
            -less[:k, 0],
            inverse * scale,
        )
        if not slopes:
            return value
        slope, information = np.zeros(len(packed)), np.zeros((len(packed),) * 2)
        p, residual = self.tiles.size, less[:, 0]
        if p:
            halves = np.array([1, 0.5])[-len(terms.crossed) :, None, None]
            shrinking = (terms.crossed * halves[..., None]).sum(0)
            slope[:p] = terms.traces / 2 - shrinking @ residual @ residual / scale
            if data.is_restricted:
                slope[:p] -= (shrinking[:, :k, :k] * inverse).sum((1, 2))
            along = residual @ terms.crossed
            taken = (halves * along[..., :k] @ inverse @ along[..., :k].mT).sum(0)
            squared = residual @ (terms.squares.reshape(p, len(gram), p, -1) @ residual)
            information[:p, :p] = squared - taken
        if p < len(packed):
            # Near normal data, the values' second derivative adds twice the first's square.
            slope[p], information[p, p] = left[0, 1] / scale, 3 * left[1, 1]
            information[p, :p] = information[:p, p] = -along[-1] @ less[:, 1] if p else 0
        return value._replace(slope=slope, information=information / scale)
