"""The log-likelihood, its gradient and its curvature, summed over blocks.

One pass whitens the trend's columns and the values, `Z = B [X y]`, and gives `Zᵀ Z` with its
slopes. The coefficients, the overall variance, REML and the warp's exponent all follow from those,
as in Guinness (2021). The curvature is the average information (Gilmour, Thompson and Cullis,
1995), which needs only the product of each slope of the covariance with a few vectors.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend import hardware, threads
from gaussjax._src.fitting.blocks import Blocks
from gaussjax._src.fitting.data import Data
from gaussjax._src.fitting.factors import DeviceFactors, Factors, HostFactors
from gaussjax._src.fitting.parameters import EXPONENT, Packed, Parameters
from gaussjax._src.fitting.tiles import ABSENT, Sites, Tiles

T = TypeVar("T")

# Shares of the kernel's variance, added to it. The first is enough for the rounding of a singular
# matrix. A fitted nugget may run down to the second, at which the likelihood is still smooth.
_RIDGE, RIDGE_OF_NUGGET = 1e-13, 1e-12
_LARGEST_RIDGE, _RIDGE_GROWTH = 1e-6, 16  # a covariance that needs more is not a valid one
_JOBS = 64  # enough for the cores, and few enough to hold each one's sums


class Chunk(NamedTuple):
    rows: Int[np.ndarray, "b m"]
    weights: Float[np.ndarray, " b"]


class Terms(NamedTuple):
    """Sums over blocks. `M` and `S` are how `Z` moves with its mean and with its variance."""

    log_determinant: float
    gram: Float[np.ndarray, "c c"]
    traces: Any = 0.0  # (p,): the slopes of the log-determinant
    crossed: Any = 0.0  # (2, p, c, c): Mᵀ Z and Sᵀ Z
    squares: Any = 0.0  # (p c, p c): Mᵀ M + Sᵀ S / 2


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


class Likelihood:
    def __init__(self, data: Data, parameters: Parameters, tiles: Tiles, blocks: Blocks) -> None:
        self.data, self.parameters, self.tiles = data, parameters, tiles
        self.neighbours, self.width = blocks.neighbours, blocks.rows.shape[1]
        self.is_scalable = parameters.is_scalable and not data.noise.any()
        self._ridge = RIDGE_OF_NUGGET if parameters.fits_nugget else _RIDGE
        self._used = self.width if self.neighbours else data.count
        self._is_on_host = hardware.on_cpu() or not self.neighbours
        sites = np.column_stack([data.centred, data.points, data.noise])
        self._sites = np.vstack([sites, np.append(sites[0, :-1], ABSENT)])
        size = max(1, hardware.tile_entries() // (8 * self.width**2)) if self.neighbours else 1
        spare = -len(blocks.rows) % size
        rows = np.vstack([blocks.rows, np.full((spare, self.width), data.count)])
        weights = np.append(blocks.weights, np.zeros(spare))
        self.chunks = list(
            map(Chunk, rows.reshape(-1, size, self.width), weights.reshape(-1, size))
        )
        self._only = jax.device_put(self._sites[rows]) if len(self.chunks) == 1 else None

    def first_matrix(self, packed: Packed) -> Float[np.ndarray, "k k"]:
        """The covariance of some rows from all over, without their known noise."""
        rows = self.chunks[0].rows
        sites = self._sites[rows]
        sites[..., -1] = np.minimum(sites[..., -1], 0)
        block = np.sum(rows < self.data.count, axis=1).argmax()
        kept = np.flatnonzero(rows[block] < self.data.count)
        return np.asarray(self.tiles.matrices(packed, sites, 0.0))[block][np.ix_(kept, kept)]

    def factorise(self, packed: Packed, chunk: Chunk) -> tuple[Factors, Sites, float]:
        """With the least ridge that gives every block a factor."""
        sites, ridge = self._sites[chunk.rows] if self._only is None else self._only, self._ridge
        while True:
            matrices = self.tiles.matrices(packed, sites, ridge)
            factors = (HostFactors if self._is_on_host else DeviceFactors)(matrices, self._used)
            if factors.is_valid or ridge > _LARGEST_RIDGE:
                return factors, sites, ridge
            ridge *= _RIDGE_GROWTH

    def _each(self, work: Callable[[Iterator[Chunk]], T]) -> list[T]:
        """`work` on shares of the chunks, side by side."""
        jobs = [iter(self.chunks[at::_JOBS]) for at in range(min(_JOBS, len(self.chunks)))]
        return threads.side_by_side(work, jobs, when=self._is_on_host)

    def at(self, packed: Packed, slopes: bool = False, rescale: bool = True) -> Value:
        """With `rescale`, at the best common multiple of the variances, if that is free."""
        columns = self.data.columns(self.parameters.named(EXPONENT, packed))

        def summed(chunks: Iterator[Chunk]) -> Terms:
            return functools.reduce(
                _added, (self._terms(packed, columns, x, slopes) for x in chunks)
            )

        with np.errstate(all="ignore"):  # a wild trial is refused by its loss
            terms = functools.reduce(_added, self._each(summed))
            value = self._value(packed, terms, slopes, rescale and self.is_scalable)
        is_finite = (
            not slopes or value.slope is None or np.isfinite(value.information + value.slope).all()
        )
        return value if math.isfinite(value.loss) and is_finite else Value(packed, math.inf)

    def _terms(self, packed: Packed, columns: np.ndarray, chunk: Chunk, slopes: bool) -> Terms:
        factors, sites, ridge = self.factorise(packed, chunk)
        if not factors.is_valid:
            return Terms(math.inf, np.zeros((columns.shape[1],) * 2))
        first, roots = self.neighbours, np.sqrt(chunk.weights)[:, None, None]
        whitened = np.asarray(factors.solve(columns[chunk.rows].mT))
        own = (whitened[..., first:] * roots).swapaxes(0, 1).reshape(columns.shape[1], -1)
        log_determinant = 2 * float(chunk.weights @ np.log(factors.pivots[:, first:]).sum(1))
        if not slopes or not self.tiles.size:
            return Terms(log_determinant, own @ own.T)
        traces, moves = self._moves(packed, factors, sites, ridge, whitened, chunk.weights)
        # From (b, p, kind, c, size) to (kind, p c, b size).
        moves = (
            (moves * roots[..., None, None])
            .transpose(2, 1, 3, 0, 4)
            .reshape(moves.shape[2], -1, own.shape[1])
        )
        squares = moves[-1] @ moves[-1].T / 2 + (moves[0] @ moves[0].T if first else 0)
        crossed = (moves @ own.T).reshape(len(moves), len(traces), len(own), len(own))
        return Terms(log_determinant, own @ own.T, traces, crossed, squares)

    def whitener(self, factors: Factors, blocks: int) -> Float[np.ndarray, "b size m"]:
        """`B`: the members' rows of each factor's inverse."""
        members = np.eye(self.width - self.neighbours, self.width, self.neighbours)
        return factors.solve(np.broadcast_to(members, (blocks, *members.shape)), transposed=True)

    def _moves(
        self,
        packed: Packed,
        factors: Factors,
        sites: Sites,
        ridge: float,
        whitened: Float[np.ndarray, "b c m"],
        weights: Float[np.ndarray, " b"],
    ) -> tuple[Packed, Float[np.ndarray, "b p kinds c size"]]:
        """The traces; and `M` and `S`, or only `S` where there are no neighbours."""
        xp, matmul, first = factors.xp, factors.matmul, self.neighbours
        (blocks, count, width), size = whitened.shape, self.tiles.size
        if first:
            is_neighbour = np.arange(width) < first
            whitened = np.concatenate([whitened * is_neighbour, whitened * ~is_neighbour], axis=1)
            whitener = self.whitener(factors, blocks)
            precision = matmul(whitener.mT * weights[:, None, None], whitener)
        else:
            precision = factors.half_inverse()
        vectors = xp.asarray(factors.solve(whitened, transposed=True).mT, order="K")
        traces, images = 0.0, []
        for rows in self.tiles.panels(sites):
            slopes = [xp.asarray(x) for x in self.tiles.slopes(packed, sites, ridge, rows)]
            flat = precision[:, rows].reshape(-1, 1)
            traces += xp.concatenate([matmul(x.reshape(len(x), -1), flat)[:, 0] for x in slopes])
            images.append(xp.concatenate([matmul(x, vectors[None]) for x in slopes]))
        moved = xp.concatenate(images, axis=2).transpose(1, 0, 3, 2).reshape(blocks, -1, width)
        moved = matmul(moved, whitener.mT) if first else factors.solve(moved)
        shape = blocks, size, -1, count, width - first
        return np.asarray(traces) * (1 if first else 2), np.asarray(moved).reshape(shape)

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
            squares / scale / data.is_telling.sum(),
            terms.log_determinant + data.count * math.log(scale),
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
